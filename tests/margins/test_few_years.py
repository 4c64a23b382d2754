"""Limits from a sandwich allow for the few years that make most of it. All data is simulated."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import dxtreme as dx
from dxtreme.inference.optimisation.tabulation import degrees_of_freedom, fewest_degrees

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
PARETO, GEV = stats.genpareto(0.1), stats.genextreme(-0.1, 30, 5)


def days(sites):
    time = xr.date_range("1991", periods=30 * 365, calendar="noleap")
    return xr.DataArray(
        PARETO.rvs((len(time), sites), random_state=7), {"time": time}, ("time", "site")
    )


def members(sites):
    rng = np.random.default_rng(7)
    normal = 0.3**0.5 * rng.normal(size=(30, 1, sites)) + 0.7**0.5 * rng.normal(
        size=(30, 20, sites)
    )
    values = GEV.ppf(stats.norm.cdf(normal))
    return xr.DataArray(values, {"time": range(1991, 2021)}, ("time", "member", "site"))


def fit_and_truth(kind, sites):
    if kind == "threshold":
        return dx.fit_gpd(days(sites), quantile=0.98), PARETO.ppf(0.99 ** (1 / 365))
    return dx.fit_gev(members(sites), members="member"), GEV.isf(0.01)


def misses(limits, truth):
    lower, upper = limits.transpose("bound", ...).values
    assert np.isfinite([lower, upper]).all()
    return np.array([np.mean(upper < truth), np.mean(truth < lower)])


def test_degrees_of_freedom_count_the_units_that_matter():
    moves = np.zeros((10, 4))
    moves[:, 0], moves[:5, 1], moves[:, 2] = -2, 7, [1e3, *[1] * 9]
    np.testing.assert_allclose(degrees_of_freedom(moves), [10, 5, 3, np.nan])
    assert fewest_degrees(moves[:, [0, 1, 3]]) == pytest.approx(5)
    assert degrees_of_freedom(moves[:3, [2]]) == pytest.approx(2)


@pytest.mark.parametrize("kind", ["threshold", "ensemble"])
def test_profile_limits_cover_and_miss_on_both_sides(kind):
    fit, truth = fit_and_truth(kind, 1000)
    missed = misses(fit.return_level_interval(100), truth)
    assert 0.05 < missed.sum() < 0.13 and missed.min() > 0.01
    assert misses(fit.return_level_interval(100, small_sample=False), truth).sum() > 0.13


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["threshold", "ensemble"])
def test_bootstrap_limits_cover_and_miss_on_both_sides(kind):
    fit, truth = fit_and_truth(kind, 1000)
    limits = dx.bootstrap(fit, 100).intervals(statistic=lambda f: f.return_level(100), batched=True)
    missed = misses(limits, truth)
    assert 0.05 < missed.sum() < 0.13 and missed.min() > 0.01


@pytest.mark.parametrize("options", [{"location": "1 + year"}, {"scaling": "year"}])
def test_limits_do_not_depend_on_the_origin_of_years_or_on_other_cases(options):
    data = members(2)
    fit = dx.fit_gev(data, members="member", **options)
    every = fit.return_level_interval([5, 100], year=[2000, 2020])
    earlier = dx.fit_gev(data.assign_coords(time=data.time - 300), members="member", **options)
    one = earlier.return_level_interval(100, year=1720)
    np.testing.assert_allclose(every.sel(period=100, year=2020), one, rtol=1e-4)
    plain = fit.return_level_interval([5, 100], year=[2000, 2020], small_sample=False)
    assert ((every - plain) * xr.DataArray([-1, 1], dims="bound") > 0).all()


def test_independent_maxima_need_no_correction():
    fit = dx.fit_gev(members(2).isel(member=0))
    plain = fit.return_level_interval(100, small_sample=False)
    xr.testing.assert_identical(fit.return_level_interval(100), plain)


def test_the_summary_and_stored_replicates_keep_the_correction(tmp_path):
    fit = dx.fit_gpd(days(1).isel(site=0), quantile=0.98)
    shape = fit.summary().loc["shape"]
    reach = (shape["upper"] - shape["estimate"]) / shape["stderr"]
    assert stats.t.ppf(0.95, 20) < reach <= stats.t.ppf(0.95, 3) + 1e-9
    boot = dx.bootstrap(fit, 100, store=tmp_path / "boot.zarr")
    loaded = dx.load(tmp_path / "boot.zarr")
    assert loaded.fit.summary().loc["shape", "upper"] == pytest.approx(shape["upper"])
    xr.testing.assert_allclose(*(b.intervals(method="reflected") for b in (boot, loaded)))
