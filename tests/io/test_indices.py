import numpy as np
import pytest
import xarray as xr
from samples import gev_series

import dxtreme as dx
from dxtreme.inference.results import estimate_of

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
@pytest.mark.filterwarnings("ignore:.*do not follow the fitted distribution")
def test_an_index_is_averaged_over_each_winter_in_any_calendar(data_dir, calendar):
    soi = dx.read_index(data_dir / "enso" / "soi.txt", column="standardized", name="soi")
    months = xr.date_range("1950", periods=600, freq="MS", calendar=calendar)
    winters = dx.block_maxima(gev_series(600).assign_coords(time=months), months=(12, 1, 2, 3))
    with pytest.raises(dx.InputError, match="missing for 1 blocks, starting 1950-12"):
        dx.fit_gev(winters, location="1 + soi", covariates=soi)
    fit = dx.fit_gev(winters[1:], location="1 + soi", covariates=soi)
    assert estimate_of(fit).parameters.table["soi"].iloc[0] == pytest.approx(
        soi["1951-12":"1952-03"].mean()
    )


def index_of(folder, text, **options):
    (folder / "index.txt").write_text(text)
    return dx.read_index(folder / "index.txt", **options)


@pytest.mark.parametrize(
    "text",
    [
        "year,gmst\n2000,0.39\n2001,0.53\n2003,0.62\n",
        "gmst;Year\n°C;\n0,39;2000\n0,53;2001\n0,62;2003\n",
        ",year,gmst\n0,2000.0,0.39\n1,2001.0,0.53\n2,2003.0,0.62\n",
        "date,gmst\n2000-12-31,0.39\n2001-12-31,0.53\n2003-12-31,0.62\n",
        "date,gmst\n2000-07-01,0.39\n2001-07-01,0.53\n2003-07-01,0.62\n",
        "time,gmst\n2000.5,0.39\n2001.5,0.53\n2003.5,0.62\n",
        "# Ta [Celsius], annual mean\n 2000 0.39\n 2001 0.53\n 2002 -999.9\n 2003 0.62\n",
        "2000,0.39\n2001,0.53\n2003,0.62\n",
        "Title\n-----\n\nYear Anomaly\n------\n2000 0.39\n2001 0.53\n2003 0.62\n",
    ],
)
def test_yearly_indices(tmp_path, text):
    index = index_of(tmp_path, text)
    np.testing.assert_array_equal(index, [0.39, 0.53, np.nan, 0.62])
    assert index.index.tolist() == [2000, 2001, 2002, 2003]


@pytest.mark.parametrize(
    "text",
    [
        "enso,month,year\n-0.79,12,2000\n0.35,1,2001\n",
        "year,month,enso\n2000.0,12.0,-0.79\n2001.0,1.0,0.35\n",
        "2000 12 -0.79\n2001 1 0.35\n2001 2 -99.99\n",
        "# KNMI\n2000.9167 -0.79\n2001.0000 0.35\n",
        "time,enso\n2000.958,-0.79\n2001.042,0.35\n",
    ],
)
def test_months_in_any_spelling(tmp_path, text):
    index = index_of(tmp_path, text)
    assert index.tolist() == [-0.79, 0.35]
    assert index.index.strftime("%Y-%m").tolist() == ["2000-12", "2001-01"]


GISTEMP = "Year,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec,J-D,D-N,DJF,MAM,JJA,SON"


def test_the_layouts_of_gistemp(tmp_path):
    rows = [[1880, *range(-6, 6), 0, "***", "***", -3, 0, 3], [1881, 7, 8, *["***"] * 16]]
    spaced = [" ".join(map(str, [*row, row[0]])) for row in rows]
    header = GISTEMP.replace(",", "  ") + " Year"
    text = ["GLOBAL Index in 0.01 degrees Celsius   base period: 1951-1980", "", "  AnnMean"]
    text += [header, spaced[0], "", header, spaced[1], header, ""]
    text += ["Divide by 100 to get changes in degrees Celsius (deg-C)."]
    commas = [",".join(f"{c / 100}" if c in range(-9, 9) else str(c) for c in row) for row in rows]
    for lines in (text, ["Land-Ocean: Global Means", GISTEMP, *commas]):
        index = index_of(tmp_path, "\n".join(lines))
        np.testing.assert_array_equal(index, np.array([*range(-6, 6), 7, 8]) / 100)
        assert index.index[-1].strftime("%Y-%m") == "1881-02"
        assert index_of(tmp_path, "\n".join(lines), column="MAM").to_dict() == {1880: -0.03}


def test_a_real_yearly_index_is_a_covariate_of_annual_maxima(data_dir):
    gmst = dx.read_index(data_dir / "gmst.dat")
    years, values = np.loadtxt(data_dir / "gmst.dat").T
    assert gmst.name == "gmst" and gmst.to_dict() == dict(zip(years, values, strict=True))
    maxima = gev_series(60).assign_coords(time=np.arange(1950, 2010))
    by_hand = xr.DataArray(values, {"time": years.astype(int)}, name="gmst").sel(time=maxima.time)
    fits = (dx.fit_gev(maxima, location="1 + gmst", covariates=c) for c in (gmst, by_hand))
    xr.testing.assert_equal(*(fit.params for fit in fits))
