"""An attribution names its event, and takes it by a year or by a date."""

import datetime

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import nothing_computed, raised

import dxtreme as dx
from dxtreme.climate.sentences import finding

CLIMATES = {"factual": {"year": 2021}, "counterfactual": {"year": 1990}}
DAYS = pd.date_range("1980", "2022-12-31")
#: Simulated nights at three sites. The coldest of the record is 15 February 2021 at all of them.
NIGHTS = xr.DataArray(
    np.random.default_rng(3).normal(0, 3, (len(DAYS), 3)).round(1),
    {"time": DAYS, "site": list("abc")},
    name="tmin",
    attrs={"units": "degC"},
)
NIGHTS.loc["2021-02-15"] = [-13, -14, -15]
WINTERS = dx.block_maxima(NIGHTS, months=(12, 1, 2), minima=True)


def cold_fit(minima):
    return dx.fit_gev(minima, location="1 + year", shape=0, minima=True)


@pytest.mark.parametrize(
    "date",
    [
        "2021-02-15",
        "2021-02",
        "2020-12-01T06:00",
        datetime.date(2021, 1, 5),
        np.datetime64("2021-02-15"),
        cftime.Datetime360Day(2021, 2, 30),
    ],
)
def test_a_date_takes_the_block_that_holds_it(date):
    found = dx.attribute(cold_fit(WINTERS.sel(site="a")), **CLIMATES, date=date)
    assert found["level"] == -13
    assert found.attrs["event_months"] == "2020-12 to 2021-02"
    assert "the minimum of December 2020 to February 2021: -13 °C." in finding(found)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"date": "2021-07-01"}, "No block holds 2021-07-01"),
        ({"date": "15/02/2021"}, "year-first date"),
        ({"date": "2021-13"}, "year-first date"),
        ({"date": "2021-02", "year": 2020}, "one of level="),
        ({"year": 2022}, "last block, 2021-12 to 2022-02, give the month or day"),
    ],
)
def test_a_date_that_names_no_block_is_refused(arguments, words):
    with pytest.raises(dx.InputError, match=words):
        dx.attribute(cold_fit(WINTERS), **CLIMATES, **arguments)


def test_a_bare_year_warns_if_its_other_winter_is_more_extreme():
    fit = cold_fit(WINTERS.sel(site="a"))
    with pytest.warns(dx.DxtremeWarning, match="2020-12 to 2021-02 also .* with -13 against"):
        found = dx.attribute(fit, **CLIMATES, year=2021)
    assert found["level"] == NIGHTS.sel(site="a", time=slice("2021-12", "2022-02")).min()
    assert found.attrs["event_months"] == "2021-12 to 2022-02"
    assert not raised(dx.attribute, fit, **CLIMATES, year=2020)


def test_a_map_warns_only_if_most_sites_do_and_stays_lazy():
    with nothing_computed():
        lazy = dx.attribute(
            cold_fit(WINTERS.copy(data=WINTERS.chunk().data)), **CLIMATES, year=2021
        )
    assert raised(lazy.compute) == ["other_event"]
    milder = WINTERS.copy()
    milder.loc["2020-12-01", ["a", "b"]] = -3
    assert not raised(dx.attribute, cold_fit(milder), **CLIMATES, year=2021)


def test_a_date_selects_the_season_of_a_fit_by_season():
    fit = cold_fit(dx.block_maxima(NIGHTS.sel(site="b"), "season", minima=True))
    found = dx.attribute(fit, **CLIMATES, date="2021-02-15")
    assert (found["level"].item(), found["season"].item()) == (-14, "DJF")
    assert raised(dx.attribute, fit, **CLIMATES, year=2021) == ["other_event"]


def test_peaks_that_are_dated_by_their_event_give_its_day():
    nights = NIGHTS.sel(site="a", time=slice("1980-10", "2022-09")).to_series()
    dates = nights.groupby(nights.index.to_period("Y-SEP")).idxmin()
    peaks = nights[dates].to_xarray()
    for minima in (peaks, dx.block_maxima(peaks, start_month=10, minima=True)):
        found = dx.attribute(cold_fit(minima), **CLIMATES, date="2021-02")
        assert "October 2020 to September 2021: -13 on 15 February 2021." in finding(found)
        assert raised(dx.attribute, cold_fit(minima), **CLIMATES, date="2020-11-20") == [
            "other_event"
        ]


def test_a_whole_year_names_the_block_that_it_labels():
    years = WINTERS.sel(site="a", drop=True).drop_vars("block_end")
    years = years.assign_coords(time=years.time.dt.year.values + 1)
    fit = cold_fit(dx.block_maxima(years, months=(12, 1, 2), minima=True))
    found = dx.attribute(fit, **CLIMATES, year=2021)
    assert (found["level"].item(), found.attrs["event_months"]) == (-13, "2020-12 to 2021-02")


@pytest.fixture
def cold_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    NIGHTS.to_netcdf("cold.nc")
    years = np.arange(1980, 2023)
    pd.Series(0.03 * (years - 1980), pd.Index(years, name="year"), name="gmst").to_csv("gmst.csv")


@pytest.mark.slow
def test_the_command_and_the_report_name_the_event(cold_files, command, scheduler, tmp_path):
    words = ["attribute", "cold.nc", "--index", "gmst.csv", "--output", "out.zarr"]
    words += ["--months", "12,1,2", "--minima"]
    code, printed, errors = command(*words, "--scheduler", scheduler, "--year", 2021)
    assert code == 0, errors
    assert "the minimum of December 2021 to February 2022" in printed
    assert errors.count("is more extreme at 3 of 3 sites") == 1 and "--date" in errors
    code, printed, errors = command(*words, "--scheduler", scheduler, "--date", "2021-02-15")
    named = (
        "-15 to -13 °C over the sites. Most often, at 3 of the sites, it fell on 15 February 2021"
    )
    assert named in printed and "other_event" not in errors
    stored = xr.open_zarr("out.zarr", group="attribution")
    assert stored.attrs["factual_index"] == pytest.approx(0.03 * 40)
    assert command("report", "out.zarr")[0] == 0
    assert named in (tmp_path / "out.html").read_text("utf-8")


@pytest.mark.slow
def test_a_study_dates_the_window_of_its_event(cold_files, command, scheduler, tmp_path):
    (tmp_path / "study.toml").write_text(
        """
        data = { path = "cold.nc", select = { site = "c" } }
        output.path = "out.zarr"
        maxima = { start_month = 7, minima = true, window = "3D", reduce = "mean" }
        margins.location = "1 + year"
        dependence.model = "none"
        attribution = { date = 2020-08-01, counterfactual = { year = 1990 } }
        """
    )
    code, printed, errors = command("run", "study.toml", "--scheduler", scheduler)
    assert code == 0, errors
    means = NIGHTS.sel(site="c").to_series().rolling(3).mean()["2020-07":"2021-06"]
    day = f"{means.idxmin().day} {means.idxmin():%B %Y}"
    assert f"{means.min():.4g} °C in the window that ends on {day}." in printed
    assert f"the extreme of its block fell on {means.idxmin():%Y-%m-%d}" in errors
