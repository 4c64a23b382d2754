"""Numbers with as many digits as their limits support."""

import math

import pandas as pd

# The columns that hold the estimate of a row, and those that are as uncertain as it is.
_CENTRES = ("estimate", "median", "fitted", "observed")
_ALIKE = (*_CENTRES, "5% of sites", "95% of sites", "truth", "simulated")
_ERRORS = ("stderr", "median stderr")
# The usual limits lie so many standard errors from an estimate.
_ERRORS_TO_LIMIT = 1.645
# A limit that is more than this many times as far as the other one gets fewer digits.
_FAR = 10
# Outside these sizes, a number is written with an exponent.
_SMALL = 1e-5
_LARGE = 1e15


def rounded_to_limits(estimate: float, lower: float, upper: float) -> tuple[str, str, str]:
    """An estimate and its limits as text, without the digits that the limits do not support.

    Examples
    --------
    >>> rounded_to_limits(23.4971, 22.7951, 24.2847)
    ('23.5', '22.8', '24.3')
    >>> rounded_to_limits(84.516, 62.749, 1523.3)
    ('85', '63', '1,520')
    """
    reach = reach_of(estimate, lower, upper)

    def limit(value: float) -> str:
        return rounded(value, max(reach, abs(value - estimate) / _FAR))

    return rounded(estimate, reach), limit(lower), limit(upper)


def reach_of(estimate: float, lower: float, upper: float) -> float:
    """The distance to the nearer limit, since a heavy tail can put the other anywhere; or NaN."""
    distances = (abs(float(limit) - float(estimate)) for limit in (lower, upper))
    return min((each for each in distances if 0 < each < math.inf), default=math.nan)


def rounded(value: float, reach: float, digits: int = 4) -> str:
    """A value to the decimal place at which twice the `reach` of its limits has two digits.

    If the reach is unknown, it has so many significant `digits`.
    """
    if not (0 < reach < math.inf and math.isfinite(value)):
        return significant(value, digits)
    decimals = 1 - _exponent(2 * reach)
    # On which side of zero a limit lies is a finding, so a small value keeps its first digit.
    if round(value, decimals) == 0 and abs(value) >= 10.0 ** -(decimals + 2):
        return significant(value, 1)
    return _written(value, decimals)


def significant(value: float, digits: int) -> str:
    """A number to so many significant digits, as in 0.012 or 1,200,000."""
    if value == 0 or not math.isfinite(value):
        return f"{value + 0.0:g}"
    shortened = float(f"{value:.{digits}g}")
    text = _written(shortened, digits - 1 - _exponent(shortened))
    is_exact = shortened == value and "." in text and "e" not in text
    return text.rstrip("0").removesuffix(".") if is_exact else text


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def _written(value: float, decimals: int) -> str:
    value = round(float(value), decimals) + 0.0  # The sum has no negative zero.
    if value and not _SMALL <= abs(value) < _LARGE:
        return f"{value:.{max(decimals + _exponent(value), 0)}e}"
    return f"{value:,.{max(decimals, 0)}f}"


def rounded_table(table: pd.DataFrame, digits: int = 3) -> pd.DataFrame:
    """A table whose numbers are text, each rounded by the limits or the error in its row.

    The columns ``lower``, ``upper`` and ``stderr`` belong to the row's estimate, and those such as
    ``ratio_lower`` to the column that they name. Other numbers get so many significant `digits`.
    """
    rows = [_rounded_row(row, digits) for row in table.to_dict("records")]
    return pd.DataFrame(rows, table.index, table.columns, dtype=object)


def _rounded_row(row: dict, digits: int) -> dict:
    numbers = {str(name): value for name, value in row.items() if isinstance(value, float)}
    texts = {name: _alone(name, value, digits) for name, value in numbers.items()}
    for name in numbers:
        texts |= _rounded_together(numbers, [name], f"{name}_", [], digits)
    if centre := next((name for name in _CENTRES if name in numbers), None):
        texts |= _rounded_together(numbers, [centre, *_ALIKE], "", list(_ERRORS), digits)
    known = {name: "" if math.isnan(numbers[name]) else text for name, text in texts.items()}
    return {name: known.get(str(name), value) for name, value in row.items()}


def _alone(name: str, value: float, digits: int) -> str:
    if name.startswith("n_") or name == "ess":  # They are counts.
        return f"{value:,.0f}"
    return significant(value, digits)


def _rounded_together(
    row: dict[str, float], names: list[str], prefix: str, errors: list[str], digits: int
) -> dict[str, str]:
    """The text of some columns, the first of which has these limits and errors; or nothing."""
    estimate = row[names[0]]
    bounds = f"{prefix}lower", f"{prefix}upper"
    lower, upper = (row.get(name, math.nan) for name in bounds)
    reach = reach_of(estimate, lower, upper)
    texts = {}
    if not math.isnan(reach):
        _, *limits = rounded_to_limits(estimate, lower, upper)
        texts = {name: text for name, text in zip(bounds, limits, strict=True) if name in row}
    elif error := next((row[name] for name in errors if name in row), None):
        reach = _ERRORS_TO_LIMIT * error
    else:
        return {}
    return texts | {
        name: rounded(row[name], reach, digits) for name in (*names, *errors) if name in row
    }
