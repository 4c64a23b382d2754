"""What a time axis means: its types of label, its bounds, its blocks and their covariates."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import nothing_computed

import dxtreme as dx
from dxtreme.data.covariates import covariate_table
from dxtreme.data.daily import Daily
from dxtreme.data.time.blocks import Blocks
from dxtreme.doubts import carried_by

DAYS = pd.date_range("1980", "2019-12-31", name="time")
RAIN = pd.Series(np.random.default_rng(0).gamma(0.5, 8, len(DAYS)).round(), DAYS, name="rain")
MONTHS = pd.date_range("1975", "2025", freq="MS")
COUNTER = pd.Series(np.arange(len(MONTHS), dtype=float), MONTHS, name="x")


def codes(thing):
    return [doubt.code for doubt in getattr(thing, "doubts", None) or carried_by(thing)]


@pytest.mark.parametrize(
    "change",
    [
        lambda s: s.astype("Float64"),
        lambda s: s.astype("Int64"),
        lambda s: s.tz_localize("UTC"),
        lambda s: s.tz_localize("Australia/Sydney"),
        lambda s: s.to_period("D"),
        lambda s: s.set_axis(DAYS.date),
        lambda s: s.set_axis(DAYS.strftime("%Y-%m-%d")),
        lambda s: s.set_axis(DAYS.strftime("%Y%m%d").astype(int)),
        lambda s: s.set_axis(DAYS.strftime("%Y%j").astype(int)),
    ],
)
def test_the_types_of_pandas_give_the_same_maxima(change):
    data = change(RAIN).rename_axis("time").to_xarray()
    np.testing.assert_array_equal(dx.block_maxima(data), RAIN.groupby(DAYS.year).max())
    assert Daily.of(data, (6, 7, 8)).days_per_year == 92


def test_a_missing_nullable_value_is_missing():
    series = RAIN.astype("Int64").mask(DAYS.year == 1990)
    assert dx.block_maxima(series.to_xarray()).isnull().values.nonzero()[0].tolist() == [10]


def test_hourly_values_stay_even_through_summer_time():
    hours = pd.date_range(
        "2001", "2004", freq="h", tz="Europe/Paris", inclusive="left", name="time"
    )
    series = pd.Series(np.random.default_rng(0).normal(size=len(hours)), hours)
    found = dx.block_maxima(series.to_xarray(), min_coverage=1)
    np.testing.assert_array_equal(found, series.groupby(hours.year).max())


def test_day_counts_are_not_years():
    counted = xr.DataArray(RAIN.values, dims="time")
    with pytest.warns(dx.DxtremeWarning, match="14,610 values were taken as the maxima"):
        dx.block_maxima(counted)
    with pytest.raises(dx.InputError, match="dates or whole years"):
        dx.block_maxima(counted.assign_coords(time=("time", np.arange(14610), {"units": "days"})))
    assert dx.block_maxima(counted.rename(time="year")).size == 14610
    assert dx.fit_gev(xr.DataArray(np.random.default_rng(0).gumbel(size=80), dims="time")).n == 80


def test_the_advice_on_a_stacked_ensemble_fits_every_member():
    rng, years = np.random.default_rng(0), pd.date_range("1990", periods=30, freq="YS")
    members = [xr.DataArray(rng.gumbel(30, 8, 30), {"time": years}) for _ in range(10)]
    with pytest.raises(dx.InputError, match=r"concat\(members, 'member'\).*members='member'"):
        dx.fit_gev(xr.concat(members, "time"))
    pooled = dx.fit_gev(xr.concat(members, "member"), members="member")
    plain = dx.fit_gev(xr.DataArray(np.ravel(members), dims="time"))
    assert float(pooled.params["shape"]) == pytest.approx(float(plain.params["shape"]), abs=1e-4)


@pytest.mark.parametrize("freq", ["MS", "D"])
def test_bounds_put_a_value_stamped_at_its_end_into_its_own_year(freq, tmp_path):
    edges = pd.date_range("1980", "1990", freq=freq)
    values = np.arange(len(edges) - 1.0)
    xr.Dataset(
        {"rain": ("time", values), "bnds": (("time", "nb"), np.c_[edges[:-1], edges[1:]])},
        {"time": ("time", edges[1:], {"bounds": "bnds"})},
    ).to_netcdf(path := tmp_path / "a.nc", encoding={"time": {"units": "days since 1980-01-01"}})
    with pytest.warns(dx.DxtremeWarning, match="bnds.*dxtreme.open_dataset"):
        dx.block_maxima(xr.load_dataset(path)["rain"])
    expected = pd.Series(values).groupby(edges[:-1].year).max()
    np.testing.assert_array_equal(dx.block_maxima(dx.open_dataset(path)["rain"]), expected)


@pytest.mark.parametrize(
    ("rule", "options"),
    [
        ("YS-JUL", {"start_month": 7}),
        ("YE-JUN", {"start_month": 7}),
        ("YE", {}),
        ("QS-DEC", {"block": "season"}),
        ("QE-NOV", {"block": "season"}),
        ("ME", {"block": "month"}),
    ],
)
def test_maxima_from_resample_get_the_covariate_of_their_own_months(rule, options):
    theirs = RAIN.to_xarray().resample(time=rule).max()
    ours = dx.block_maxima(RAIN.to_xarray(), **options, min_coverage=0)
    tables = [covariate_table(Blocks.of(m), COUNTER, ["x"]) for m in (theirs, ours)]
    pd.testing.assert_frame_equal(*tables)
    np.testing.assert_allclose(tables[0].x, COUNTER.resample(rule).mean()[theirs.time.values])
    # Files of calendar years are stamped on 1 July too.
    assert codes(tables[0]) == (["covariate_months"] if rule == "YS-JUL" else [])


def test_passing_july_years_through_keeps_their_months():
    theirs = RAIN["1980-07":"2019-06"].to_xarray().resample(time="YE-JUN").max()
    xr.testing.assert_equal(
        dx.block_maxima(theirs), dx.block_maxima(RAIN.to_xarray(), start_month=7)
    )


def test_one_value_a_summer_is_in_doubt_until_its_months_are_named():
    summers = RAIN.to_xarray().resample(time="QS-DEC").max()[2::4]
    assert codes(covariate_table(Blocks.of(summers), COUNTER, ["x"])) == ["covariate_months"]
    named = covariate_table(Blocks.of(dx.block_maxima(summers, months=(6, 7, 8))), COUNTER, ["x"])
    np.testing.assert_array_equal(named.x, COUNTER["1980":"2019"][6::12])
    assert not carried_by(named)


@pytest.mark.filterwarnings("ignore:The values are 5 years apart")
def test_blocks_of_five_years_give_periods_in_years():
    years = xr.date_range("0001", periods=5000, freq="YS", calendar="noleap", use_cftime=True)
    annual = np.random.default_rng(0).gumbel(size=5000)
    maxima = xr.DataArray(annual.reshape(-1, 5).max(axis=1), {"time": years[::5]})
    for data in (maxima, dx.block_maxima(maxima)):
        fit = dx.fit_gev(data, shape=0)
        assert float(fit.return_level(100)) == pytest.approx(-np.log(-np.log(0.99)), abs=0.2)
        assert codes(fit) == ["blocks_assumed"]
    single = dx.fit_gev(dx.block_maxima(maxima, start_month=1), shape=0)
    assert float(single.return_level(100)) == pytest.approx(4.6 + np.log(5), abs=0.3)


@pytest.mark.parametrize(("first", "spread"), [("04-01", 91), ("01-01", 365), ("10-01", 365)])
def test_peaks_dated_by_their_event_are_annual_maxima(first, spread):
    rng, years = np.random.default_rng(1), np.arange(1960, 2020)
    dates = pd.to_datetime([f"{year}-{first}" for year in years])
    peaks = xr.DataArray(
        rng.gumbel(1000, 300, 60),
        {"time": dates + pd.to_timedelta(rng.integers(0, spread, 60), "D")},
    )
    right = dx.fit_gev(peaks.assign_coords(time=years), location="1 + year")
    blocked = dx.block_maxima(peaks, start_month=10 if first == "10-01" else 1)
    for data in (peaks, blocked, dx.block_maxima(peaks)):
        xr.testing.assert_allclose(dx.fit_gev(data, location="1 + year").params, right.params)
    if first == "10-01":
        with pytest.raises(dx.InputError, match="would hold two"):
            dx.block_maxima(peaks, start_month=1)


def test_a_yearly_covariate_means_the_same_under_every_label():
    blocks, years = Blocks.of(dx.block_maxima(RAIN.to_xarray(), start_month=10)), range(1979, 2021)

    restless = np.random.default_rng(0).normal(size=len(years))

    def table(labels, values=restless):
        return covariate_table(blocks, pd.Series(values, labels, name="c"), ["c"])

    assert not codes(table(years, years))  # Either year serves for an index that changes slowly.

    dated = [pd.to_datetime([f"{y}-{day}" for y in years]) for day in ("01-01", "12-31", "10-01")]
    for labels in (years, *dated, dated[0].to_period("Y")):
        assert table(labels).c.tolist() == restless[1:-2].tolist()
        assert codes(table(labels)) == ([] if labels is dated[2] else ["covariate_year"])
    with pytest.warns(dx.DxtremeWarning, match="1980-10 to 1981-09 got that of 1980"):
        maxima = dx.block_maxima(RAIN.to_xarray() + np.sin(np.arange(14610)), start_month=10)
        dx.fit_gev(maxima, location="1 + c", covariates=pd.Series(restless, years, name="c"))


def test_a_threshold_fit_says_that_it_averaged_daily_wind_but_not_enso(data_dir):
    rng = np.random.default_rng(3)
    wind = pd.Series(rng.normal(size=len(DAYS)), DAYS, name="x")
    surge = xr.DataArray(rng.exponential(size=len(DAYS)), {"time": DAYS})
    with pytest.warns(dx.DxtremeWarning, match="averaged over each block"):
        fit = dx.fit_gpd(surge, quantile=0.95, scale="1 + x", covariates=wind)
    assert codes(fit) == ["covariate_averaged"]
    soi = dx.read_index(data_dir / "enso/soi.txt", column="standardized", name="x")
    with nothing_computed():
        dx.fit_gpd(surge.chunk(), quantile=0.95, scale="1 + x", covariates=soi)
