"""Which year a value belongs to: stamps in mid-year, unnamed bounds, and labels of whole years."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dxtreme as dx
from dxtreme.data.covariates import covariate_table
from dxtreme.data.time.blocks import Blocks
from dxtreme.doubts import carried_by
from dxtreme.inference.results import estimate_of

YEARS = np.arange(1980, 2010)
INDEX_YEARS = np.arange(1975, 2015)
RESTLESS = pd.Series(np.random.default_rng(0).normal(size=40), INDEX_YEARS, name="c")
PEAKS = np.random.default_rng(1).gumbel(30, 2, len(YEARS))
MONTHS = pd.date_range("1975", "2014-12", freq="MS")
MONTHLY = pd.Series(np.random.default_rng(2).normal(size=len(MONTHS)), MONTHS, name="c")
MID_YEAR = ["06-01", "06-30", "06-30 12:00", "07-01", "07-02 12:00"]


def stamped(values, years, day, calendar="standard"):
    stamps = pd.to_datetime([f"{year}-{day}" for year in years])
    array = xr.DataArray(np.asarray(values), {"time": stamps}, name="c")
    return array.convert_calendar(calendar, align_on="date")


def matched(maxima, covariates):
    table = covariate_table(Blocks.of(maxima), covariates, ["c"])
    return table["c"].to_numpy(), carried_by(table)


def monthly_means(first_year, first_month, length):
    """The means of `MONTHLY` over one block a year, counted by position."""
    firsts = 12 * (first_year - 1975 + np.arange(len(YEARS))) + first_month - 1
    return [MONTHLY.iloc[first : first + length].mean() for first in firsts]


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
@pytest.mark.parametrize("day", MID_YEAR)
def test_maxima_stamped_in_mid_year_are_those_of_calendar_years(day, calendar):
    maxima = stamped(PEAKS, YEARS, day, calendar)
    means, (doubt,) = matched(maxima, MONTHLY)
    np.testing.assert_allclose(means, monthly_means(1980, 1, 12))
    assert doubt.code == "covariate_months"
    assert "1980-01 to 1980-12" in doubt.finding and "start_month=7" in doubt.advice


def test_the_exact_middle_of_each_year_falls_on_different_days():
    days = ["06-30 18:00" if year % 4 else "07-01" for year in YEARS]
    stamps = pd.to_datetime([f"{y}-{d}" for y, d in zip(YEARS, days, strict=True)], format="mixed")
    means, doubts = matched(xr.DataArray(PEAKS, {"time": stamps}), RESTLESS)
    np.testing.assert_array_equal(means, RESTLESS.loc[YEARS])
    assert [doubt.code for doubt in doubts] == ["covariate_months"]


@pytest.mark.parametrize("index_day", [*MID_YEAR, "01-01", "12-31", "03-15"])
@pytest.mark.parametrize("day", ["01-01", "06-30", "07-01"])
def test_each_year_gets_its_own_index_wherever_the_index_is_cut(day, index_day):
    maxima = stamped(PEAKS, YEARS, day)
    for years in (INDEX_YEARS, YEARS, INDEX_YEARS[5:], INDEX_YEARS[:-5]):
        index = stamped(RESTLESS.loc[years], years, index_day)
        np.testing.assert_array_equal(matched(maxima, index)[0], RESTLESS.loc[YEARS])


def test_an_index_that_lacks_a_block_is_refused_and_not_matched_anew():
    maxima = dx.block_maxima(stamped(PEAKS, YEARS, "10-01"), start_month=10)
    index = stamped(RESTLESS, INDEX_YEARS, "03-01")
    np.testing.assert_array_equal(matched(maxima, index)[0], RESTLESS.loc[YEARS + 1])
    with pytest.raises(dx.InputError, match="missing for 1 blocks, starting 2009-10"):
        matched(maxima, index.sel(time=slice("2009")))


@pytest.mark.parametrize(("day", "first_year"), [("07-01", 1980), ("06-30", 1979)])
def test_start_month_gives_years_from_july(day, first_year):
    maxima = dx.block_maxima(stamped(PEAKS, YEARS, day), start_month=7)
    means, doubts = matched(maxima, MONTHLY)
    np.testing.assert_allclose(means, monthly_means(first_year, 7, 12))
    assert not doubts
    # An index with the same stamps stands for the same blocks.
    values, doubts = matched(maxima, stamped(RESTLESS, INDEX_YEARS, day))
    np.testing.assert_array_equal(values, RESTLESS.loc[YEARS])
    assert not doubts


def test_a_slow_index_raises_no_doubt_about_stamps_in_mid_year():
    warming = pd.Series(0.02 * np.arange(40), INDEX_YEARS, name="c")
    assert not matched(stamped(PEAKS, YEARS, "07-01"), warming)[1]


def water_years(values, years, name, attrs, as_numbers=False):
    """October to September, stamped in July, which alone would mean the calendar year."""
    edges = [pd.to_datetime([f"{year + k}-10-01" for year in years]) for k in (-1, 0)]
    bounds = np.column_stack(edges)
    if as_numbers:
        bounds = (bounds - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
    dataset = stamped(values, years, "07-01").to_dataset()
    dataset["time"].attrs = attrs
    dataset["time"].encoding = {"units": "days since 1970-01-01"}
    return dataset.assign({name: (("time", "nb"), bounds)})


@pytest.mark.parametrize(
    ("name", "attrs", "as_numbers"),
    [
        ("time_bnds", {}, False),
        ("time_bnds", {}, True),
        ("time_bounds", {"bounds": "renamed"}, False),
        ("span", {"climatology": "span"}, True),
    ],
)
def test_bounds_count_whether_they_are_named_or_not(name, attrs, as_numbers, tmp_path):
    water_years(PEAKS, YEARS, name, attrs, as_numbers).to_netcdf(tmp_path / "peaks.nc")
    maxima = dx.open_dataset(tmp_path / "peaks.nc")["c"]
    means, doubts = matched(maxima, MONTHLY)
    np.testing.assert_allclose(means, monthly_means(1979, 10, 12))
    assert not doubts
    water_years(RESTLESS, INDEX_YEARS, name, attrs, as_numbers).to_netcdf(tmp_path / "index.nc")
    values, doubts = matched(maxima, xr.load_dataset(tmp_path / "index.nc"))
    np.testing.assert_array_equal(values, RESTLESS.loc[YEARS])
    assert not doubts


def test_unnamed_bounds_that_span_many_steps_are_ignored(tmp_path):
    dataset = water_years(PEAKS, YEARS, "climatology_bounds", {})
    dataset["climatology_bounds"][:, 1] = np.datetime64("2010-10-01")
    dataset.to_netcdf(tmp_path / "peaks.nc")
    assert "step_start" not in dx.open_dataset(tmp_path / "peaks.nc").coords


def test_paris_has_calendar_years_by_its_bounds_though_the_last_are_broken(data_dir):
    blocks = Blocks.of(dx.block_maxima(dx.open_dataset(data_dir / "era5_paris_tx3x.nc")["TX3x"]))
    np.testing.assert_array_equal(blocks.start, 12 * np.arange(1940, 2025))
    assert (blocks.length, blocks.guessed) == (12, "")


def test_a_fit_that_read_july_to_june_opens_with_the_same_maxima(tmp_path):
    maxima = stamped(PEAKS, YEARS, "07-01")
    fit = dx.fit_gev(dx.block_maxima(maxima, start_month=7), location="1 + c", covariates=MONTHLY)
    fit.save(tmp_path / "fit.zarr")
    loaded = dx.load(tmp_path / "fit.zarr", data=maxima)
    np.testing.assert_allclose(loaded.to_frechet(), fit.to_frechet())
    with pytest.raises(dx.InputError, match="is not the maxima"):
        dx.load(tmp_path / "fit.zarr", data=stamped(PEAKS, YEARS + 2, "07-01"))


def test_block_maxima_hands_on_its_guess_until_it_is_confirmed():
    maxima = stamped(PEAKS, YEARS, "07-01")
    passed = dx.block_maxima(maxima)
    assert passed.time.dt.month.values.tolist() == [1] * len(YEARS)
    assert [doubt.code for doubt in matched(passed, MONTHLY)[1]] == ["covariate_months"]
    for data in (maxima, passed):
        assert not matched(dx.block_maxima(data, start_month=1), MONTHLY)[1]


def test_decimal_years_in_mid_year_are_those_years():
    maxima = dx.block_maxima(xr.DataArray(PEAKS, {"time": YEARS + 0.5}))
    index = RESTLESS.set_axis(INDEX_YEARS + 0.4959)
    np.testing.assert_array_equal(matched(maxima, index)[0], RESTLESS.loc[YEARS])


@pytest.mark.parametrize(
    ("options", "block", "edge"),
    [
        ({"start_month": 10}, (1979, 10, 12), "ends"),
        ({"start_month": 7}, (1980, 7, 12), "starts"),
        ({"start_month": 4}, (1980, 4, 12), "starts"),
        ({"months": (12, 1, 2)}, (1979, 12, 3), "ends"),
        ({"months": (6, 7, 8)}, (1980, 6, 3), None),
        ({"start_month": 1}, (1980, 1, 12), None),
    ],
)
def test_a_whole_year_names_the_year_that_holds_most_of_its_block(options, block, edge):
    maxima = dx.block_maxima(xr.DataArray(PEAKS, {"time": YEARS}), **options)
    means, doubts = matched(maxima, MONTHLY)
    np.testing.assert_allclose(means, monthly_means(*block))
    assert len(doubts) == (edge is not None)
    assert all("start_month" in d.finding and f"block {edge}" in d.finding for d in doubts)
    # What is labelled by whole years goes by the label.
    np.testing.assert_array_equal(maxima.time, YEARS)
    np.testing.assert_array_equal(Blocks.of(maxima).table()["year"], YEARS)
    values, doubts = matched(maxima, RESTLESS)
    np.testing.assert_array_equal(values, RESTLESS.loc[YEARS])
    assert not doubts


@pytest.mark.filterwarnings("ignore:The maxima are labelled by whole years")
def test_water_years_keep_their_months_in_an_ensemble_and_in_a_store(tmp_path):
    labelled = xr.DataArray(np.c_[PEAKS, PEAKS[::-1]], {"time": YEARS, "member": [0, 1]})
    options = {"location": "1 + c", "covariates": MONTHLY, "members": "member"}
    fit = dx.fit_gev(dx.block_maxima(labelled, start_month=10), **options)
    dated = labelled.assign_coords(time=pd.to_datetime([f"{year - 1}-10-01" for year in YEARS]))
    xr.testing.assert_allclose(fit.params, dx.fit_gev(dated, **options).params)
    fit.save(tmp_path / "fit.zarr")
    loaded = dx.load(tmp_path / "fit.zarr", data=labelled)
    np.testing.assert_allclose(loaded.to_frechet(), fit.to_frechet())


@pytest.mark.slow
def test_a_study_says_how_it_read_the_stamps_and_resumes_an_older_reading(
    command, scheduler, tmp_path, monkeypatch
):
    stamped(PEAKS, YEARS, "07-01").to_netcdf(tmp_path / "peaks.nc")
    words = ["fit", tmp_path / "peaks.nc", "--output", tmp_path / "out.zarr"]
    words += ["--no-dependence", "--no-limits", "--scheduler", scheduler]
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr("dxtreme.data.time.spacing._in_mid_year", lambda *_: False)
        assert "1980-07 to 2010-06" in command(*words)[1]
    (tmp_path / "peaks.nc").touch()  # The values are then compared.
    code, printed, errors = command(*words)
    assert code == 0, errors
    assert "1980-07 to 2010-06" in printed and "mean 1980-01 to 2009-12" in errors
    _, printed, errors = command(*words, "--overwrite")
    assert "1980-01 to 2009-12\nStamps in mid-year were taken as calendar years" in printed
    assert "blocks_assumed" not in errors


def test_whole_years_drop_the_bounds_of_the_dates_that_they_replaced(data_dir):
    paris = dx.open_dataset(data_dir / "era5_paris_tx3x.nc")["TX3x"]
    relabelled = paris.assign_coords(time=paris.time.dt.year.values)
    assert "step_start" not in dx.block_maxima(relabelled).coords


@pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
def test_years_from_resample_keep_their_months_in_every_fit():
    months = pd.date_range("1980-07", "2010-06", freq="MS")
    values = np.random.default_rng(0).gumbel(size=(len(months), 2, 2))
    series = xr.DataArray(values, {"time": months, "y": [0.0, 1.0], "x": [0.0, 1.0]})
    maxima = series.resample(time="YE-JUN").max()
    fits = [
        dx.fit_gev(maxima.chunk(x=1)),
        dx.fit_gev(maxima, members="x"),
        dx.fit_maxstable(maxima, dx.BrownResnick(smooth=1), stderr=None).margins,
    ]
    for fit in fits:
        assert estimate_of(fit).blocks.start[0] == 12 * 1980 + 6
