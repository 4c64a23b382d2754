"""Text files in the encodings in which people save them, packed or not, and whole or cut short.

A download that breaks off rarely does so just after a line break. So a last line without one is
compared with the rows above it. Many whole files lack that break too, and its absence alone says
nothing.
"""

import codecs
import gzip
import io
import re
import unicodedata
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
from dask.utils import format_bytes

from dxtreme.doubts import Doubt
from dxtreme.errors import InputError
from dxtreme.io.file_ends import ZIP_START
from dxtreme.io.paths import (
    PathLike,
    StorageOptions,
    absolute,
    filesystem,
    is_absence,
    is_storage_fault,
    is_url,
    public,
    reason,
    retried,
    retry_pauses,
)

#: Cells are Python strings while they are read, and take about 20 times this.
MAX_TABLE_BYTES = 2**28
_GZIP = b"\x1f\x8b"
_REFERENCES = re.compile(rb'(?s)\s*{.*"(refs|templates|gen|[^"]*\.z(group|array|attrs))"')
_TEXT_NAME = r"(?i)\.(csv|tsv|txt|dat|dly|rdb|am)"


def holds_text(path: PathLike) -> bool:
    """Whether a file is text by its first bytes, or is a gzip or zip file of text.

    A table of references is text too, but stands for a Zarr store.
    """
    with open(path, "rb") as file:
        start = file.read(1024)
    if str(path).lower().endswith(".json") and _REFERENCES.match(start):
        return False
    if start.startswith(ZIP_START):
        try:
            with zipfile.ZipFile(path) as archive:
                names = _text_members(archive)
                gridded = any(name.endswith(".nc") for name in archive.namelist())
        except zipfile.BadZipFile:
            # The list of members stands at the end. The start has the name of the first.
            return re.search(f"{_TEXT_NAME}|Metadaten", start[:200].decode("latin-1")) is not None
        return bool(names) and not gridded
    if start.startswith(_GZIP):
        try:
            start = zlib.decompressobj(wbits=zlib.MAX_WBITS + 16).decompress(start, 1024)
        except zlib.error:
            return False
    return b"\0" not in start or start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))


def decoded(
    path: PathLike,
    encoding: str | None = None,
    limit: int = MAX_TABLE_BYTES,
    options: StorageOptions = None,
) -> tuple[str, list[Doubt]]:
    """The text of a file, and a doubt if its encoding had to be guessed.

    The encoding is the one given, or else that of a byte order mark, UTF-8 or Windows-1252.
    """
    doubts = []
    raw = _contents(path, limit, options)
    path = public(path)
    try:
        text = raw.decode(encoding or _marked_encoding(raw)).removeprefix("\ufeff")
    except (UnicodeDecodeError, LookupError):
        if encoding:
            raise InputError(
                f"{path} cannot be read with encoding={encoding!r}.", advises=["encoding"]
            ) from None
        text = raw.decode("cp1252", errors="replace")
        finding = f"{path} is not UTF-8, so it was read as Windows-1252."
        advice = (
            "If its accents come out wrong, name its code page with encoding=, or save it as UTF-8."
        )
        doubts.append(Doubt("encoding_guessed", finding, advice, advises=["encoding"]))
    if "\0" in text or raw.startswith((ZIP_START, _GZIP)):
        raise _not_text(path)
    text = text.removesuffix("\x1a")  # Old files of the DWD end in the mark of MS-DOS.
    return unicodedata.normalize("NFC", io.StringIO(text, newline=None).read()), doubts


def _not_text(path: PathLike) -> InputError:
    return InputError(f"{path} is not plain text. Unpack it, or save it as text in UTF-8.")


def _contents(path: PathLike, limit: int, options: StorageOptions) -> bytes:
    """The bytes of a file, unpacked. The limit holds both before and after unpacking."""
    name = public(path)
    raw = first_bytes(path, limit + 1, options)
    if len(raw) <= limit:
        raw = _unpacked(name, raw, limit + 1)
    if len(raw) > limit:
        raise InputError(f"{name} is over the limit of {format_bytes(limit)} for its kind of file.")
    return raw


def first_bytes(path: PathLike, count: int, options: StorageOptions = None) -> bytes:
    """Up to so many bytes from the start of a local file, or of one behind a URL."""

    def read() -> bytes:
        if not is_url(path):
            with open(absolute(path), "rb") as file:
                return file.read(count)
        fs, inner = filesystem(absolute(path), options)
        with fs.open(inner, "rb", cache_type="none") as file:
            return file.read(count)

    try:
        return retried(read, retry_pauses() if is_url(path) else ())
    except Exception as error:
        if not is_storage_fault(error):
            raise
        cause = "No such file or directory" if is_url(path) and is_absence(error) else reason(error)
        raise InputError(f"Cannot read {public(path)}: {cause}.") from None


def _unpacked(path: PathLike, raw: bytes, size: int) -> bytes:
    """Up to `size` bytes of what a gzip or zip file holds. Other bytes stay as they are."""
    try:
        if raw.startswith(_GZIP):
            with gzip.open(io.BytesIO(raw)) as file:
                return file.read(size)
        if raw.startswith(ZIP_START):
            archive = zipfile.ZipFile(io.BytesIO(raw))
            with archive, archive.open(_table_member(path, archive)) as member:
                return member.read(size)
    except (EOFError, gzip.BadGzipFile, zipfile.BadZipFile, zlib.error):
        raise cut_short(path, "its packed contents break off or are damaged") from None
    except RuntimeError:  # It has a password, or is packed by a method that Python lacks.
        raise _not_text(path) from None
    return raw


def _text_members(archive: zipfile.ZipFile) -> list[str]:
    names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
    return [name for name in names if re.search(f"{_TEXT_NAME}$", name)]


def _table_member(path: PathLike, archive: zipfile.ZipFile) -> str:
    """The only text in a zip file, or the DWD's "produkt" among its descriptions."""
    names = _text_members(archive)
    names = [name for name in names if Path(name).name.startswith("produkt")] or names
    if not names:
        raise _not_text(path)
    if len(names) > 1:
        raise InputError(
            f"{path} holds {len(names):,} text files, such as {names[0]} and {names[1]}. "
            "Unpack it, and give one of them."
        )
    return names[0]


def _marked_encoding(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Without a mark, UTF-16 shows in the zero that goes with each Latin letter.
    zeros = [raw[start:40:2].count(0) > 10 for start in (0, 1)]
    if zeros[0] == zeros[1]:
        return "utf-8"
    return "utf-16-be" if zeros[0] else "utf-16-le"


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
