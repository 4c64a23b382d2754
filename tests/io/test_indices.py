import numpy as np
import pytest
import xarray as xr
from samples import gev_series

import dxtreme as dx

NINO = "ersst5.nino.mth.91-20.ascii"


@pytest.mark.parametrize(
    ("file", "column", "first", "last"),
    [
        (NINO, "NINO3.4 ANOM", ("1950-01", -1.99), ("2021-09", -0.5)),
        (NINO, "nino3", ("1950-01", 23.56), ("2021-09", 24.5)),
        ("soi.txt", "anomaly", ("1951-01", 2.5), ("2025-01", 0.3)),
        ("soi.txt", "standardized", ("1951-01", 1.5), ("2025-01", 0.2)),
        ("oni.ascii.txt", "ANOM", ("1950-01", -1.53), ("2024-12", -0.53)),
        ("nina34.data", None, ("1950-01", 24.55), ("2026-05", 28.75)),
    ],
)
def test_noaa_layouts(data_dir, file, column, first, last):
    index = dx.read_index(data_dir / "enso" / file, column=column)
    ends = [(index.index[k].strftime("%Y-%m"), index.iloc[k]) for k in (0, -1)]
    assert ends == [first, last] and index.notna().all() and index.name.isidentifier()


@pytest.mark.parametrize(
    ("file", "column", "listed"),
    [(NINO, None, "NINO3.4 ANOM"), (NINO, "ANOM", "NINO4 ANOM"), ("soi.txt", None, "STANDARDIZED")],
)
def test_several_series_are_listed(data_dir, file, column, listed):
    with pytest.raises(dx.InputError, match=listed):
        dx.read_index(data_dir / "enso" / file, column=column)


@pytest.mark.parametrize(
    "text",
    [
        "date,enso\n2001-01-15,1.5\n2001-02-15,-999\n2001-03-15,-0.25\n",
        "My index\n\nYear;Month;ENSO\n2001;Mar;-0,25\n2001;January;1,5\n",
        "time\tenso\n200101\t1.5\n200103\t-0.25\n",
        "year,jan,feb,mar,apr,may,jun,jul,aug,sep,oct,nov,dec,annual\n2001,1.5,NA,-0.25,,,,,,,,,,9\n",
        "date enso\n2001-01 1.5\n2001-03 -0.25\n",
    ],
)
def test_plain_tables(tmp_path, text):
    (tmp_path / "enso.csv").write_text(text)
    index = dx.read_index(tmp_path / "enso.csv")
    np.testing.assert_array_equal(index, [1.5, np.nan, -0.25])
    assert index.name == "enso" and str(index.index[0].date()) == "2001-01-01"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,x\n2001-01-01,1\n2001-01-02,2\n", "line 3 repeats a month"),
        ("date,x\n03/04/2001,1\n", "dayfirst"),
        ("date,x\n2001.5,1\n", "is not a date"),
        ("year,x\n2001,1\n2001,2\n", "line 3 repeats a year"),
        ("YR MON X\n2001 13 1\n", "not a month"),
        ("YR MON X\n2001 1\n", "line 2 has 2 fields"),
        ("nothing here\n", "holds no index"),
    ],
)
def test_faulty_tables_are_named(tmp_path, text, message):
    (tmp_path / "x.txt").write_text(text)
    with pytest.raises(dx.InputError, match=message):
        dx.read_index(tmp_path / "x.txt")


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
def test_an_index_is_averaged_over_each_winter_in_any_calendar(data_dir, calendar):
    soi = dx.read_index(data_dir / "enso" / "soi.txt", column="standardized", name="soi")
    months = xr.date_range("1950", periods=600, freq="MS", calendar=calendar)
    winters = dx.block_maxima(gev_series(600).assign_coords(time=months), months=(12, 1, 2, 3))
    with pytest.raises(dx.InputError, match="missing for 1 blocks, starting 1950-12"):
        dx.fit_gev(winters, location="1 + soi", covariates=soi)
    fit = dx.fit_gev(winters[1:], location="1 + soi", covariates=soi)
    assert fit._parameters.table["soi"].iloc[0] == pytest.approx(soi["1951-12":"1952-03"].mean())
