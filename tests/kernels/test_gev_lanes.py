"""The quick kernels for a plain GEV, against the general ones that the reference values check."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import dxtreme as dx
from dxtreme.kernels import status
from dxtreme.kernels.limits.gev_lanes import easy_limits
from dxtreme.kernels.limits.profile import Cases, Likelihoods, profile_limits
from dxtreme.kernels.limits.quantities import LEVEL
from dxtreme.kernels.margins import gev_lanes
from dxtreme.kernels.margins.gev import GEV_LAW
from dxtreme.kernels.margins.site_fit import fit_sites

KINDS = {
    "plain": lambda y, rng: y,
    "rounded": lambda y, rng: 4 * np.round(y / 4),
    "gaps": lambda y, rng: np.where(rng.random(y.shape) < 0.3, np.nan, y),
    "two humps": lambda y, rng: y + 40 * (rng.random(y.shape) < rng.random((len(y), 1))),
    "far from zero": lambda y, rng: 1e5 + y / 100,
}


def records(kind, n_times):
    rng = np.random.default_rng(0)
    shape = rng.uniform(-0.45, 0.45, (600, 1))
    return KINDS[kind](stats.genextreme.rvs(shape, 30, 5, (600, n_times), random_state=rng), rng)


def fit_easy_sites(y, weight, min_n, trend=None):
    return gev_lanes.fit_easy_sites(np.ascontiguousarray(y.T), weight, trend, min_n)


def model(weight):
    return weight, np.ones((3, len(weight))), np.arange(3), np.full(3, np.nan)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("resampled", [False, True])
def test_easy_fits_are_those_of_the_general_kernel(kind, resampled):
    y, weight = records(kind, 30), 1.0 + resampled * (np.arange(30) % 3)
    coef, covariance, loglik = fit_easy_sites(y, weight, 10)
    expected, easy = fit_sites(GEV_LAW, y, *model(weight), 10, False), ~np.isnan(loglik)
    assert easy.mean() > 0.4 and (expected[3][easy] == status.OK).all()
    np.testing.assert_allclose(coef[easy], expected[0][easy], rtol=0, atol=1e-7)
    np.testing.assert_allclose(loglik[easy], expected[2][easy], rtol=1e-8)
    errors = (np.diagonal(x[easy], axis1=1, axis2=2) for x in (covariance, expected[1]))
    np.testing.assert_allclose(*errors, rtol=1e-3)


def test_odd_records_are_left_to_the_general_kernel():
    y = records("plain", 30)[:5].copy()
    y[0], y[1], y[2, 0], y[3, 0], y[4, 9:] = np.nan, 7.0, np.inf, -np.inf, np.nan
    assert np.isnan(fit_easy_sites(y, np.ones(30), 3)[2]).all()
    assert np.isnan(fit_easy_sites(records("plain", 30), np.ones(30), 31)[2]).all()


def test_a_site_does_not_depend_on_its_neighbours():
    y, order = records("two humps", 30), np.random.default_rng(1).permutation(600)[:333]
    (coef, _, loglik), moved = (
        fit_easy_sites(y, np.ones(30), 10),
        fit_easy_sites(y[order], np.ones(30), 10),
    )
    easy = ~np.isnan(moved[2])
    np.testing.assert_array_equal(loglik[order], moved[2])
    np.testing.assert_array_equal(coef[order][easy], moved[0][easy])


@pytest.mark.parametrize("kind", KINDS)
def test_easy_limits_are_those_of_the_general_kernel(kind):
    y, shared = records(kind, 40), model(np.ones(40))
    coef, bread, _, code = fit_sites(GEV_LAW, y, *shared, 10, False)
    y, coef, bread = (x[code == status.OK] for x in (y, coef, bread))
    present = 1.0 * ~np.isnan(y)
    block = np.indices(y.shape)[1]
    nothing = np.zeros(len(y))
    sites = Likelihoods(y, block, present, present, coef, bread, nothing, *shared)
    column = np.ones((len(y), 1))
    ones = np.ones((1, 3))
    for log_z in (0.4, 4.6):
        cases = Cases([LEVEL], ones, ones, np.nan * column, log_z * column, *[nothing] * 4)
        lower, upper = profile_limits(GEV_LAW, sites, cases, 1.35 * column)[:, 0].T
        near_edge = np.ones(len(y), bool)
        both = easy_limits(y.T.copy(), None, coef, near_edge, np.array([log_z]), 1.35)[:, 0].T
        for found, expected in zip(both, (lower, upper), strict=True):
            easy = ~np.isnan(found)
            assert easy.mean() > 0.4
            assert (np.abs(found - expected) < 1e-3 * (upper - lower))[easy].all()


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_single_precision_does_not_limit_the_unit(unit):
    y = records("plain", 30)
    (coef, _, loglik), scaled = (fit_easy_sites(x, np.ones(30), 10) for x in (y, unit * y))
    easy = ~np.isnan(loglik + scaled[2])
    assert easy.mean() > 0.8
    np.testing.assert_allclose(scaled[0][easy, 2], coef[easy, 2], atol=1e-8)


TRENDS = {
    "shift": {"location": "1 + year"},
    "curve": {"location": "1 + year + I(year**2)"},
    "scaling": {"scaling": "year"},
    "scale": {"scale": "1 + year"},
    "shift and scale": {"location": "1 + year", "scale": "1 + year"},
    "shift and scaling": {"location": "1 + I((year - 2000)**2)", "scaling": "year"},
}


@pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
@pytest.mark.parametrize("kind", ["plain", "gaps", "rounded"])
@pytest.mark.parametrize("trend", TRENDS)
def test_trends_and_their_limits_are_those_of_the_general_kernels(trend, kind, monkeypatch):
    values = records(kind, 50)[:300] * np.linspace(1, 1.3, 50)
    maxima = xr.DataArray(values, {"time": range(1971, 2021)}, ("site", "time"))
    left_over = []
    general_fit = gev_lanes.fit_sites

    def counting(law, y, *model):
        left_over.append(len(y))
        return general_fit(law, y, *model)

    def fitted():
        fit = dx.fit_gev(maxima, **TRENDS[trend])
        return fit, fit.return_level_interval([10, 100], year=[1975, 2020])

    monkeypatch.setattr(gev_lanes, "fit_sites", counting)
    quick, quick_limits = fitted()
    assert sum(left_over) < 75
    for module in ("kernels.margins.gev_lanes", "margins.limits.profile"):
        monkeypatch.setattr(f"dxtreme.{module}.lane_model", lambda *_: None)
    general, limits = fitted()
    xr.testing.assert_equal(quick.status, general.status)
    for name, error in general.stderr.items():
        assert not (abs(quick.params[name] - general.params[name]) > 1e-6 * error).any()
        np.testing.assert_allclose(quick.stderr[name], error, rtol=1e-3)
    width = limits.isel(bound=1, drop=True) - limits.isel(bound=0, drop=True)
    assert np.isfinite(width).mean() > 0.95
    assert not (abs(quick_limits - limits) > 1e-3 * width).any()
    assert (quick_limits.notnull() >= limits.notnull()).all()
