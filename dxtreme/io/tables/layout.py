"""The usual names of columns, and which lines are preamble, header, units and rows."""

import csv
import itertools
import re
import statistics
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from dxtreme.errors import InputError
from dxtreme.io.tables.spellings import ERROR_CELL, MISSING_WORDS, is_date
from dxtreme.io.tables.text_files import cut_short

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
LATITUDES = ("lat", "latitude")
LONGITUDES = ("lon", "long", "longitude")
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
    if len(inner) < 30 and _UNITS.fullmatch(inner.lower()):
        return inner
    return None


def split_unit(name: str) -> tuple[str, str | None]:
    """The name and the unit of a header such as "Rain (mm)"."""
    match = _BRACKETED.fullmatch(name)
    if match and match[1] and as_unit(match[2]):
        return (match[1], match[2])
    return (name, None)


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


Rows = dict[int, list[str]]
_LOOK_AHEAD = 200


@dataclass(frozen=True)
class Layout:
    """The parts of a table. `heading` holds the rows of names, and is empty if there are none."""

    names: list[str]
    body: Rows
    heading: list[list[str]] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    preamble: str = ""
    delimiter: str = " "


def layout_of(text: str, path: str) -> Layout:
    """Find the delimiter and the header, passing over titles, comments, notes and empty rows."""
    lines = text.split("\n")
    if re.match(r"\W*Conventions\W+G\W+BADC-CSV", text):
        return _badc_layout(lines, path)
    return _layout(lines, path)


def layout_from(lines: list[str], header: int, path: str) -> Layout:
    """The table whose header is known to be `lines[header]`. All above it is its preamble."""
    layout = _layout([""] * header + lines[header:], path)
    return replace(layout, preamble="\n".join(lines[:header]))


def rows_of(lines: list[str], path: str) -> Rows:
    """The cells of every line that holds any, by line number."""
    delimiter = _delimiter(lines)
    return _rows(lines, "," if delimiter == " " else delimiter, path)


def _badc_layout(lines: list[str], path: str) -> Layout:
    """The Met Office's files, whose table lies between the lines "data" and "end data"."""
    words = [line.strip('",;\t ').lower() for line in lines]
    if "data" not in words or "end data" not in words:
        raise cut_short(path, "it lacks its last line, 'end data'")
    if words.count("data") > 1:
        raise InputError(f"{path} holds several tables. Join their rows under one header.")
    return layout_from(lines[: words.index("end data")], words.index("data") + 1, path)


def _layout(lines: list[str], path: str) -> Layout:
    delimiter = _delimiter(lines)
    rows = _rows(lines, delimiter, path)
    if any(map(_is_rdb_format, itertools.islice(rows.values(), 3))):
        return _rdb_layout(rows, path)
    first = _header_line(rows)
    if first is not None and _is_data(rows, first):
        rows = {line: row for line, row in rows.items() if line >= first}
        if not (header := _commented_header(lines, rows, first, delimiter, path)):
            _drop_notes(rows)
            preamble = "\n".join(lines[: first - 1])
            return replace(headless(rows), preamble=preamble, delimiter=delimiter)
        rows = header | rows
        first = min(header)
    block = [] if first is None else _header_block(rows, first)
    repeats = [rows[line] for line in block]
    body = {k: row for k, row in rows.items() if block and k > block[-1] and row not in repeats}
    _drop_notes(body)
    if first is None or not body:
        raise InputError(f"{path} holds no table with a header and at least two columns.")
    width = max(_width(rows[line]) for line in block)
    padded = {line: (rows[line] + [""] * width)[:width] for line in block}
    units = [line for line in block if line != first and _is_units(padded[line], padded[first])]
    heading = _spread([row for line, row in padded.items() if line not in units])
    listed = [as_unit(cell) or cell.strip("()[]") for cell in padded[units[0]]] if units else []
    # Under the ids of stations, "year, mm, mm" both names the time and gives the units.
    if not units and first != block[0] and _is_units(padded[first], padded[first]):
        listed = [as_unit(cell) or "" for cell in padded[first]]
    preamble = "\n".join(lines[: block[0] - 1])
    return Layout(_names(heading, path), body, heading, listed, preamble, delimiter)


def headless(body: Rows) -> Layout:
    """A table without a header, whose columns are numbered from 1."""
    return Layout([str(k + 1) for k in range(max(map(_width, body.values())))], body)


def is_comment(line: str) -> bool:
    """Whether a line starts with #, other than in a spreadsheet's error cell."""
    start = line.lstrip(' \t"')
    return start.startswith("#") and not ERROR_CELL.match(start)


def _delimiter(lines: list[str]) -> str:
    filled = (line for line in lines if line.strip() and not is_comment(line))
    sample = [re.sub(r'"[^"]*"', "", line) for line in itertools.islice(filled, _LOOK_AHEAD)]
    counts = {mark: sum(mark in line for line in sample) for mark in "\t;|,"}
    if max(counts.values()) < max(2, len(sample) / 10):
        if not any(mark in line for line in sample[-1:] for mark in counts):
            return " "
        return ","
    # Commas also stand in titles and numbers, so they must be clearly the most.
    return max(counts, key=lambda mark: counts[mark] * (0.6 if mark == "," else 1))


def _rows(lines: list[str], delimiter: str, path: str) -> Rows:
    """The trimmed cells of the lines that hold any, by line number."""
    kept = ("" if "#" in line and is_comment(line) else line for line in lines)
    kept = (line.strip() for line in kept) if delimiter == " " else kept
    reader = csv.reader((f"{line}\n" for line in kept), delimiter=delimiter, skipinitialspace=True)
    try:
        numbered = [(reader.line_num, [_trimmed(cell) for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}.") from None
    return {line: row for line, row in numbered if any(row)}


def _trimmed(cell: str) -> str:
    """Strip a cell of spaces, and of the ="..." by which spreadsheets keep leading zeros."""
    cell = cell.strip()
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell


def _width(row: list[str]) -> int:
    return max((k for k, cell in enumerate(row, 1) if cell), default=0)


def _is_dated_numbers(row: list[str]) -> bool:
    return is_timelike(row[0]) and all(is_numeric(c) or c.lower() in MISSING_WORDS for c in row[1:])


def _is_data(rows: Rows, line: int) -> bool:
    """Whether the row that stands where a header would is the first row of values."""
    row = rows[line]
    if _is_dated_numbers(row):
        return True
    later = itertools.islice((other for other in rows if other > line), 2)
    below = [rows[other] for other in later]
    if not below:
        return False
    # Ids in a header may be numbers, but have no decimals and stand beside no year.
    decimals = any(re.fullmatch(r"-?\d*[.,]\d+([eE][-+]?\d+)?", cell) for cell in row[1:])
    dated = is_timelike(row[0]) and any(map(is_numeric, row[1:]))
    if is_numeric(row[0]) and is_numeric(below[0][0]) and (decimals or dated):
        return True
    if any(is_key(cell) for cell in row if len(cell) > 1):
        return False
    if not re.search(r"\d", row[0]) and is_timelike(below[0][0]):
        return False
    # Beside ids, flags or codes, a row of values shows in a time that its column goes on with.
    return any(map(_are_times, zip(row, *below, strict=False)))


def _are_times(cells: tuple[str, ...]) -> bool:
    """Whether the cells of a column are dates, or years that follow each other."""
    if all(map(is_date, cells)):
        return True
    if not all(re.fullmatch(r"(\d{3}|[012]\d{3})([.,]\d+)?", cell) for cell in cells):
        return False
    # Under a header of years, values may well have four digits. They hardly go on from that year.
    years = [float(cell.replace(",", ".")) for cell in cells]
    return all(abs(after - before) <= 1 for before, after in itertools.pairwise(years))


def _drop_notes(body: Rows) -> None:
    while body and _is_note(next(reversed(body.values()))):
        body.popitem()


def _is_note(row: list[str]) -> bool:
    """Whether a row is one cell of words, as a source under a table is."""
    return _width(row) == 1 and re.match(r"\W*[^\W\d]+:? \W*[^\W\d]|[^\W\d]+: ", row[0]) is not None


def _time_position(row: list[str]) -> int | None:
    return next((k for k, cell in enumerate(row) if bare_name(cell) in TIME_NAMES), None)


def _header_line(rows: Rows) -> int | None:
    """The line of the header: the first full row with usual names, or else the best guess.

    Rows that are narrower than most are taken for titles.
    """
    widths = {line: _width(row) for line, row in itertools.islice(rows.items(), _LOOK_AHEAD)}
    usual = max(2, statistics.median_high(widths.values())) if widths else 2
    wide = [line for line, width in widths.items() if width >= usual]
    weak = []
    for line in wide:
        row = rows[line]
        keys = sum(is_key(cell) for cell in row if cell and not cell[0].isdigit())
        if keys > 1 or (_time_position(row) is not None and not is_timelike(row[1])):
            return line
        if _time_position(row) is not None or id_column(row[:1]):
            weak.append(line)
        if _is_dated_numbers(row):
            break
    return next(iter(weak or wide), None)


def _commented_header(lines: list[str], rows: Rows, first: int, delimiter: str, path: str) -> Rows:
    """The comment just above the first row of data, if it names the columns."""
    line = next((k for k in range(first - 1, 0, -1) if lines[k - 1].strip("# \t")), None)
    if line is None or not is_comment(lines[line - 1]):
        return {}
    row = _rows([lines[line - 1].lstrip("# \t")], delimiter, path).get(1, [])
    if len(row) == len(rows[first]) and _time_position(row) is not None:
        return {line: row}
    return {}


def _header_block(rows: Rows, first: int) -> list[int]:
    """The header's line, with the lines of further names or units above and below it."""
    block = [first]
    while (above := rows.get(block[0] - 1)) and _heads(above, rows[first]):
        block.insert(0, block[0] - 1)
    later = list(itertools.islice((line for line in rows if line > first), 12))
    for k, line in enumerate(later[:-1]):
        below = [rows[other] for other in later[k + 1 :]]
        if not _continues(rows[line], [rows[other] for other in block], below):
            break
        block.append(line)
    return block


def _heads(row: list[str], header: list[str]) -> bool:
    """Whether a row just above the header says more about the same columns."""
    labelled = (
        not row[0] or (is_key(row[0]) and _time_position(row) is None) or row[0].lower() == "name"
    )
    return len(row) == len(header) and _width(row) > 1 and labelled


def _continues(row: list[str], heading: list[list[str]], below: list[list[str]]) -> bool:
    """Whether a row under the header still belongs to it, and is not the first row of data."""
    positions = [k for k in map(_time_position, [*heading, row]) if k is not None]
    of_sites = any(coordinate_name(cell) in (*LATITUDES, "x") for r in heading for cell in r[1:])
    if not positions and not of_sites and not row[0] and is_timelike(below[-1][0]):
        positions = [0]
    if positions and not of_sites and positions[0] < len(row):
        stamp = row[positions[0]]
        decimals = any(re.fullmatch(r"-?\d*[.,]\d+", cell) for cell in row)
        if not re.search(r"\d", stamp) and not ERROR_CELL.match(stamp):
            return is_key(stamp) or not decimals
    if any(map(is_numeric, row)) or any(map(is_timelike, row)):
        return False
    numeric = {k for other in below for k, cell in enumerate(other) if is_numeric(cell)}
    words = [cell for k, cell in enumerate(row) if k and k in numeric]
    return any(cell.lower() not in MISSING_WORDS and not ERROR_CELL.match(cell) for cell in words)


def _is_units(row: list[str], header: list[str]) -> bool:
    """Whether a row gives units, and not names, for the columns of values."""
    cells = [
        cell
        for k, (cell, name) in enumerate(zip(row, header, strict=True))
        if k and cell.lower() not in MISSING_WORDS and bare_name(name) not in TIME_NAMES
    ]
    known = [cell for cell in cells if as_unit(cell) or cell[0] in "(["]
    named = len(set(header[1:])) == len(header) - 1 and all(header[1:])
    if not named:  # Then "A" and "C" tell the columns apart, and are no amperes or degrees.
        return bool(cells) and len(known) == len(cells) and len(set(cells)) < len(cells)
    return bare_name(row[0]) in ("unit", "units") or len(known) > len(cells) / 2


def _spread(heading: list[list[str]]) -> list[list[str]]:
    """Repeat a name over the empty cells after it, which a merged cell leaves in an upper row."""
    named = [k for k, row in enumerate(heading) if _width(row) > 1]
    for row in heading[: named[-1]] if named else []:
        for k in range(1, len(row)):
            row[k] = row[k] or ("" if is_key(row[k - 1]) or k == 1 else row[k - 1])
    return heading


def _names(heading: list[list[str]], path: str) -> list[str]:
    """One name for each column: a usual one if it has any, or else all that stands above it."""
    names = []
    for column in zip(*heading, strict=True):
        parts = list(dict.fromkeys(filter(None, column)))
        usual = [p for p in parts if bare_name(p) in TIME_NAMES] or list(filter(is_key, parts))
        names.append(usual[0] if usual else " ".join(parts))
    names = _with_own_flags(names)
    repeated = [name for name, count in Counter(names).items() if name and count > 1]
    if repeated:
        raise InputError(f"{path} has more than one column named '{repeated[0]}'.")
    return names


def _with_own_flags(names: list[str]) -> list[str]:
    """Tell apart flags and units that NOAA repeats after each column of values."""
    counts = Counter(names)
    owner = ""
    distinct = []
    for name in names:
        if counts[name] > 1 and (is_flag(name) or name.lower() == "units"):
            distinct.append(f"{owner} {name}")
        else:
            owner = name
            distinct.append(name)
    return distinct


def _is_rdb_format(row: list[str]) -> bool:
    return len(row) > 1 and all(re.fullmatch(r"\d+[sdn]", cell) for cell in row[: _width(row)])


def _rdb_layout(rows: Rows, path: str) -> Layout:
    """The RDB files of the USGS. Each site may have its own header, and rows may end early."""
    headers = {a for a, b in itertools.pairwise(rows) if _is_rdb_format(rows[b])}
    records = {}
    names: list[str] = []
    for line, row in rows.items():
        if line in headers:
            # The number of the time series, in front, differs from site to site.
            short = [re.sub(r"^\d+_(?=\d{5})", "", name) for name in row[: _width(row)]]
            shared = len(headers) > 1 and len(set(short)) == len(short)
            names = _names([short if shared else row[: _width(row)]], path)
        elif names and not _is_rdb_format(row):
            if _width(row) > len(names):
                raise InputError(f"{path}, line {line} has more fields than its header.")
            records[line] = dict(itertools.zip_longest(names, row[: len(names)], fillvalue=""))
    if not records:
        raise InputError(f"{path} has a header, but no rows.")
    names = list(dict.fromkeys(name for record in records.values() for name in record))
    body = {line: [record.get(name, "") for name in names] for line, record in records.items()}
    return Layout(names, body, [names])
