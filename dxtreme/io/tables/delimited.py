"""Delimited text as people save it, and the codes that stand for missing values in it."""

import functools
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from dxtreme.data.missing import Codes, is_customary, judge_codes
from dxtreme.doubts import Doubt, announce
from dxtreme.errors import InputError, check_choice
from dxtreme.io.paths import PathLike, public
from dxtreme.io.tables.layout import (
    LATITUDES,
    LONGITUDES,
    TIME_NAMES,
    Layout,
    bare_name,
    coordinate_name,
    id_column,
    is_flag,
    is_timelike,
    layout_of,
    plain_name,
    split_unit,
)
from dxtreme.io.tables.spellings import (
    ERROR_CELL,
    MISSING_WORDS,
    OVERFLOW,
    TRACE_WORDS,
    Notation,
    has_decimal_point,
    looks_grouped,
    may_mark_thousands,
    parse_dates,
    parse_years,
)
from dxtreme.io.tables.text_files import (
    MAX_TABLE_BYTES,
    check_last_line,
    check_stated_rows,
    cut_short,
    decoded,
)


@dataclass(frozen=True)
class Dialect:
    """The conventions of a table that its text may leave unclear.

    A field that is None is inferred from the file, if that is possible.
    """

    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: Codes = field(default_factory=Codes)

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, (None, ".", ","))
        if not isinstance(self.dayfirst, bool | None):
            raise InputError(f"dayfirst is True, False or None, not {self.dayfirst!r}.")


def read_text(path: PathLike, encoding: str | None = None, limit: int = MAX_TABLE_BYTES) -> str:
    """The text of a file, with a warning if its encoding had to be guessed."""
    text, doubts = decoded(path, encoding, limit)
    announce(doubts)
    return text


@dataclass(frozen=True)
class Table:
    """The cells of a CSV file as trimmed text, indexed by line number."""

    path: str
    cells: pd.DataFrame
    #: The rows of names above each column. A table without a header has none.
    heading: pd.DataFrame
    units: dict[str, str]
    preamble: str
    dialect: Dialect
    #: What reading has found so far. Tables that are derived from this one share the list.
    doubts: list[Doubt]
    #: The length of a step, where each time is known to mark the end of one.
    step: pd.Timedelta | None = None
    delimiter: str = " "

    @classmethod
    def read(cls, path: PathLike, dialect: Dialect) -> Self:
        """Read the table in a file."""
        text, doubts = decoded(path, dialect.encoding)
        name = public(path)
        return cls.of(name, text, layout_of(text, name), dialect, doubts)

    @classmethod
    def of(
        cls, path: PathLike, text: str, layout: Layout, dialect: Dialect, doubts: list[Doubt]
    ) -> Self:
        """The table that `layout` found in `text`, if it is whole. Row numbers are left out."""
        names = layout.names
        width = len(layout.names)
        _check_widths(path, layout)
        check_stated_rows(path, layout.preamble, len(layout.body))
        doubts += check_last_line(path, text, layout.body)
        rows = [row[:width] for row in layout.body.values()]
        cells = pd.DataFrame(rows, list(layout.body), names, dtype=object)
        kept = np.array([bool(n) or (cells.iloc[:, k] != "").any() for k, n in enumerate(names)])
        kept[: _row_numbers(cells)] = False
        if not (cells := cells.loc[:, kept]).columns.is_unique:
            raise InputError(f"{path} has more than one column without a name.")
        heading = pd.DataFrame(layout.heading, columns=names, dtype=object).loc[:, kept]
        units = {name: unit for name in names if (unit := split_unit(name)[1])}
        listed = zip(names, layout.units, strict=False)
        units |= {name: unit for name, unit in listed if unit.lower() not in MISSING_WORDS}
        table = cls(str(path), cells, heading, units, layout.preamble, dialect, doubts)
        return replace(table, delimiter=layout.delimiter)

    def with_columns(self, columns: dict[str, pd.Series | str]) -> Self:
        """A table in which these columns are added or replaced."""
        return replace(self, cells=self.cells.assign(**columns).astype(object))

    def renamed(self, names: dict[str, str]) -> Self:
        """A table in which some columns have other names, unless those are taken."""
        names = {old: new for old, new in names.items() if not self.find(new)}
        return replace(
            self, cells=self.cells.rename(columns=names), heading=self.heading.rename(columns=names)
        )

    def find(self, *names: str) -> str | None:
        """The column with the first of these names that is there, in any letter case."""
        return next((self._spellings[name] for name in names if name in self._spellings), None)

    @functools.cached_property
    def _spellings(self) -> dict[str, str]:
        columns = self.cells.columns[::-1]
        return {key(name): name for key in (bare_name, plain_name) for name in columns}

    def is_remarks(self, column: str) -> bool:
        """Whether a column has words, and no digit anywhere."""
        cells = self.cells[column].unique()
        return not (any(re.search(r"\d", c) for c in cells) or all(map(self._is_gap, cells)))

    def _is_gap(self, cell: str) -> bool:
        named = cell.lower() in MISSING_WORDS or cell.lower() in self.dialect.missing.texts
        return named or _is_error(cell)

    @property
    def time_column(self) -> str:
        """The column with a usual name, or else the first that holds no station ids."""
        others = self.cells.columns.drop(id_column(self.cells.columns), errors="ignore")
        return self.find(*TIME_NAMES) or next(iter(others), self.cells.columns[0])

    def parsed(self, column: str, parse: Callable[[pd.Series], pd.Series], kind: str) -> np.ndarray:
        """A column that may have no gaps. `parse` leaves one where it cannot read a cell."""
        values = parse(self.cells[column])
        if (wrong := values.isna().to_numpy()).any():
            line = self.cells.index[wrong.argmax()]
            cell = self.cells[column].iloc[wrong.argmax()]
            raise InputError(f"{self.path}, line {line}: {cell!r} is not {kind}.")
        return values.to_numpy()

    def times(self, column: str) -> np.ndarray:
        """A column as whole years, if it holds years or winters, and otherwise as dates."""
        yearly = bare_name(column) in ("year", "yr", "winter", "season", "water_year")
        if (years := parse_years(self.cells[column], yearly)) is not None:
            return self.parsed(column, lambda _: years, "a year like the others").astype(np.int64)
        parse = functools.partial(parse_dates, dayfirst=self.dialect.dayfirst, path=self.path)
        return self.parsed(column, parse, "a date with a whole year, such as 2001-04-03")

    @functools.cached_property
    def _notation(self) -> Notation:
        if self.dialect.decimal:
            return Notation(self.dialect.decimal, grouped=True)
        measured = self.cells[[name for name in self.cells.columns if not is_flag(name)]]
        return Notation.shown_by(pd.unique(measured.to_numpy().ravel()))

    def numbers(self, columns: list[str]) -> np.ndarray:
        """Columns as floats, (row, column). Words for "missing" are NaN, and a trace is zero."""
        which, spellings = pd.factorize(self.cells[columns].to_numpy().ravel())
        notation = self._notation
        if notation.mark == "." and any(map(has_decimal_point, spellings)):
            notation = Notation(".", grouped=True)  # Beside 31.5, 1,220 has only one meaning.
        elif notation == Notation(".", grouped=False):
            self._check_points(columns)
        values = np.array([notation.number(cell) for cell in spellings], float)
        failed = []
        for k in np.flatnonzero(~np.isfinite(values)):
            word = spellings[k].lower()
            values[k] = np.nan
            if word in MISSING_WORDS or word in self.dialect.missing.texts:
                continue
            if word in TRACE_WORDS:
                values[k] = 0.0
            elif _is_error(word):
                failed.append(k)
            else:
                raise self._no_number(spellings[k], self._place(columns, which == k))
        if failed:
            self._doubt_errors(list(spellings[failed]), columns, np.isin(which, failed))
        return values[which].reshape(len(self.cells), len(columns))

    def _check_points(self, columns: list[str]) -> None:
        """Speak up if nothing shows whether 25.000 is 25 or 25,000.

        Semicolons come from the countries that write thousands so. Tabs come from anywhere, and
        commas and spaces from programs that write decimal points.
        """
        columns = [name for name in columns if not _holds_degrees(name)]
        which, spellings = pd.factorize(self.cells[columns].to_numpy().ravel())
        unclear = [k for k, cell in enumerate(spellings) if may_mark_thousands(cell)]
        if not unclear or self._shows_decimal_point:
            return
        cell = spellings[unclear[0]]
        finding = (
            f"{self.path}, {self._place(columns, which == unclear[0])}: the point in {cell!r} "
            "could be a decimal point or could set off thousands."
        )
        advice = "Say which mark is the decimal one with decimal='.' or decimal=','."
        is_in_doubt = self.delimiter in ";\t|" or looks_grouped(spellings)
        finding += " It was read as a decimal point."
        doubt = Doubt("decimal_mark_guessed", finding, advice, advises=["decimal"])
        if is_in_doubt and doubt not in self.doubts:
            self.doubts.append(doubt)

    @functools.cached_property
    def _shows_decimal_point(self) -> bool:
        """Whether some value has one. Times such as 03.2001 and pasted degrees prove nothing."""
        others = (id_column(self.cells.columns), self.time_column)
        names = [n for n in self.cells if not (n in others or is_flag(n) or _holds_degrees(n))]
        return any(map(has_decimal_point, pd.unique(self.cells[names].to_numpy().ravel())))

    def _place(self, columns: list[str], flagged: np.ndarray) -> str:
        row, column = divmod(flagged.argmax(), len(columns))
        return f"line {self.cells.index[row]}, column '{columns[column]}'"

    def _no_number(self, cell: str, place: str) -> InputError:
        advice = f"If it marks a missing value, say so with missing=[{cell!r}] (--missing)."
        argument = "missing"
        if re.fullmatch(r"[-+]?\d+[.,][\d.,]+", cell):
            advice = "Say which mark is the decimal one with decimal=',' or decimal='.'."
            argument = "decimal"
        return InputError(
            f"{self.path}, {place}: {cell!r} is not a plain number such as 1234.5. {advice}",
            advises=[argument],
        )

    def _doubt_errors(self, words: list[str], columns: list[str], flagged: np.ndarray) -> None:
        finding = (
            f"{self.path}: {flagged.sum():,} cells hold an error such as {words[0]} in place of a "
            f"number, and count as missing. The first is in {self._place(columns, flagged)}."
        )
        advice = f"Mend them, or confirm them as gaps with missing={words} (--missing)."
        self.doubts.append(Doubt("error_cells", finding, advice, advises=["missing"]))


def _check_widths(path: PathLike, layout: Layout) -> None:
    width = len(layout.names)
    last = max(layout.body)
    for line, row in layout.body.items():
        if len(row) >= width and not any(row[width:]):
            continue
        other = "the header" if layout.heading else "another"
        fault = f"line {line} has {len(row)} fields, but {other} has {width}"
        is_row = len(layout.body) > 1 and re.search(r"\w", row[0])
        if is_row and line == last and len(row) < width:
            raise cut_short(path, fault, "If it is whole, fill up or remove that line.")
        raise InputError(f"{path}, {fault}.")


def _holds_degrees(column: str) -> bool:
    return coordinate_name(column) in (*LATITUDES, *LONGITUDES)


def _is_error(cell: str) -> bool:
    return bool(ERROR_CELL.fullmatch(cell) or OVERFLOW.fullmatch(cell))


def _row_numbers(cells: pd.DataFrame) -> int:
    """How many of the first columns are the row numbers that pandas and R write."""
    names = list(cells.columns)
    count = 0
    while (
        count < len(names) - 2
        and re.fullmatch(r"|index|Unnamed: [\d.]+", names[count])
        and cells.iloc[:, count].str.fullmatch(r"\d+").all()
    ):
        count += 1
    if count == 0 or id_column(names):
        return count
    if any(coordinate_name(name) in (*LATITUDES, "x") for name in names):
        return 0  # In a table of stations, they are the only ids.
    counted = cells.iloc[0, 0] in ("0", "1") and cells.iloc[:, count].map(is_timelike).all()
    if counted or any(bare_name(name) in TIME_NAMES for name in names):
        return count
    return 0


def without_codes(values: np.ndarray, table: Table, *, expected: bool = False) -> np.ndarray:
    """Values along (time, series), with NaN for the named codes and for those that are certain.

    Doubts go to the table. Where codes such as -99.9 are `expected`, those raise none.
    """
    codes = table.dialect.missing
    values = np.where(codes.found_in(values), np.nan, values)
    if not codes.guess:
        return values
    suspected, certain = judge_codes(values)
    masked = certain.copy()
    if expected:
        masked[certain] = ~is_customary(values[certain])
    if masked.any():
        found, flag = _listed(values[masked])
        finding = (
            f"{table.path}: {_values(masked)} such as {found[0]} count as missing"
            f"{_stations(masked)}, since they lie far outside the rest of the record."
        )
        advice = (
            f"Confirm that with missing=[{', '.join(found)}] ({flag}), or pass missing=[] "
            "(--missing none) to take every number as it stands."
        )
        table.doubts.append(Doubt("missing_code_masked", finding, advice, advises=["missing"]))
    if (kept := suspected & ~certain).any():
        found, flag = _listed(values[kept])
        finding = (
            f"{table.path}: {_values(kept)} such as {found[0]}{_stations(kept)} look like a "
            "code for missing values, and lie outside the rest of the record. They were kept."
        )
        advice = (
            f"If they are codes, pass missing=[{', '.join(found)}] ({flag}). "
            "If they are real, pass missing=[] (--missing none)."
        )
        table.doubts.append(Doubt("suspected_missing_code", finding, advice, advises=["missing"]))
    return np.where(certain, np.nan, values)


def _listed(codes: np.ndarray) -> tuple[list[str], str]:
    """The distinct codes as text, and the command's flag that names them."""
    found = [f"{code:.10g}" for code in np.unique(codes)[:8]]
    return found, f"--missing={','.join(found)}"


def _stations(flagged: np.ndarray) -> str:
    total = flagged.shape[1]
    if total > 1:
        return f" at {flagged.any(axis=0).sum():,} of {total:,} stations"
    return ""


def _values(flagged: np.ndarray) -> str:
    if flagged.sum() > 1:
        return f"{flagged.sum():,} values"
    return "Values"
