"""The tables of an index file whose columns are set apart by spaces."""

import calendar
import re

from dxtreme.errors import InputError
from dxtreme.io.tables.dates import MONTHS
from dxtreme.io.tables.headers import is_numeric, is_timelike
from dxtreme.io.tables.layout import Layout, Rows, headless

YEAR_NAMES = ("year", "yr", "yyyy")
MONTH_NAMES = ("month", "mon", "mo", "mm", "seas", "season")
TWELVE_MONTHS = [name.lower() for name in calendar.month_name[1:]]
#: The number of each month. A season of three initials stands for its middle month.
MONTH_NUMBERS = MONTHS | {"djfmamjjasondj"[k : k + 3]: k + 1 for k in range(12)}


def spaced_tables(lines: list[str], path: str) -> list[tuple[str, Layout]]:
    """Each table of a file under its title."""
    # A code such as -999.9 fills its column, and runs into the one before.
    split = (re.sub(r"(?<=\d)(?=-\d*\.\d|\*)", " ", line).split() for line in lines)
    rows = {line: row for line, row in enumerate(split, 1) if row and not row[0].startswith("#")}
    first, second = [*rows.values(), [], []][:2]
    if re.fullmatch(r"\d{4} \d{4}", " ".join(first)) and len(second) != 2:
        return [("", _psl_table(rows, path))]
    tables = _titled_tables(rows)
    dated = {k: row for k, row in rows.items() if is_timelike(row[0])}
    body = {k: row for k, row in dated.items() if row[1:] and _is_value(row[1])}
    return tables or ([("", headless(body))] if body else [])


def _is_value(cell: str) -> bool:
    return is_numeric(cell) or cell.lower() in ("na", "nan") or set(cell) == {"*"}


def _titled_tables(rows: Rows) -> list[tuple[str, Layout]]:
    tables: list[tuple[str, Layout]] = []
    title = ""
    for line, row in rows.items():
        if len(row) > 1 and row[0].lower() in (*YEAR_NAMES, *MONTH_NAMES, "date", "time"):
            names = _distinct(row)
            # GISTEMP repeats its header every twenty years, with no title between.
            if title or not tables or tables[-1][1].names != names:
                tables.append((title, Layout(names, {}, [names])))
            title = ""
        elif tables and (row[0][0].isdigit() or row[0].lower() in MONTH_NUMBERS):
            tables[-1][1].body[line] = row
        else:
            title = " ".join(row)
    return [(title, layout) for title, layout in tables if layout.body]


def _psl_table(rows: Rows, path: str) -> Layout:
    """The first and last year, a row for each year, the code for missing values, and then text."""
    (_, years), *rest = rows.items()
    count = int(years[1]) - int(years[0]) + 1
    if len(rest) <= count or len(rest[count][1]) != 1:
        raise InputError(f"{path} announces {count} years, but no missing-value code follows them.")
    code = rest[count][1][0]
    body = {line: ["" if _same(c, code) else c for c in row] for line, row in rest[:count]}
    names = ["year", *TWELVE_MONTHS]
    return Layout(names, body, [names])


def _same(cell: str, code: str) -> bool:
    try:
        return float(cell) == float(code)
    except ValueError:
        return False


def _distinct(header: list[str]) -> list[str]:
    """A name that repeats, such as ANOM, belongs to the column before it."""
    return [
        f"{header[k - 1]} {n}" if k and header.count(n) > 1 else n for k, n in enumerate(header)
    ]
