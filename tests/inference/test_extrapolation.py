"""Every family warns once when it is asked about covariates far beyond its record."""

import warnings

import numpy as np
import pytest
import xarray as xr
from samples import daily_rain, grid, gumbel_field, raised, simulated_heat, simulated_summers

import dxtreme as dx

#: Fifty years up to 2010.
MAXIMA = gumbel_field(ny=2, nx=3, n=50).assign_coords(time=np.arange(1961, 2011))
TREND = {"location": "1 + year"}


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments, **options)


def assert_warns_only_far_out(ask):
    """`ask` takes a year."""
    assert "extrapolation" not in raised(ask, 2015)
    assert raised(ask, 2200).count("extrapolation") == 1


@pytest.fixture(scope="module")
def trend():
    return quietly(dx.fit_gev, MAXIMA, **TREND)


def test_the_limit_lies_a_range_and_a_quarter_beyond_the_record(trend):
    assert not raised(trend.return_level, 10, year=[1900, 1961, 2010, 2071])
    for year in (1899, 2072, [2000, 2072], xr.DataArray([np.float32(2072)], dims="case")):
        assert raised(trend.return_level, 10, year=year) == ["extrapolation"]
    with pytest.warns(dx.DxtremeWarning, match="year = 2300, .* from 1961 to 2010") as heard:
        trend.return_level(10, {"year": [2100, 2300]})
    assert len(heard) == 1 and heard[0].filename == __file__


@pytest.mark.parametrize("options", [{}, {"pooled": True}, {"smoothing": 2.0}], ids="".join)
def test_levels_periods_and_limits(options):
    fit = quietly(dx.fit_gev, MAXIMA, **TREND, **options)
    assert_warns_only_far_out(lambda year: fit.return_level(10, year=year))
    assert_warns_only_far_out(lambda year: fit.return_period(40, year=year))
    assert_warns_only_far_out(lambda year: fit.return_level_interval(10, year=year))
    assert_warns_only_far_out(lambda year: fit.at(year=year))


def test_a_surface_far_from_its_sites():
    fit = quietly(dx.fit_gev, MAXIMA, location="1 + x", pooled=True)
    assert not raised(fit.return_level, 10, x=3)
    assert raised(fit.return_level, 10, x=100) == ["extrapolation"]


@pytest.mark.parametrize("method", ["intervals", "summary", "bias_corrected", "apply"])
def test_a_bootstrap_warns_once_for_all_its_replicates(trend, method):
    ask = getattr(quietly(dx.bootstrap, trend, 4), method)
    assert_warns_only_far_out(lambda year: ask(statistic=lambda f: f.return_level(10, year=year)))


def test_a_figure_warns_once(trend):
    assert_warns_only_far_out(
        lambda year: dx.plot.return_levels(trend, {"x": 0, "y": 0}, year=year)
    )


def test_duration_curves_and_threshold_fits():
    rain = daily_rain(grid(1, 1), years=20)
    rain = rain.assign_coords(time=xr.date_range("1995", periods=rain.sizes["time"]))
    fit = quietly(dx.fit_gev, dx.block_maxima(rain, window=["1D", "2D"]), **TREND, shape=0.1)
    assert_warns_only_far_out(lambda year: dx.duration_curves(fit, 10, year=year))
    pareto = quietly(dx.fit_gpd, rain, quantile=0.98, scale="1 + year")
    assert_warns_only_far_out(lambda year: pareto.return_level(10, year=year))


@pytest.mark.slow
def test_heat_waves_and_conditional_fits():
    truth = dx.HeatwaveModel(weights="markov", alpha=0.4, gamma=0.5)
    model = dx.HeatwaveModel(weights="markov", below="1 + year")
    heat = quietly(dx.fit_heatwaves, simulated_heat(truth, years=35), model, method="pairwise")
    hot = {"quantile": 0.97}
    assert_warns_only_far_out(lambda year: heat.probability(2, year=year, **hot))
    assert_warns_only_far_out(lambda year: heat.probability_ratio(2, years=(2000, year), **hot))
    assert_warns_only_far_out(lambda year: heat.return_period(2, year=year, n=50, seed=0, **hot))
    model = dx.ConditionalModel(separable=True, beta=0.5, p_s=1, p_t=1, phi_s="1 + year")
    sea = quietly(dx.fit_conditional, simulated_summers(2, 2, years=20), model, days=2)
    origin = {"x": 0, "y": 0}
    assert_warns_only_far_out(lambda year: sea.chi(1, 0, year=year))
    assert_warns_only_far_out(lambda year: sea.simulate(5, origin=origin, seed=0, year=year))


@pytest.mark.slow
def test_a_max_stable_fit_answers_for_its_margins_too(trend):
    for model in (dx.BrownResnick(smooth=1), dx.BrownResnick(smooth=1, range="1 + year")):
        fit = quietly(dx.fit_maxstable, MAXIMA, model, margins=trend, stderr=None)
        assert_warns_only_far_out(lambda year, fit=fit: fit.simulate(2, seed=0, year=year))
        assert_warns_only_far_out(lambda year, fit=fit: fit.storms(5, year=year))
    assert_warns_only_far_out(lambda year: fit.extremal_coefficient(1, year=year))


@pytest.mark.slow
def test_a_study_shows_and_keeps_the_doubts(command, scheduler, tmp_path):
    MAXIMA.rename("rain").to_netcdf(tmp_path / "rain.nc")
    study = tmp_path / "study.toml"
    study.write_text(
        'data.path = "rain.nc"\noutput.path = "out.zarr"\nmargins.location = "1 + year"\n'
        "risk.at = { year = [2000, 2200] }\nstorms = { years = 10, at = { year = 2300 } }\n"
    )
    for _ in range(2):  # The second run computes nothing.
        code, _, errors = command("run", study, "--scheduler", scheduler)
        assert code == 0, errors
        assert errors.count("year = 2200") == errors.count("year = 2300") == 1
