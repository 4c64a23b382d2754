"""What the numbers of a series mean. Windows, durations and conversions all ask this one value."""

import re
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from dxtreme.data.axes import find_time, has_dates
from dxtreme.data.entry import normalised
from dxtreme.data.time.blocks import marked_extreme
from dxtreme.data.time.months import in_days, month_starts
from dxtreme.data.time.record import Record
from dxtreme.data.units import is_temperature, parsed, registry, spelled
from dxtreme.errors import InputError, check_choice

#: What fell or flowed during each step, as rain in mm.
AMOUNT = "amount"
#: An amount for each unit of time, as rain in mm/hr.
RATE = "rate"
#: The sum of all amounts since a reset, or since the start of the record.
RUNNING_TOTAL = "running_total"
#: Something that has a value at each moment and no meaningful sum, as heat, wind or river flow.
STATE = "state"
#: The attribute that states one of those four, and overrules everything else.
QUANTITY = "dxtreme_quantity"
#: These describe the stored series, often in packed units, and readers would mask results by them.
RANGES = ("valid_range", "valid_min", "valid_max", "actual_range", "unpacked_valid_range")

_DESCRIPTIONS = ("standard_name", "long_name", "description", "GRIB_name", "GRIB_shortName")
_WATER = re.compile(
    r"precip(?!itable)|rain|snowfall|runoff|evapo|melt|niederschlag"
    r"|\b(pr|prc|prsn|prcp|ppt|tp|cp|lsp|sf|ro|rr|prate|tprate|mtpr|apcp|pet)\b"
)
_OTHER_AMOUNTS = re.compile(r"accumulated|sunshine|degree days?")
# States that can have the units of an amount or a rate, such as the depth of snow.
_STATES = re.compile(
    r"wind|gust|current|height|depth|level|stage|surge|moisture|soil water|column|precipitable"
    r"|thickness|content|storage|surface snow|snow water"
    r"|\b(swe|wesd|snw|snd|snwd|sd|swh|tcwv?|prw)\b"
)
_STATES_WITHOUT_UNITS = re.compile(
    r"temperature|pressure|humidity|discharge|flow|concentration"
    r"|\b(t2m?|tas|tasmax|tasmin|tmax|tmin|tavg|tmean|temp|tx|tn|tg|sst)\b"
)
# The commonest units are known without the wait for pint.
_LENGTHS = ("mm", "m")
_WATER_DENSITY = "1000 kg m-3"


@dataclass(frozen=True)
class Quantity:
    """The kind of a series' values, and their units.

    It depends on the name and attributes alone, so making one reads no values. Files describe
    running totals just as they describe amounts, so `dxtreme.data.running_totals` tells those two
    apart by the values.
    """

    #: One of the four kinds, or None if nothing says which.
    kind: str | None
    #: As the attribute has them, or empty.
    units: str
    #: Whether the kind comes from the attribute `QUANTITY`.
    is_stated: bool = False

    @classmethod
    def of(cls, data: xr.DataArray) -> Self:
        """The quantity of an array."""
        units = str(data.attrs.get("units") or "").strip()
        if QUANTITY in data.attrs:
            kind = data.attrs[QUANTITY]
            check_choice(f"The attribute {QUANTITY}", kind, (AMOUNT, RATE, RUNNING_TOTAL, STATE))
            return cls(kind, units, is_stated=True)
        return cls(_kind_of(data, units), units)

    def per_step(self, record: Record) -> tuple[np.ndarray, str]:
        """For a rate, the factors that turn values into the amount in each step, and its units.

        There is a single factor if all steps are equally long.
        """
        rate = parsed(self.units)
        time_unit = None if rate is None else _time_unit(rate)
        if time_unit is None:
            raise InputError(
                f"The values are rates, but their units {self.units!r} name no time. Set the "
                "attribute 'units' to a text such as 'mm/hr'."
            )
        amount = rate * registry().Quantity(1.0, time_unit)
        # A factor of a rate belongs to its time, as in mm/3hr, or to its amount, as in 0.1 mm/day.
        # Either way it goes into the numbers, so that totals have plain units.
        factors = float(amount.magnitude) * _step_lengths(record, time_unit)
        return np.round(factors, 12), spelled(1.0 * amount.units)


def is_water(data: xr.DataArray) -> bool:
    """Whether the name or description speaks of rain, snowfall, runoff or evaporation."""
    return bool(_WATER.search(_words(data)))


def _words(data: xr.DataArray) -> str:
    texts = [data.name, *(data.attrs.get(key) for key in _DESCRIPTIONS)]
    return " ".join(str(text) for text in texts if text).lower().replace("_", " ")


def _kind_of(data: xr.DataArray, units: str) -> str | None:
    """Units settle the kind where they can. A length can be rain or the height of a wave."""
    by_method = _kind_by_time_method(data)
    if is_temperature(units):
        return AMOUNT if by_method == AMOUNT else STATE
    one = None if units in ("", *_LENGTHS) else parsed(units)
    if one is not None and _time_unit(one):
        return RATE if _is_rate(one, data) else STATE
    if one is not None and not _can_add_up(one):
        return AMOUNT if by_method == AMOUNT else STATE
    words = _words(data)
    if _WATER.search(words) or _OTHER_AMOUNTS.search(words) or by_method == AMOUNT:
        return AMOUNT
    if _STATES.search(words) or by_method == STATE:
        return STATE
    if one is None and units not in _LENGTHS and _STATES_WITHOUT_UNITS.search(words):
        return STATE
    is_usual_amount = units == "mm" or (one is not None and _is_usual_for_amounts(one))
    return AMOUNT if is_usual_amount else None


def time_methods(data: xr.DataArray) -> list[str]:
    """What CF's cell_methods says was taken along time, such as "maximum", in its order."""
    names = "|".join({"time", re.escape(str(find_time(data)))})
    # Several names may share a method, as in "time: area: mean".
    pattern = rf"\b(?:{names}):(?:\s*\w+:)*\s*(\w+)"
    return re.findall(pattern, str(data.attrs.get("cell_methods", "")))


def _kind_by_time_method(data: xr.DataArray) -> str | None:
    """What CF's cell_methods or GRIB's step type says of the values along time."""
    methods = time_methods(data)
    step_type = data.attrs.get("GRIB_stepType")
    if "sum" in methods or step_type == "accum":
        return AMOUNT
    if {"point", "maximum", "minimum"} & set(methods) or step_type in ("instant", "max", "min"):
        return STATE
    return None


def _time_unit(one: Any) -> str | None:
    """The unit of time by which a rate or a speed is divided."""
    for name, power in one.unit_items():
        if power == -1 and registry().Quantity(1.0, name).check("[time]"):
            return str(name)
    return None


def _is_rate(one: Any, data: xr.DataArray) -> bool:
    """Whether something for each unit of time adds up, unlike wind, currents and river flow."""
    if registry().Quantity(1.0, _time_unit(one)) >= registry().Quantity(1.0, "day"):
        return True
    if one.check("[length] / [time]"):
        names = {name for name, _ in one.unit_items()}
        if is_water(data):
            return True
        if _STATES.search(_words(data)):
            return False
        return bool(names & {"millimeter", "inch"}) or names == {"centimeter", "hour"}
    if one.check("[mass] / [length] ** 2 / [time]"):
        return True
    is_volume_flow = one.check("[length] ** 3 / [time]")
    return _time_unit(one) == "hour" and not is_volume_flow


def _can_add_up(one: Any) -> bool:
    """Whether amounts come in these units: of water, energy, time or degree days, or counts."""
    if one.dimensionless:
        return not list(one.unit_items()) or str(one.units) == "count"
    dimensions = (
        "[length]",
        "[volume]",
        "[mass]",
        "[mass] / [area]",
        "[energy]",
        "[energy] / [area]",
        "[time]",
        "[temperature] * [time]",
    )
    return any(one.check(each) for each in dimensions)


def _is_usual_for_amounts(one: Any) -> bool:
    names = {name for name, _ in one.unit_items()}
    is_rain = bool(names & {"millimeter", "inch", "liter"}) or one.check("[mass] / [area]")
    return is_rain or one.check("[energy] / [area]")


def _step_lengths(record: Record, time_unit: str) -> np.ndarray:
    """The length of each step in a unit of time, or one length if they are all the same."""
    unit_in_days = float(registry().Quantity(1.0, time_unit).to("day").magnitude)
    months = record.spacing.length
    if not months:
        if len(record.regimes) == 1:
            return np.array([record.usual_step / unit_in_days])
        return np.r_[record.step[0], record.step] / unit_in_days
    if time_unit in ("month", "year"):
        return np.array([months / (12 if time_unit == "year" else 1)])
    starts = month_starts(record.spacing.start, record.stamps)
    ends = month_starts(record.spacing.start + months, record.stamps)
    return in_days(ends - starts) / unit_in_days


def convert_units(data: xr.DataArray, units: str) -> xr.DataArray:
    """Convert a series to other units, and label it with them. Lazy on Dask-backed data.

    Arithmetic such as ``1000 * rain`` changes the numbers but keeps the attribute ``units``, so
    every result made from it is labelled wrongly. This function changes both.

    Parameters
    ----------
    data : xarray.DataArray
        Values with the attribute ``units``, or with pint units.
    units : str
        The new units, such as ``"mm"``, ``"degC"`` or ``"km/h"``. A kilogram of water on a square
        metre counts as a millimetre. A rate can become the amount in each time step, and an amount
        can become a rate. Anomalies of temperature are converted without the offset of the scale.

    Returns
    -------
    xarray.DataArray

    Examples
    --------
    >>> days = xr.date_range("2000-01-01", periods=3)
    >>> flux = xr.DataArray([0, 1e-4, 5e-4], {"time": days}, attrs={"units": "kg m-2 s-1"})
    >>> rain = dx.convert_units(flux, "mm")
    >>> rain.values.round(2).tolist(), rain.attrs["units"]
    ([0.0, 8.64, 43.2], 'mm')
    """
    data = normalised(data)
    quantity = Quantity.of(data)
    if not quantity.units:
        raise InputError(
            f"The data has no units, so it cannot be converted to {units!r}. Set its attribute "
            "'units' first, as in data.assign_attrs(units='m')."
        )
    old = _readable(quantity.units)
    new = _readable(units)
    attrs = {key: value for key, value in data.attrs.items() if key not in RANGES}
    attrs.pop("GRIB_units", None)
    offset = 0.0
    if is_temperature(quantity.units) and is_temperature(units):
        factor, offset = _between_temperatures(old, new, _is_difference(data))
    elif (plain_factor := _factor(old, new)) is not None:
        factor = plain_factor
    else:
        factor, attrs[QUANTITY] = _through_step_length(data, quantity, units)
    if old.dimensionality != new.dimensionality:
        attrs.pop("standard_name", None)
    if quantity.kind == RATE:  # In units such as m/s it would pass for a speed.
        attrs.setdefault(QUANTITY, RATE)
    dtype = np.result_type(data.dtype, np.float32)
    values = data.variable.astype(dtype) * _as_type(factor, dtype)
    if offset:
        values = values + dtype.type(offset)
    converted = data.copy(deep=False, data=values.transpose(*data.dims).data)
    converted.attrs = attrs | {"units": units}
    converted.encoding = {k: v for k, v in data.encoding.items() if k == "preferred_chunks"}
    return converted


def _as_type(factor: float | xr.Variable, dtype: np.dtype) -> Any:
    if isinstance(factor, xr.Variable):
        return factor.astype(dtype)
    return dtype.type(factor)


def _readable(units: Any) -> Any:
    if not isinstance(units, str) or (one := parsed(units)) is None:
        raise InputError(
            f"The units {units!r} cannot be read. Write them as in 'mm', 'degC' or 'kg m-2 s-1'."
        )
    return one


def _factor(old: Any, new: Any) -> float | None:
    """The factor from old units to new ones, through the density of water if need be."""
    density = parsed(_WATER_DENSITY)
    candidates = [old]
    if "[mass]" in old.dimensionality:
        candidates.append(old / density)
    if "[mass]" in new.dimensionality:
        candidates.append(old * density)
    for candidate in candidates:
        if candidate.dimensionality == new.dimensionality:
            return float(candidate.to(new.units).magnitude / new.magnitude)
    return None


def _is_difference(data: xr.DataArray) -> bool:
    is_marked = "difference" in str(data.attrs.get("units_metadata", ""))
    return is_marked or bool(re.search(r"anom|difference|\b(range|dtr|change)\b", _words(data)))


def _between_temperatures(old: Any, new: Any, is_difference: bool) -> tuple[float, float]:
    """The factor and the offset from one scale of temperature to another."""
    at_zero, at_one = registry().Quantity(np.array([0.0, 1.0]), old.units).to(new.units).magnitude
    factor = round(float(at_one - at_zero), 12)
    return factor, 0.0 if is_difference else float(at_zero)


def _through_step_length(data: xr.DataArray, quantity: Quantity, units: str) -> tuple[Any, str]:
    """The factor from a rate to the amount in each step or back, and the kind that results."""
    wanted = Quantity(RATE, units)
    to_rate = quantity.kind != RATE
    rate = wanted if to_rate else quantity
    refusal = f"Values in {quantity.units!r} cannot be converted to {units!r}."
    if quantity.kind == STATE or _time_unit(parsed(rate.units)) is None:
        raise InputError(refusal)
    time = find_time(data)
    if time is None or not has_dates(data[time]) or marked_extreme(data):
        raise InputError(f"{refusal} That needs the length of a step, so convert the raw series.")
    if not data.get_index(time).is_monotonic_increasing:
        raise InputError(f"{refusal} That needs the length of a step, so sort by '{time}' first.")
    per_step, amount_units = rate.per_step(Record.of(data))
    factor = _factor(parsed(amount_units), parsed(quantity.units if to_rate else units))
    if factor is None:
        raise InputError(refusal)
    factors = 1 / (factor * per_step) if to_rate else factor * per_step
    along_time = float(factors[0]) if len(factors) == 1 else xr.Variable(time, factors)
    return along_time, RATE if to_rate else AMOUNT
