"""Units: reading the spellings that files have, converting between them, and writing them.

pint does the arithmetic, with the CF definitions of cf-xarray. It takes about a second to load, so
it is imported only when a question needs it.
"""

import functools
import re
from typing import Any

import xarray as xr

_DEGREES = r"(?:(?:deg(?:ree)?s?|°|º)[ _.]?)"
_SYMBOLS = {
    rf"{_DEGREES}(c|celsius|centigrade)|celsius|℃": "°C",
    rf"{_DEGREES}(f|fahrenheit)|fahrenheit|℉": "°F",
    rf"{_DEGREES}(k|kelvin)|kelvins?": "K",
    r"percent": "%",
    r"1|none|dimensionless": "",
}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

# In weather records, C and F are never coulombs and farads.
_TEMPERATURES = {"°C": "degC", "C": "degC", "°F": "degF", "F": "degF", "K": "K"}
# Spellings that pint does not know, or knows as something else, and what they stand for.
_RESPELLINGS = {
    r"\s*(of )?(liquid )?water( equivalent)?\b|\s*w\.e\.": "",
    r"\s*(/|per )\s*(time[ _]?)?step$": "",
    r"^tenths? of (an? )?": "0.1 ",
    r"^hundredths? of (an? )?": "0.01 ",
    r"(?<![a-z])(mm|millimet(er|re)s?)(?![a-z])": "mm",
    r"(?<![a-z])days?(?![a-z])": "day",
    r"(?<![a-z])(hrs?|hours?)(?![a-z])": "hour",
    r"(?<![a-z])mon(?![a-z])": "month",
    r"^(cfs|cusecs?)$": "ft3/s",
    r"^(cms|cumecs?)$": "m3/s",
    r"^(kph|kmh)$": "km/hour",
    r"^(mb|mbars?)$": "hPa",
    r"^(\(?0 ?- ?1\)?|fraction|none|-)$": "1",
    # In "mm/3hr" and "mm (3hr)-1", the number belongs to the time.
    r"/\s*(\d+)\s*(min|h|hour|d|day)$": r"/(\1 \2)",
    r"\s*\((\d+)\s*(min|h|hour|d|day)\)(\^|\*\*)?-1$": r"/(\1 \2)",
}
_PLAIN = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹·", "-0123456789 ")


def written(units: object) -> str:
    """Units for display, such as "°C" for "degree_C", and "kg m⁻² s⁻¹" for "kg m**-2 s**-1"."""
    text = str(units or "").strip()
    for spelling, symbol in _SYMBOLS.items():
        if re.fullmatch(spelling, text, re.IGNORECASE):
            return symbol
    power = r"(?<=[a-zA-Z])(?:\*\*|\^)?(-?\d)(?=$|[ ./])"
    return re.sub(power, lambda found: found[1].translate(_SUPERSCRIPTS), text)


def is_temperature(units: object) -> bool:
    """Whether these are kelvin, or degrees Celsius or Fahrenheit, in any spelling."""
    return written(units) in _TEMPERATURES


@functools.cache
def registry() -> Any:
    """pint's units, with the spellings of the CF conventions."""
    import pint

    of_user = pint.get_application_registry().get()
    from cf_xarray.units import units

    # That import replaces the registry to which the user's own quantities belong.
    pint.set_application_registry(of_user)
    return units


@functools.lru_cache(maxsize=256)
def parsed(units: str) -> Any:
    """One of these units as a pint quantity, or None if they cannot be read.

    Its magnitude is the factor in units such as "0.1 mm".
    """
    if is_temperature(units):
        return registry().Quantity(1.0, _TEMPERATURES[written(units)])
    text = units.strip().translate(_PLAIN)
    for spelling, standard in _RESPELLINGS.items():
        text = re.sub(spelling, standard, text, flags=re.IGNORECASE)
    if not text:
        return None
    try:
        return registry().Quantity(1.0 * registry().parse_expression(text))
    except Exception:  # pint hands free text to Python's tokeniser, whose errors are of any type.
        return None


def spelled(one: Any) -> str:
    """A pint quantity as the CF text of a unit, such as "kg m-2" or "0.1 mm"."""
    symbols = f"{one.units:cf}"
    factor = float(one.magnitude)
    if abs(factor - 1) < 1e-12:
        return symbols
    return f"{factor:g} {symbols}"


def without_pint(data: xr.DataArray) -> xr.DataArray:
    """The array with any pint units of its values and coordinates moved into attributes."""
    coords = {
        name: _plain_variable(coord.variable)
        for name, coord in data.coords.items()
        if name not in data.xindexes and _has_pint_units(coord.variable)
    }
    if coords:
        data = data.assign_coords(coords)
    if not _has_pint_units(data.variable):
        return data
    plain = _plain_variable(data.variable)
    return data.copy(deep=False, data=plain.data).assign_attrs(plain.attrs)


def _has_pint_units(variable: xr.Variable) -> bool:
    # Asking for `data` would read a variable that xarray has left on disk.
    return hasattr(variable._data, "magnitude")  # noqa: SLF001


def _plain_variable(variable: xr.Variable) -> xr.Variable:
    registry()  # It defines the format "cf".
    units = f"{variable.data.units:cf}"
    return xr.Variable(variable.dims, variable.data.magnitude, variable.attrs | {"units": units})


def same_size(first: object, second: object) -> bool:
    """Whether a difference is the same number in two units, as in K and degC. Unknown ones pass."""
    if not first or not second or written(first) == written(second):
        return True
    if is_temperature(first) and is_temperature(second):
        return len({_TEMPERATURES[written(units)] == "degF" for units in (first, second)}) == 1
    one = parsed(str(first))
    other = parsed(str(second))
    if one is None or other is None or one.dimensionality != other.dimensionality:
        return False
    return bool(abs(one / other - 1) < 1e-9)


def percent(share: float) -> str:
    """A confidence or the like as a text, such as "90%" or "97.5%"."""
    return f"{100 * share:.4g}%"
