"""Numbers and dates as tables spell them. What could be read in two ways is never guessed."""

import calendar
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from dxtreme.errors import InputError

MISSING_WORDS = frozenset(
    [
        "",
        "na",
        "n/a",
        "n.a.",
        "<na>",
        "nan",
        "null",
        "none",
        "missing",
        "-",
        "--",
        "\u2013",
        "\u2014",
    ]
)
TRACE_WORDS = frozenset(["t", "tr", "trace"])
#: What spreadsheets show for a formula that failed, in English and other languages.
ERROR_CELL = re.compile(r"(?i)#(n/[abd]|nv|[¡¿]?[^\W\d]+(/0)?[!?])|err:\d{3}")
#: What spreadsheets and Fortran write for a number that is too wide for its column.
OVERFLOW = re.compile(r"#{3,}|\*{2,}")

_LEAD = r"[-+]?[1-9]\d{0,2}"
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_SPACED = re.compile(rf"{_LEAD}([ \u00a0\u2009\u202f'\u2019]\d{{3}})+([.,]\d*)?")
_EITHER = re.compile(rf"{_LEAD}[.,]\d{{3}}")
#: By decimal mark: numbers with the other mark between thousands, and numbers with this one alone.
_GROUPED = {m: re.compile(rf"{_LEAD}([{g}]\d{{3}})+([{m}]\d*)?") for m, g in (".,", ",.")}
_DECIMAL = {m: re.compile(rf"[-+]?\d*[{m}]\d+([eE][-+]?\d+)?") for m in ".,"}


@dataclass(frozen=True)
class Notation:
    """The decimal mark of a table, and whether the other mark is known to set off thousands."""

    mark: str
    grouped: bool

    @classmethod
    def shown_by(cls, cells: Iterable[str]) -> Self:
        """The notation of the cells that can be read in one way only."""
        clear = [c for c in map(_unspaced, cells) if not _EITHER.fullmatch(c)]
        clear = [cell for cell in clear if "," in cell or cell.count(".") > 1]
        grouped = {
            mark: any(other in cell and _GROUPED[mark].fullmatch(cell) for cell in clear)
            for mark, other in (".,", ",.")
        }
        commas = grouped[","] or any(_DECIMAL[","].fullmatch(cell) for cell in clear)
        mark = "," if commas else "."
        return cls(mark, grouped[mark] and not (commas and grouped["."]))

    def number(self, cell: str) -> float:
        """The value of a cell, or NaN if it is no number in this notation."""
        cell = _unspaced(cell)
        group = "," if self.mark == "." else "."
        if group in cell and _GROUPED[self.mark].fullmatch(cell):
            # Unless thousands are known to be marked, 1.500 among decimal commas may be 1.5.
            cell = cell.replace(group, "") if self.grouped else ""
        cell = cell.replace(self.mark, ".")
        return float(cell) if _PLAIN.fullmatch(cell) else np.nan


def has_decimal_point(cell: str) -> bool:
    """Whether a cell is a number with a point that cannot be setting off thousands."""
    return bool(_DECIMAL["."].fullmatch(_unspaced(cell))) and not may_mark_thousands(cell)


def may_mark_thousands(cell: str) -> bool:
    """Whether a cell is a number such as 25.000, whose point could set off thousands."""
    return "." in cell and bool(_EITHER.fullmatch(cell.replace("\u2212", "-")))


def looks_grouped(cells: Collection[str]) -> bool:
    """Whether whole numbers such as 950 stand beside one such as 1.220.

    A program that writes decimals either gives all numbers three, or drops the zeros at their end.
    """
    has_whole = any(re.fullmatch(r"[1-9]\d{0,2}", cell) for cell in cells)
    return has_whole and any(may_mark_thousands(cell) and cell.endswith("0") for cell in cells)


def _unspaced(cell: str) -> str:
    cell = cell.replace("\u2212", "-")
    if _SPACED.fullmatch(cell):
        return re.sub(r"[^-+\d.,]", "", cell)
    return cell


_SEXAGESIMAL = re.compile(
    r"(?i)([-+]?)(\d{1,3}(?:[.,]\d+)?)\s*(?:[:°º ]\s*(?:([0-5]?\d(?:[.,]\d+)?)\s*"
    r"(?:[:'\u2032 ]\s*(?:((?:[0-5]?\d|60)(?:[.,]\d+)?)\s*(?:\"|''|\u2033)?)?)?)?)?\s*([nsew]?)"
)


def angle(cell: str, hemispheres: str) -> float:
    """The degrees of a cell such as "-001:49:48", or NaN. `hemispheres` is "ns" or "ew"."""
    match = _SEXAGESIMAL.fullmatch(cell.replace("\u2212", "-"))
    if match is None or match[5].lower() not in hemispheres or (match[1] == "-" and match[5]):
        return np.nan
    parts = [float((part or "0").replace(",", ".")) for part in match.group(2, 3, 4)]
    sign = -1 if match[1] == "-" or match[5].lower() == hemispheres[1] else 1
    return sign * (parts[0] + parts[1] / 60 + parts[2] / 3600)


MONTHS = {"sept": 9} | {
    spelling: k
    for k, name in enumerate(map(str.lower, calendar.month_name[1:]), 1)
    for spelling in (name, name[:3], str(k), f"{k:02d}")
}
_YEAR = r"(?P<year>\d{4})"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_NAME = r"(?P<month>[a-z]+)"
_MONTH = r"(?P<month>\d\d?)"
_GAP = r"[-/., ]+"
_CLOCK = r"(?:,?[ t](?P<clock>\d\d?:\d\d[\d:.]*(?: ?[ap]m)?) ?(?P<zone>z|utc|[-+]\d\d:?\d\d)?)?"
_SPELLINGS = [
    re.compile(pattern + _CLOCK)
    for pattern in (
        rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}",
        rf"(?P<first>\d\d?)[-/.] ?(?P<second>\d\d?)[-/.] ?{_YEAR}",
        rf"{_YEAR}[-/m]{_MONTH}",  # With a point it could be a decimal year.
        rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)?",
        rf"{_MONTH}[-/.]{_YEAR}",
        rf"(?:[a-z]+,? )?(?:{_DAY}{_GAP})?{_NAME}{_GAP}{_YEAR}",
        rf"(?:[a-z]+,? )?{_NAME}{_GAP}{_DAY}{_GAP}{_YEAR}",
        rf"{_YEAR}{_GAP}{_NAME}(?:{_GAP}{_DAY})?",
    )
]
#: A date and its clock in one run of digits, such as 2001040306 or 200104030610.
_COMPACT = re.compile(r"((?:1[6-9]|2[0-3])\d{6})t?(\d\d)(?::?(\d\d)(?::?(\d\d))?)?z?")
_FIELDS = ["year", "month", "day", "first", "second", "clock", "zone"]


def without_zero_decimals(text: pd.Series) -> pd.Series:
    """Whole numbers as they were before a spreadsheet or pandas wrote them as 2001.0."""
    return text.map({cell: re.sub(r"^(\d+)[.,]0+$", r"\1", cell) for cell in text.unique()})


def _without_exponents(text: pd.Series) -> pd.Series:
    """Years as plain decimals, if NumPy's savetxt wrote them as 1.950000e+03."""
    spelling = r"\d\.\d+[eE]\+03"
    if not re.fullmatch(spelling, text.iloc[0]):
        return text
    return text.str.replace(f"^{spelling}$", lambda year: f"{float(year[0]):.6f}", regex=True)


def parse_years(text: pd.Series, yearly: bool) -> pd.Series | None:
    """A column of years, or of winters such as 2001-02 at their first year. None if it is neither.

    A lone 2001-02 is a winter only under a `yearly` header. Cells unlike the rest become NaN.
    """
    text = _without_exponents(text)
    if re.fullmatch(r"\d{1,4}([.,]0+)?", text.iloc[0]):
        whole = without_zero_decimals(text)
        return pd.to_numeric(whole.where(whole.str.fullmatch(r"\d{1,4}")))
    distinct = text.unique()
    winters = {}
    for cell in distinct:
        match = re.fullmatch(r"(\d{4}) ?[-/\u2013] ?(\d\d|\d{4})", cell)
        if match and str(int(match[1]) + 1).endswith(match[2]):
            winters[cell] = int(match[1])
    lone_month = len(distinct) == 1 and len(distinct[0]) == 7 and not yearly
    if len(winters) > len(distinct) / 2 and not lone_month:
        return text.map(winters)
    return None


def parse_dates(text: pd.Series, dayfirst: bool | None, path: str) -> pd.Series:
    """A column indexed by line number, with NaT for what is no date."""
    distinct = text.drop_duplicates()
    parts = pd.DataFrame([_fields(cell.lower()) for cell in distinct], distinct.index, _FIELDS)
    parts = parts.astype(object).fillna("")
    numeric = parts["first"] != ""
    if numeric.any():
        order = parts.loc[numeric, ["first", "second"]]
        dayfirst = _day_is_first(order.astype(int), text, path) if dayfirst is None else dayfirst
        parts.loc[numeric, ["day", "month"] if dayfirst else ["month", "day"]] = order.to_numpy()
    month = parts["month"].map(MONTHS).fillna(0).astype(int).astype(str)
    days = parts["year"] + "-" + month + "-" + parts["day"].replace("", "1")
    dates = pd.to_datetime(days, format="%Y-%m-%d", errors="coerce") + _since_midnight(
        parts["clock"]
    )
    # Clock times stand as written, so that a day stays in its year. Summer time would repeat one.
    if dates.dropna().duplicated().any() and parts["zone"].nunique() > 1:
        offset = parts["zone"].str.replace(r"([-+]\d\d):?(\d\d)", r"\1:\2:00", regex=True)
        dates -= pd.to_timedelta(offset.where(offset.str.len() > 3, "0:00:00"))
    return text.map(dict(zip(distinct, dates, strict=True))).astype(dates.dtype)


def is_date(cell: str) -> bool:
    """Whether a cell is spelled like a month or a day, with a whole year."""
    fields = _fields(cell.lower())
    if not fields:
        return False
    if "first" in fields:
        return True
    return fields["month"] in MONTHS and int(fields.get("day") or 1) <= 31 and fields["year"] < "3"


def decimal_years(text: pd.Series) -> np.ndarray | None:
    """The months of times such as 2001.042, if each is the start or the middle of its month."""
    text = _without_exponents(text)
    if len(text) < 2 or not text.str.fullmatch(r"\d{4}([.,]\d+)?").all():
        return None
    months = 12 * (text.str.replace(",", ".").to_numpy(float) - 1970)
    # 2001.01 to 2001.12 are another spelling, which does not fall on twelfths of a year.
    for offset in (0, 0.5):
        whole = np.rint(months - offset)
        if np.abs(months - offset - whole).max() < 0.1 and (months % 12).any():
            return whole.astype(int).astype("datetime64[M]").astype("datetime64[s]")
    return None


def _fields(cell: str) -> dict[str, str]:
    cell = re.sub(r"^(\d{8,})\.0+\b", r"\1", cell)  # pandas may write 20010403.0.
    if compact := _COMPACT.fullmatch(cell):
        day, hour, minute, second = compact.groups("00")
        cell = f"{day} {hour}:{minute}:{second}"
    match = next(filter(None, (spelling.fullmatch(cell) for spelling in _SPELLINGS)), None)
    return match.groupdict() if match else {}


def _since_midnight(clock: pd.Series) -> pd.Series:
    text = ("2000-01-01 " + clock).mask(clock.str.fullmatch(r"24:00(:00)?"), "2000-01-02")
    stamps = pd.to_datetime(text, format="mixed", errors="coerce")
    return stamps - pd.Timestamp("2000-01-01")


def _day_is_first(order: pd.DataFrame, text: pd.Series, path: str) -> bool:
    """Whether dates start with the day, as a number over 12 shows. Ambiguous ones are refused."""
    late = (order > 12).any()
    differ = order["first"] != order["second"]
    if differ.any() and not late.any():
        line = differ.idxmax()
        raise InputError(
            f"{path}, line {line}: {text[line]!r} could have its day or its month first. Say which "
            "with dayfirst=True or False (a key of study files too; --dayfirst, --monthfirst).",
            advises=["dayfirst"],
        )
    return bool(late["first"])
