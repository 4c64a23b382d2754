"""The signs that a text file was cut short, as by a download that broke off.

A cut rarely falls just after a line break. So a last line without one is compared with the rows
above it. Many whole files lack that break too, and its absence alone says nothing.
"""

import re

import numpy as np
import pandas as pd

from dxtreme.doubts import Doubt
from dxtreme.errors import InputError
from dxtreme.io.paths import PathLike

#: Fewer rows than this can share a width or a number of decimals by chance.
_MIN_ROWS = 4
#: Where rows differ in their decimals, one among fewer than this may have the fewest by chance.
_MIN_UNEVEN_ROWS = 20
_STATED_ROWS = re.compile(
    r"(?im)^\W*(?:data lines|(?:number|no\.) of (?:data )?(?:rows|records|lines)|n?rows|records)"
    r"[\"' ]*[:=,;\t][\"' \t]*(\d+)\W*$"
)
_STATED_END = re.compile(r"(?im)^\W*(?:data\W+last|last[ _]date)\W+(\d{4}-\d\d(?:-\d\d)?)")
_NUMBER = re.compile(r"[-+]?(?=[.,]?\d)\d*(?:[.,](\d*))?")
_FULL_DATE = re.compile(r"\d{4}[-/]\d\d[-/]\d\d.*|(19|20)\d\d[01]\d[0-3]\d+")
_IF_WHOLE = "If it is whole, end that line with a line break."


def cut_short(path: PathLike, sign: str, advice: str = "") -> InputError:
    """The error for a file that lacks its end. `sign` says how that shows."""
    return InputError(f"{path} is cut short: {sign}. Download or copy it again. {advice}".strip())


def check_stated_rows(path: PathLike, preamble: str, rows: int) -> None:
    """Refuse a table that has fewer rows than the lines above it announce."""
    stated = _STATED_ROWS.search(preamble)
    if stated is None:
        return
    # Some makers count the header among the lines, but GRDC's "data lines" are the rows alone.
    label = stated[0].lower()
    if "lines" in label and "data" not in label:
        rows += 1
    if rows < int(stated[1]):
        sign = f"it announces {int(stated[1]):,} lines of values, and has {rows:,}"
        raise cut_short(path, sign, "If rows were removed on purpose, remove that line too.")


def check_stated_end(path: PathLike, preamble: str, times: np.ndarray) -> None:
    """Refuse a table that ends before the date that the lines above it announce."""
    stated = _STATED_END.search(preamble)
    if not stated or times.dtype.kind != "M":
        return
    last = pd.Timestamp(times.max())
    if last < pd.to_datetime(stated[1], errors="coerce"):
        sign = f"it announces values until {stated[1]}, and ends on {last:%Y-%m-%d}"
        raise cut_short(path, sign, "If rows were removed on purpose, remove that line too.")


def check_last_line(path: PathLike, text: str, body: dict[int, list[str]]) -> list[Doubt]:
    """Refuse a last line that is surely cut, and return a doubt if its last number may be.

    `body` holds the cells of the table's rows, by line number.
    """
    if not text.rpartition("\n")[2].strip():
        return []
    lines = text.split("\n")
    last = len(lines)
    if last not in body:
        if last - 1 in body and _starts_a_row(lines[-1], lines[-2]):
            raise cut_short(path, f"line {last} holds only the start of a row", _IF_WHOLE)
        return []

    numbers = [number for number in body if number != last]
    if not numbers:
        return []
    rows = [body[number] for number in numbers]
    above = [lines[number - 1] for number in numbers]
    if sign := _sign_of_cut(body[last], lines[-1], rows, above):
        raise cut_short(path, f"its last line, {last}, {sign}", _IF_WHOLE)

    cell = body[last][-1]
    if not _lacks_decimals(cell, [row[-1] for row in rows]):
        return []
    finding = (
        f"{path} may be cut short: it ends without a line break in the number {cell}, which has "
        "fewer decimals than all above it."
    )
    return [Doubt("file_may_be_cut", finding, f"Download or copy it again. {_IF_WHOLE}")]


def _starts_a_row(line: str, row_above: str) -> bool:
    """Whether a line under the table is the stump of a row, and no note."""
    stump = line.strip()
    row_above = row_above.strip()
    if row_above.startswith(stump):
        return True
    return re.fullmatch(r"\d[-./\d]*", stump) is not None and stump[0] == row_above[0]


def _sign_of_cut(row: list[str], line: str, rows: list[list[str]], above: list[str]) -> str | None:
    """What the last row lacks that all the others have."""
    # Short rows of the USGS have been filled up by now, so their tabs are counted in the text.
    fewest_tabs = min(other.count("\t") for other in above)
    if len(row) < min(map(len, rows)) or line.count("\t") < fewest_tabs:
        return "has fewer fields than the others"
    if line.count('"') % 2 and not any(other.count('"') % 2 for other in above):
        return "ends inside quotes"
    ends = [other[-1] for other in rows]
    if 0 < len(row[-1]) < min(map(len, ends)) and all(map(_FULL_DATE.fullmatch, ends)):
        return "ends inside a date"
    if len(line) < len(above[0]) and _is_aligned(above, ends):
        return "is shorter than the others, which all have one width"
    return None


def _is_aligned(lines: list[str], ends: list[str]) -> bool:
    """Whether spaces push the last cells of these lines to one right edge."""
    if len(lines) < _MIN_ROWS or len(set(map(len, lines))) > 1:
        return False
    if not all(line.endswith(end) for line, end in zip(lines, ends, strict=True)) or not any(ends):
        return False
    # One or two spaces before cells of equal length may be nothing but a delimiter.
    padded = [line.removesuffix(end) for line, end in zip(lines, ends, strict=True)]
    if len(set(map(len, ends))) > 1:
        return any(start.endswith(" ") for start in padded) and len(set(ends)) > 1
    return padded[0].endswith("   ")


def _lacks_decimals(cell: str, others: list[str]) -> bool:
    """Whether a number has fewer decimals than chance explains, beside the others of its column."""
    number = _NUMBER.fullmatch(cell)
    if number is None or re.fullmatch(r"-9{3,}", cell):
        return False
    if cell.endswith("."):
        return not any(other.endswith(".") for other in others)
    matches = filter(None, map(_NUMBER.fullmatch, others))
    decimals = [len(match[1] or "") for match in matches]
    if len(decimals) < _MIN_ROWS:
        return False
    if min(decimals) < max(decimals) and len(decimals) < _MIN_UNEVEN_ROWS:
        return False
    return len(number[1] or "") < min(decimals)
