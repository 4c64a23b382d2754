"""Numbers as tables spell them. What could be either of two numbers is never guessed."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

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
        cell, group = _unspaced(cell), "," if self.mark == "." else "."
        if group in cell and _GROUPED[self.mark].fullmatch(cell):
            # Unless thousands are known to be marked, 1.500 among decimal commas may be 1.5.
            cell = cell.replace(group, "") if self.grouped else ""
        cell = cell.replace(self.mark, ".")
        return float(cell) if _PLAIN.fullmatch(cell) else np.nan


def has_decimal_point(cell: str) -> bool:
    """Whether a cell is a number with a point that cannot be setting off thousands."""
    return bool(_DECIMAL["."].fullmatch(cell)) and not _EITHER.fullmatch(cell)


def _unspaced(cell: str) -> str:
    cell = cell.replace("\u2212", "-")
    return re.sub(r"[^-+\d.,]", "", cell) if _SPACED.fullmatch(cell) else cell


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
