"""From a formula to a design matrix, with the spline bases of Koh et al. (section 3.1.2)."""

import functools
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy  # It loads a subpackage on first use, and `interpolate` is slow to load.
from formulaic.utils.stateful_transforms import stateful_transform

from dxtreme.doubts import Doubt, announce
from dxtreme.errors import InputError
from dxtreme.inference.formulas.grammar import check_formula


class Design:
    """The columns of a formula. Knots and centres are fixed by the covariates of the fit."""

    def __init__(self, formula: str, table: pd.DataFrame, intercept: bool = True) -> None:
        import formulaic  # Takes a third of a second, and most fits have no formula.

        self.formula = formula
        self.variables = sorted(check_formula(formula))
        self._table = table
        full = self._evaluate(functools.partial(formulaic.model_matrix, formula.strip()), table)
        self._spec = full.model_spec
        # Without an intercept, a column goes if it makes up a constant with the earlier ones.
        ones = np.ones((len(full), 0 if intercept else 1))
        self._kept = independent_columns(np.hstack([ones, full.to_numpy(float)]))[ones.shape[1] :]
        if not self._kept.any():
            cure = "Use a number to fix a value." if intercept else "Its covariates must vary."
            raise InputError(f"The formula {formula!r} has no terms. {cure}")
        self.terms = [str(name) for name in full.columns[self._kept]]
        self.aliased = [str(name) for name in full.columns[~self._kept] if name != "Intercept"]
        self.fitted_matrix = full.to_numpy(float)[:, self._kept]

    def matrix(self, table: pd.DataFrame) -> np.ndarray:
        """The design at other covariates, (row, term)."""
        self._check_range(table)
        return self.columns(table)

    def columns(self, table: pd.DataFrame) -> np.ndarray:
        """`matrix` without its doubt about the range of splines."""
        return self._evaluate(self._spec.get_model_matrix, table).to_numpy(float)[:, self._kept]

    def _evaluate(self, build: Any, table: pd.DataFrame) -> Any:
        from formulaic.errors import DataMismatchWarning

        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)  # A level unseen by C().
                matrix = build(table.reset_index(drop=True), context=_context(), na_action="ignore")
        except Exception as error:
            raise InputError(f"Cannot evaluate the formula {self.formula!r}: {error}") from None
        bad = ~np.isfinite(matrix.to_numpy(float)).all(axis=1)
        if bad.any():
            where = table[self.variables].iloc[bad.argmax()].to_dict()
            raise InputError(f"The formula {self.formula!r} is not finite at {where}.")
        return matrix

    def _check_range(self, table: pd.DataFrame) -> None:
        for factor in map(str, self._spec.factors):
            if not re.match(r"(bs|cr|radial)\(", factor):
                continue
            for name in check_formula(factor):
                low = self._table[name].min()
                high = self._table[name].max()
                if not table[name].between(low, high).all():
                    finding = (
                        f"{factor} was fitted for {name} from {low:g} to {high:g}, and is "
                        "extrapolated beyond that."
                    )
                    advice = "Stay within that range, or use a linear term."
                    announce([Doubt("extrapolated_spline", finding, advice)])


@functools.cache
def _context() -> dict[str, Any]:
    """What formulas may call, beyond formulaic's own transforms."""
    from formulaic.transforms import basis_spline
    from formulaic.utils.stateful_transforms import stateful_transform

    def bs(x: Any, *sizes: Any, _state: Any = None, **options: Any) -> Any:
        return basis_spline(x, *sizes, extrapolation="extend", _state=_state, **options)

    functions = {name: getattr(np, name) for name in ("abs", "cos", "sin", "sqrt", "pi")}
    return functions | {"bs": stateful_transform(bs), "cyclic": cyclic, "radial": radial}


def independent_columns(matrix: np.ndarray) -> np.ndarray:
    """Which columns are no combination of earlier ones."""
    basis = np.empty((len(matrix), 0))
    kept = np.zeros(matrix.shape[1], bool)
    for k, column in enumerate(matrix.T):
        rest = column
        for _ in range(2):  # Once is not accurate for uncentred columns such as year ** 2.
            rest = rest - basis @ (basis.T @ rest)
        if np.linalg.norm(rest) > 1e-11 * np.linalg.norm(column):
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
            kept[k] = True
    return kept


def orthonormalise(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An orthogonal basis with mean square 1, and the map from its coefficients to the matrix's.

    Optimisers work in this basis, so uncentred covariates fit as well as centred ones.
    """
    if matrix.shape[1] == 1 and (matrix == 1).all():
        return matrix, np.eye(1)
    q, r = np.linalg.qr(matrix)
    scale = np.sqrt(len(matrix)) * np.sign(np.diag(r))
    return q * scale, np.linalg.inv(r) * scale


@stateful_transform
def radial(x: Any, knots: int | Sequence[float], _state: Any = None) -> dict[int, np.ndarray]:
    """|x - knot| ** 3, with the knots given or spread evenly from the 10% to the 90% quantile."""
    x = np.asarray(x, float)
    if "knots" not in _state:
        spread = isinstance(knots, int)
        if spread and knots < 2:  # type: ignore[operator]
            raise ValueError("radial needs at least 2 knots")
        _state["knots"] = np.linspace(*np.quantile(x, [0.1, 0.9]), knots) if spread else knots  # type: ignore[call-overload]
    return {k: np.abs(x - knot) ** 3 for k, knot in enumerate(_state["knots"], 1)}


def cyclic(month: Any, knots: int) -> dict[int, np.ndarray]:
    """Cubic B-splines that repeat every year, on knots from month 0.5 to 12.5.

    The first and last knots coincide, so there is one column fewer than there are knots.
    """
    if not isinstance(knots, int) or knots < 3:
        raise ValueError("cyclic needs a whole number of knots, at least 3")
    size = knots - 1
    position = (np.asarray(month, float) - 0.5) / 12 * size
    bump = scipy.interpolate.BSpline.basis_element(np.arange(-2.0, 3.0), extrapolate=False)
    # With few knots, a bump is wider than the year and overlaps itself.
    laps = size * np.arange(-2, 2)
    return {
        k + 1: np.nan_to_num(bump((position[:, None] - k) % size + laps)).sum(axis=1)
        for k in range(size)
    }
