"""Seeded property tests: a reader gives the clean result or a message, and nothing else."""

import contextlib
import datetime
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dxtreme as dx
from dxtreme.inference.formulas.design import Design
from dxtreme.inference.formulas.grammar import check_formula
from dxtreme.study.study_files import read_study

IDS = ["007", "A1", "0420"]
SPELLINGS = [
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%Y%m%d",
    "%d %b %Y",
    "%B %d, %Y",
    "%d-%b-%Y",
    "%Y-%m-%dT00:00Z",
]
EITHER = {"%d/%m/%Y": True, "%d.%m.%Y": True, "%m/%d/%Y": False, "%m-%d-%Y 12:00 AM": False}
styles = st.fixed_dictionaries(
    {
        "mark": st.sampled_from([",.", ";,", ";.", "\t.", "\t,"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le"]),
        "newline": st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
        "title": st.sampled_from(["", "Daily rain", "# exported, by hand"]),
        "case": st.sampled_from([str.lower, str.upper, str.title, " {} ".format]),
        "missing": st.sampled_from(["", "NA", "NaN", "-999"]),
    }
)
days = st.lists(
    st.dates(datetime.date(1850, 1, 1), datetime.date(2100, 1, 1)),
    min_size=1,
    max_size=5,
    unique=True,
)


@contextlib.contextmanager
def folder():
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.simplefilter("ignore", dx.DxtremeWarning)
        yield Path(name)


def save(path, rows, style):
    def spelled(cell):
        if isinstance(cell, float):
            return style["missing"] if np.isnan(cell) else f"{cell:.2f}".replace(".", decimal)
        return f'"{cell}"' if delimiter in cell else cell

    delimiter, decimal = style["mark"]
    lines = [style["title"], *(delimiter.join(map(spelled, row)) for row in rows), ""]
    path.write_bytes(style["newline"].join(lines).encode(style["encoding"]))
    return path


@pytest.mark.slow
@settings(max_examples=150)
@given(styles, days, st.sampled_from([*SPELLINGS, *EITHER]), st.booleans(), st.permutations(IDS))
def test_stations_are_read_right_or_refused_as_ambiguous(style, dates, spelling, long, order):
    values = np.random.default_rng(len(dates)).normal(0, 900, (len(dates), 3)).round(2)
    values[0, 1], case = np.nan, style["case"]
    stamps = [date.strftime(spelling) for date in dates]
    rows = [
        [case("date"), *IDS],
        *([stamp, *row] for stamp, row in zip(stamps, values, strict=True)),
    ]
    if long:
        cells = ([IDS[k], stamps[t], values[t, k]] for t, k in np.ndindex(values.shape))
        rows = [[case("station"), case("date"), case("rain")], *cells]
    places = [
        list(map(case, ["station", "x", "y"])),
        *([k, IDS.index(k) + 0.5, 1.0] for k in order),
    ]
    with folder() as here:
        files = save(here / "v.csv", rows, style), save(here / "s.csv", places, style)
        try:
            found = dx.read_stations(*files)
        except dx.InputError as error:
            assert "dayfirst" in str(error) and all(date.day <= 12 for date in dates)
            found = dx.read_stations(*files, dayfirst=EITHER[spelling])
    assert found.station.values.tolist() == IDS and found.x.values.tolist() == [0.5, 1.5, 2.5]
    assert list(found.indexes["time"].date) == sorted(dates)
    np.testing.assert_array_equal(found, values[np.argsort(dates)])


@given(styles, st.sampled_from(["%Y-%m", "%b %Y", "%m/%Y", "%Y%m", "15/%m/%Y", *SPELLINGS]))
def test_an_index_is_read_right(style, spelling):
    months, values = pd.date_range("1999-11", periods=4, freq="MS"), [0.25, -1.5, np.nan, 2.0]
    rows = [[style["case"]("date"), "SOI"], *zip(months.strftime(spelling), values, strict=True)]
    with folder() as here:
        found = dx.read_index(save(here / "i.csv", rows, style))
    assert list(found.index) == list(months)
    np.testing.assert_array_equal(found, values)


PIECES = [
    *',;\t"\n\n\n =[]{}.-',
    "date",
    "year",
    "month",
    "station",
    "x",
    "y",
    "2001",
    "03/04/2001",
]
PIECES += ["1", "1,5", "jan", "NA", "\0", "é", "data", "path", "true"]


@pytest.mark.slow
@settings(max_examples=300)
@given(st.lists(st.sampled_from(PIECES), max_size=30).map("".join))
def test_any_text_gives_a_result_or_a_message(text):
    with folder() as here:
        (here / "sites.csv").write_text("station,x,y\nx,0,0\ny,1,1\n1,2,2\n")
        for start in ("", "date,x\n", "station,year,x\n"):
            (path := here / "file").write_text(start + text)
            for read in (
                dx.read_index,
                read_study,
                lambda p: dx.read_stations(p, here / "sites.csv"),
            ):
                with contextlib.suppress(dx.InputError):
                    assert read(path) is not None


TOKENS = [*"+-*/:(),.[]'", "**", "year", "enso", "1", "2", "I(", "log(", "poly(", "lambda"]
TOKENS += ["__import__(", "open(", "os", "=", " ", "<", "if", "9e999", "center("]


@settings(max_examples=600)
@given(st.lists(st.sampled_from(TOKENS), min_size=1, max_size=7).map("".join))
def test_a_formula_is_refused_or_gives_finite_columns(formula):
    table = pd.DataFrame({"year": np.arange(1950.0, 1990), "enso": np.cos(np.arange(40.0))})
    with contextlib.suppress(dx.InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore", dx.DxtremeWarning)
        if check_formula(formula) <= set(table):
            assert not any(word in formula for word in ("import", "open", "lambda", "'"))
            assert np.isfinite(Design(formula, table).matrix(table)).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = " + "[" * 5000, "limit of 20"),
        ("a" + ".a" * 5000 + " = 1", "limit of 20"),
        ("#" * 2**19, "over the limit"),
        ('data.path = "C:\\Users\\rain.nc"', "single quotes"),
        ("[data]\npath = 'a'\nPath = 'b'", "twice"),
    ],
    ids=["lists", "keys", "size", "backslashes", "spellings"],
)
def test_faulty_study_files_are_refused_at_once(tmp_path, text, message):
    (tmp_path / "study.toml").write_text(text)
    with pytest.raises(dx.InputError, match=message):
        read_study(tmp_path / "study.toml")


def test_study_keys_take_any_letter_case_but_names_keep_theirs(tmp_path):
    text = "[ Data ]\nPATH = 'a.nc'\n[Output]\nPath = 'o'\n[Covariates.SOI]\nPath = 'i'\n"
    (tmp_path / "study.toml").write_text(text + "[MAXIMA]\nStart-Month = 7", "utf-16")
    study = read_study(tmp_path / "study.toml")
    assert study.maxima.start_month == 7 and study.covariates["SOI"].path == str(tmp_path / "i")
