"""Delimited text as people save it."""

import codecs
import csv
import functools
import io
import unicodedata
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from dxtreme.data.locations import PathLike
from dxtreme.errors import InputError, warn

# A year and a month with a point between them could be a decimal year.
_YEAR_FIRST = r"\d{4}([-/]\d{1,2}|[-/.]\d{1,2}[-/.]\d{1,2}([ T].*)?|\d{4})"
_MISSING_WORDS = ["", "na", "n/a", "#n/a", "nan", "null", "none", "-"]
_MISSING_NUMBERS = [-99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0]


def read_text(path: PathLike) -> str:
    """Decode by the byte-order mark, else as UTF-8, else as Windows-1252."""
    try:
        raw = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
        warn(f"{path} is not UTF-8, so it was read as Windows-1252. Check letters with accents.")
    if "\0" in text:
        raise InputError(f"{path} is not plain text. Save it as UTF-8.")
    return unicodedata.normalize("NFC", io.StringIO(text, newline=None).read())


@dataclass(frozen=True)
class Table:
    """The cells of a CSV file as trimmed text, indexed by line number."""

    path: str
    cells: pd.DataFrame
    delimiter: str

    @classmethod
    def read(cls, path: PathLike) -> Self:
        """Find the delimiter and the header, passing over titles and empty rows."""
        text = read_text(path)
        lines = text.splitlines()[:50]
        delimiter = max("\t;|,", key=lambda mark: sum(mark in line for line in lines))
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            numbered = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: {error}.") from None
        rows = {line: row for line, row in numbered if any(row) and not row[0].startswith("#")}
        header_line = next((line for line, row in rows.items() if any(row[1:])), None)
        if header_line is None or header_line == max(rows):
            raise InputError(f"{path} holds no table with a header and at least two columns.")
        header = _header(path, rows[header_line])
        body = {line: row for line, row in rows.items() if line > header_line}
        return cls.of(path, header, body, delimiter)

    @classmethod
    def of(
        cls, path: PathLike, header: list[str], body: dict[int, list[str]], delimiter: str
    ) -> Self:
        """From rows by line number, which must be as long as the header."""
        for line, row in body.items():
            if len(row) < len(header) or any(row[len(header) :]):
                raise InputError(
                    f"{path}, line {line} has {len(row)} fields, but the header has {len(header)}."
                )
        cells = [row[: len(header)] for row in body.values()]
        return cls(str(path), pd.DataFrame(cells, list(body), header, dtype=object), delimiter)

    @property
    def time_column(self) -> str:
        """The column with a usual name, or else the first."""
        names = self.cells.columns
        return next((name for name in names if name.lower() in ("date", "time", "year")), names[0])

    @functools.cached_property
    def _has_decimal_commas(self) -> bool:
        """Whether any number has a comma that cannot be separating thousands."""
        if self.delimiter == ",":
            return False
        text = pd.Series(self.cells.to_numpy().ravel())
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
        """A column of dates that begin with the year, since 03/04/2001 could be either day."""
        return self.parsed(column, _year_first_dates, "a year-first date such as 2001-04-03")

    def numbers(self, columns: list[str], *, announce: bool = True) -> np.ndarray:
        """Columns as floats, (row, column). Usual words and codes for "missing" become NaN."""
        text = pd.Series(self.cells[columns].to_numpy().ravel()).str.replace("\u2212", "-")
        plain = text
        if self._has_decimal_commas:  # Then 1.500 may well be fifteen hundred.
            plain = text.mask(text.str.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}")).str.replace(",", ".")
        values = pd.to_numeric(plain, errors="coerce").to_numpy(float, copy=True)
        wrong = np.flatnonzero(np.isnan(values) & ~text.str.lower().isin(_MISSING_WORDS))
        if len(wrong):
            row, column = divmod(wrong[0], len(columns))
            raise InputError(
                f"{self.path}, line {self.cells.index[row]}, column '{columns[column]}': "
                f"{text[wrong[0]]!r} is not a plain number such as 1234.5."
            )
        coded = np.isin(values, _MISSING_NUMBERS)
        if announce and coded.any():
            warn(
                f"{self.path}: {coded.sum()} values such as {values[coded][0]:g} count as missing."
            )
        return np.where(coded, np.nan, values).reshape(-1, len(columns))


def _year_first_dates(text: pd.Series) -> pd.Series:
    text = text.str.replace(r"^(\d{4})(\d\d)$", r"\1-\2", regex=True)
    dates = text.where(text.str.fullmatch(_YEAR_FIRST))
    return pd.to_datetime(dates, format="mixed", errors="coerce", utc=True).dt.tz_localize(None)


def _header(path: PathLike, names: list[str]) -> list[str]:
    while not names[-1]:
        names = names[:-1]
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise InputError(f"{path} has more than one column named '{repeated[0]}'.")
    return names
