"""Delimited text as people save it."""

import codecs
import csv
import functools
import io
import itertools
import os
import re
import statistics
import unicodedata
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd
from dask.utils import format_bytes

from dxtreme.data.dates import parse_dates
from dxtreme.data.locations import PathLike
from dxtreme.data.missing import Codes
from dxtreme.errors import InputError, check_choice, warn

TIME_NAMES = ("date", "datetime", "timestamp", "time", "year")
_WHICH_MARK = " Say which mark is the decimal one with decimal=',' or decimal='.'."
_MISSING_WORDS = ["", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "missing", "-", "--"]
_MISSING_NUMBERS = [-99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0]


#: Cells are Python strings while they are read, and take about 20 times this.
MAX_TABLE_BYTES = 2**28


@dataclass(frozen=True)
class Dialect:
    """What a file cannot always say about itself. None is read from the file, if it can be."""

    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: Codes = field(default_factory=Codes)

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, (None, ".", ","))
        if not isinstance(self.dayfirst, bool | None):
            raise InputError(f"dayfirst is True, False or None, not {self.dayfirst!r}.")


def read_text(path: PathLike, encoding: str | None = None, limit: int = MAX_TABLE_BYTES) -> str:
    """Decode as told, else by the byte-order mark, else as UTF-8, else as Windows-1252."""
    try:
        with Path(path).expanduser().open("rb") as file:
            raw = b"" if os.fstat(file.fileno()).st_size > limit else file.read(limit + 1)
            too_large = len(raw) > limit or bool(file.read(1))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if too_large:
        raise InputError(f"{path} is over the limit of {format_bytes(limit)} for its kind of file.")
    try:
        text = raw.decode(encoding or _marked_encoding(raw)).removeprefix("\ufeff")
    except (UnicodeDecodeError, LookupError):
        if encoding:
            raise InputError(f"{path} cannot be read with encoding={encoding!r}.") from None
        text = raw.decode("cp1252", errors="replace")
        warn(
            f"{path} is not UTF-8, so it was read as Windows-1252. If its accents come out wrong, "
            "name its code page with encoding=, or save it as UTF-8."
        )
    if "\0" in text or raw.startswith((b"PK\3\4", b"\x1f\x8b")):
        raise InputError(f"{path} is not plain text. Unpack it, or save it as text in UTF-8.")
    return unicodedata.normalize("NFC", io.StringIO(text, newline=None).read())


def _marked_encoding(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Without a mark, UTF-16 shows in the zero that goes with each Latin letter.
    zeros = [raw[start:40:2].count(0) > 10 for start in (0, 1)]
    return "utf-8" if zeros[0] == zeros[1] else "utf-16-be" if zeros[0] else "utf-16-le"


def plain_name(name: str) -> str:
    """A header as it is compared with the usual ones."""
    return re.sub(r"[\s_-]+", "_", name.lower())


@dataclass(frozen=True)
class Table:
    """The cells of a CSV file as trimmed text, indexed by line number."""

    path: str
    cells: pd.DataFrame
    delimiter: str
    dialect: Dialect

    @classmethod
    def read(cls, path: PathLike, dialect: Dialect) -> Self:
        """Find the delimiter and the header, passing over titles and empty rows."""
        text = read_text(path, dialect.encoding)
        lines = re.sub(r'"[^"\n]*"', "", text[: 2**20]).splitlines()[:50]
        counts = {mark: sum(mark in line for line in lines) for mark in "\t;|,"}
        # Commas also stand in titles and numbers, so they must be clearly the most.
        delimiter = max(counts, key=lambda mark: counts[mark] * (0.6 if mark == "," else 1))
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            numbered = [(reader.line_num, [_trimmed(cell) for cell in row]) for row in reader]
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: {error}.") from None
        rows = {line: row for line, row in numbered if any(row) and not row[0].startswith("#")}
        header_line = _header_line(rows)
        if header_line is None or header_line == max(rows):
            raise InputError(f"{path} holds no table with a header and at least two columns.")
        header = _header(path, rows[header_line])
        body = {line: row for line, row in rows.items() if line > header_line}
        return cls.of(path, header, body, delimiter, dialect)

    @classmethod
    def of(
        cls,
        path: PathLike,
        header: list[str],
        body: dict[int, list[str]],
        delimiter: str,
        dialect: Dialect,
    ) -> Self:
        """From rows by line number, which must be as long as the header."""
        for line, row in body.items():
            if len(row) < len(header) or any(row[len(header) :]):
                raise InputError(
                    f"{path}, line {line} has {len(row)} fields, but the header has {len(header)}."
                )
        cells = [row[: len(header)] for row in body.values()]
        frame = pd.DataFrame(cells, list(body), header, dtype=object)
        return cls(
            str(path), frame.loc[:, (frame.columns != "") | (frame != "").any()], delimiter, dialect
        )

    def find(self, *names: str) -> str | None:
        """The column with the first of these names that is there, in any letter case."""
        known = {plain_name(name): name for name in reversed(self.cells.columns)}
        return next((known[name] for name in names if name in known), None)

    def is_remarks(self, column: str) -> bool:
        """Whether a column has words, and no digit anywhere."""
        cells = pd.Series(self.cells[column].unique())
        return not (cells.str.contains(r"\d").any() or cells.str.lower().isin(_MISSING_WORDS).all())

    @property
    def time_column(self) -> str:
        """The column with a usual name, or else the first."""
        return self.find(*TIME_NAMES) or self.cells.columns[0]

    @functools.cached_property
    def _has_decimal_commas(self) -> bool:
        """Whether any number has a comma that cannot be separating thousands."""
        if self.dialect.decimal:
            return self.dialect.decimal == ","
        text = pd.Series(self.cells.to_numpy().ravel())
        text = text[["," in cell for cell in text]]
        with_comma = text[text.str.fullmatch(r"[-+\u2212]?\d*,\d+")]
        return not with_comma.str.fullmatch(r"\D?[1-9]\d{0,2},\d{3}").all()

    def parsed(self, column: str, parse: Callable[[pd.Series], pd.Series], kind: str) -> np.ndarray:
        """A column that may have no gaps. `parse` leaves one where it cannot read a cell."""
        values = parse(self.cells[column])
        if (wrong := values.isna()).any():
            line = wrong.idxmax()
            raise InputError(
                f"{self.path}, line {line}: {self.cells[column][line]!r} is not {kind}."
            )
        return values.to_numpy()

    def dates(self, column: str) -> np.ndarray:
        """A column of dates in one of the usual spellings."""
        parse = functools.partial(parse_dates, dayfirst=self.dialect.dayfirst, path=self.path)
        return self.parsed(column, parse, "a date with a whole year, such as 2001-04-03")

    def numbers(self, columns: list[str], *, announce: bool = True) -> np.ndarray:
        """Columns as floats, (row, column). Usual words and codes for "missing" become NaN."""
        text = pd.Series(self.cells[columns].to_numpy().ravel()).str.replace("\u2212", "-")
        text = text.mask(text.str.lower().isin(self.dialect.missing.texts), "")
        values = pd.to_numeric(self._with_points(text), errors="coerce").to_numpy(float, copy=True)
        wrong = np.flatnonzero(~np.isfinite(values) & ~text.str.lower().isin(_MISSING_WORDS))
        if len(wrong):
            row, column = divmod(wrong[0], len(columns))
            raise InputError(
                f"{self.path}, line {self.cells.index[row]}, column '{columns[column]}': "
                f"{text[wrong[0]]!r} is not a plain number such as 1234.5."
                + _WHICH_MARK
                * bool(re.fullmatch(r"[-+]?\d+[.,][\d.,]+", text[wrong[0]]))
            )
        values[self.dialect.missing.found_in(values)] = np.nan
        coded = np.isin(values, _MISSING_NUMBERS)
        if announce and coded.any():
            warn(
                f"{self.path}: {coded.sum()} values such as {values[coded][0]:g} count as missing."
            )
        return np.where(coded, np.nan, values).reshape(-1, len(columns))

    def _with_points(self, text: pd.Series) -> pd.Series:
        """Numbers as Python writes them. Thousands are unmarked only if `decimal` was given."""
        commas, told = self._has_decimal_commas, self.dialect.decimal
        if not (commas or told):
            return text
        group, mark = ".," if commas else ",."
        grouped = text.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{group}]\d{{3}})+([{mark}]\d*)?")
        # Otherwise 1.500 among decimal commas may well be fifteen hundred, and is refused.
        return text.mask(grouped, text.str.replace(group, "") if told else "?").str.replace(
            mark, "."
        )


def _trimmed(cell: str) -> str:
    """Without spaces, or the ="007" by which spreadsheets keep leading zeros."""
    cell = cell.strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def _header_line(rows: dict[int, list[str]]) -> int | None:
    """The first row that is as wide as most, and so no title."""
    widths = {
        line: max(k for k, cell in enumerate(row, 1) if cell)
        for line, row in itertools.islice(rows.items(), 200)
    }
    usual = max(2, statistics.median_high(widths.values())) if widths else 2
    return next((line for line, width in widths.items() if width >= usual), None)


def _header(path: PathLike, names: list[str]) -> list[str]:
    while not names[-1]:
        names = names[:-1]
    repeated = [name for name, count in Counter(names).items() if name and count > 1]
    if repeated:
        raise InputError(f"{path} has more than one column named '{repeated[0]}'.")
    return names
