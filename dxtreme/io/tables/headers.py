"""The usual names of columns, and what a header or a cell looks like."""

import re
from collections.abc import Iterable

TIME_NAMES = ("date", "datetime", "timestamp", "peak_dt", "time", "year")
CALENDAR_NAMES = ("year", "month", "day", "hour", "minute")
ID_NAMES = ("station", "station_id", "stationid", "stn", "site", "site_id", "id", "staid")
#: The agencies' names for a position, and the names that coordinates get for them.
POSITION_ALIASES = {
    "dec_lat_va": "lat",
    "dec_long_va": "lon",
    "lng": "lon",
    "alt_va": "elevation",
    "hght": "elevation",
    "hgth": "elevation",
}
LATITUDES, LONGITUDES = ("lat", "latitude"), ("lon", "long", "longitude")
POSITION_NAMES = (*LATITUDES, *LONGITUDES, "x", "y", "elevation", "elev")

_ID = re.compile(r"(.*_)?(station|site|gauge|gage|stn)s?_?(id|no|nr|number|code)\.?")
_FLAG = re.compile(r".*_(cd|attributes|flag|qc)|q_.*|[mqs]?flag|quality|attributes|qc")
_UNIT = (
    r"[kcmh]?(m|pa|g|w|j)|(milli|centi|kilo)?met(re|er)s?|in(ch(es)?)?|ft|feet|cfs|cms|cumecs?|l|ml"
    r"|[°º] ?[cfnew]?|deg(rees?)?[ _]?([cfnew]|north|east|celsius)?|[cfk]|celsius|fahrenheit|kelvin"
    r"|mb(ar)?|kts?|kn(ots)?|mph|mj|%|s|sec|min|h|hr|d|days?|yr|a|masl|m a\.s\.l\.?"
)
_UNITS = re.compile(rf"(0[.,]0*1 ?|1/10 ?)?(({_UNIT})(\^?-?[123]|[²³])?([ /*.]+|$))+")
_BRACKETED = re.compile(r"(.*?)\s*[(\[]([^()\[\]]+)[)\]]")


def plain_name(name: str) -> str:
    """A header in lower case with underscores, for comparing it with the usual names."""
    return re.sub(r"[\s_-]+", "_", name.lower())


def bare_name(name: str) -> str:
    """A header in plain form, without a remark in brackets such as "(m)"."""
    match = _BRACKETED.fullmatch(name)
    return plain_name(match[1] if match and match[1] else name)


def coordinate_name(name: str) -> str:
    """The name of the coordinate that a column of a station table becomes."""
    bare = POSITION_ALIASES.get(bare_name(name), bare_name(name))
    return bare if bare in POSITION_NAMES else plain_name(name)


def id_column(names: Iterable[str]) -> str | None:
    """The header that stands above station ids, if there is one."""
    known = {plain_name(name): name for name in reversed(list(names))}
    usual = [known[name] for name in ID_NAMES if name in known]
    return next(
        iter(usual or [known[name] for name in reversed(known) if _ID.fullmatch(name)]), None
    )


def is_key(name: str) -> bool:
    """Whether a header names a time, a station or a position, and so no kind of value."""
    return (
        bare_name(name) in (*TIME_NAMES, *CALENDAR_NAMES)
        or coordinate_name(name) in POSITION_NAMES
        or id_column([name]) is not None
    )


def is_flag(name: str) -> bool:
    """Whether a header names the quality codes of another column."""
    return _FLAG.fullmatch(plain_name(name)) is not None


def as_unit(cell: str) -> str | None:
    """The unit that a cell such as "mm" or "[m3/s]" holds, or None."""
    inner = cell[1:-1].strip() if re.fullmatch(r"[(\[].*[)\]]", cell) else cell
    return inner if len(inner) < 30 and _UNITS.fullmatch(inner.lower()) else None


def split_unit(name: str) -> tuple[str, str | None]:
    """The name and the unit of a header such as "Rain (mm)"."""
    match = _BRACKETED.fullmatch(name)
    return (match[1], match[2]) if match and match[1] and as_unit(match[2]) else (name, None)


def is_numeric(cell: str) -> bool:
    """Whether a cell is made of digits and marks, as numbers and most dates are."""
    return re.fullmatch(r"[-+\u2212]?[.,]?\d[-+\d.,:/' eETZ]*", cell) is not None


def is_timelike(cell: str) -> bool:
    """Whether a cell could be a year or a date."""
    spellings = (
        r"[12]\d{3}([.,]\d+|\d\d|\d{4}|[-/ ].*|\.\d+\.\d+)?",
        r"\w+[-/. ]\w+[-/., ]+\d{4}.*",
        r"[12]\.\d+[eE]\+03",
    )
    return re.fullmatch("|".join(spellings), cell) is not None
