"""A distribution other than the GEV can do all that a GEV fit can. The normal one stands for all.

Its estimates and most of what follows from them have closed forms, which serve as the reference.
"""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import gumbel_field
from scipy import optimize, stats

import dxtreme as dx
from dxtreme.inference.results import estimate_of
from dxtreme.margins.distributions.base import Distribution
from dxtreme.margins.distributions.gev import GEV

YEARS = np.arange(1961, 2021)
GMST = pd.Series(np.linspace(0, 1.2, len(YEARS)), pd.to_datetime(YEARS.astype(str)), name="gmst")


def summers(sites=4, warming=0.0, seed=0):
    """Simulated means of a season, along a line of sites."""
    noise = np.random.default_rng(seed).normal(size=(len(YEARS), sites))
    values = 20 + warming * GMST.values[:, None] + 1.5 * noise
    coords = {"time": GMST.index.values, "x": np.arange(sites, dtype=float)}
    return xr.DataArray(values, coords)


def loglik(values, mean, deviation):
    return stats.norm(mean, deviation).logpdf(values).sum()


def test_the_tuned_methods_of_the_gev_agree_with_those_that_follow_from_its_law():
    y = np.array([[-1.0, 0.5, 4.0, 30.0, np.nan]])
    parameters = np.array([3.0, 2.0, 0.2])[None, :, None] * np.ones((1, 3, 5))
    tuned = GEV.log_frechet_slopes(y, parameters)[..., :4]
    general = Distribution.log_frechet_slopes(GEV, y, parameters)[..., :4]
    np.testing.assert_allclose(tuned, general, rtol=1e-9)
    by_block = [y.T.copy(), *(values.T.copy() for values in parameters[0, :, None])]
    general = Distribution.probabilities(GEV, *by_block)
    np.testing.assert_allclose(GEV.probabilities(*by_block), general, atol=1e-6)


def test_estimates_errors_and_levels_have_their_closed_forms():
    data = summers()
    fit = dx.fit_distribution(data, "normal")
    mean, deviation = data.mean("time"), data.std("time")
    assert list(fit.params) == ["location", "scale"] and not fit.doubts
    assert repr(fit).startswith("Normal distribution fit (mle) to 60")
    np.testing.assert_allclose(fit.params.to_array(), [mean, deviation], 1e-6)
    np.testing.assert_allclose(
        fit.stderr.to_array(), [deviation / 60**0.5, deviation / 120**0.5], 1e-4
    )
    reference = stats.norm(mean, deviation)
    np.testing.assert_allclose(fit.loglik, reference.logpdf(data).sum(axis=0))
    np.testing.assert_allclose(fit.return_level(100), reference.ppf(0.99), 1e-6)
    np.testing.assert_allclose(fit.return_period(23), 1 / reference.sf(23), 1e-4)
    np.testing.assert_allclose(fit.to_frechet(), -1 / reference.logcdf(data), 1e-4)


def test_lmoments_minima_and_zeros():
    data = summers(1).isel(x=0)
    mean_difference = np.abs(data.values - data.values[:, None]).sum() / (60 * 59)
    by_lmoments = dx.fit_distribution(data, "normal", method="lmoments").params
    np.testing.assert_allclose(by_lmoments["scale"], mean_difference / 2 * np.pi**0.5)
    low = dx.fit_distribution(data, "normal", minima=True).return_level(50)
    np.testing.assert_allclose(low, stats.norm(data.mean(), data.std()).ppf(0.02), 1e-6)
    with pytest.warns(dx.DxtremeWarning, match="the normal distribution describes the other"):
        mixed = dx.fit_distribution(data.where(np.arange(60) % 4 > 0, 0), "normal")
    wet = data[np.arange(60) % 4 > 0]
    right = stats.norm(wet.mean(), wet.std()).isf(0.02 / 0.75)
    np.testing.assert_allclose(mixed.return_level(50), right, 1e-6)


def test_a_trend_is_least_squares_and_a_scaling_is_the_maximum():
    data = summers(1, warming=2).isel(x=0)
    fit = dx.fit_distribution(data, "normal", location="1 + gmst", covariates=GMST)
    gmst = estimate_of(fit).table["gmst"].to_numpy()
    np.testing.assert_allclose(fit.params["location_coef"], np.polyfit(gmst, data, 1)[::-1], 1e-6)

    def negative(point):
        factor = np.exp(point[2] * gmst)
        return -loglik(data, point[0] * factor, point[1] * factor)

    best = optimize.minimize(negative, [20, 1.5, 0.1], method="Nelder-Mead", tol=1e-10).x
    scaled = dx.fit_distribution(data, "normal", scaling="gmst", covariates=GMST)
    right = np.exp(best[2]) * stats.norm(*best[:2]).ppf(0.9)
    np.testing.assert_allclose(scaled.return_level(10, gmst=1), right, 1e-6)


def test_profile_limits_lie_at_the_critical_deviance():
    data = summers(1).isel(x=0)
    fit = dx.fit_distribution(data, "normal")
    reduced = stats.norm.ppf(0.99)
    for limit in fit.return_level_interval(100).values:
        best = optimize.minimize_scalar(
            lambda scale, limit=limit: -loglik(data, limit - reduced * scale, scale),
            bounds=(0.5, 5),
        )
        np.testing.assert_allclose(2 * (fit.loglik + best.fun), stats.chi2(1).ppf(0.9), 1e-3)


def test_attribution_of_a_hot_summer():
    data = summers(1, warming=2).isel(x=0)
    fit = dx.fit_distribution(data, "normal", location="1 + gmst", covariates=GMST)
    found = dx.attribute(fit, level=24, factual={"gmst": 1.2}, counterfactual={"gmst": 0})
    intercept, slope = fit.params["location_coef"].values
    now, then = stats.norm([intercept + 1.2 * slope, intercept], fit.params["scale"]).sf(24)
    np.testing.assert_allclose(found["probability_ratio"], now / then, 1e-6)
    np.testing.assert_allclose(found["change"], 1.2 * slope, 1e-6)
    # In a normal regression, the deviance of a slope is n log(1 + z^2 / n).
    reach = np.sqrt(60 * np.expm1(stats.chi2(1).ppf(0.9) / 60))
    error = fit.stderr["location_coef"].values[1]
    right = 1.2 * (slope + np.array([-1, 1]) * reach * error)
    np.testing.assert_allclose(found["change_limits"], right, 1e-3)


def test_smoothing_and_a_surface_borrow_from_neighbours():
    data = summers(60).expand_dims(y=[0.0], axis=1)
    truth = stats.norm(20, 1.5).ppf(0.98)

    def error(**options):
        return float(
            ((dx.fit_distribution(data, "normal", **options).return_level(50) - truth) ** 2).mean()
        )

    assert error(smoothing="auto") < 0.5 * error()
    pooled = dx.fit_distribution(data, "normal", pooled=True).params
    np.testing.assert_allclose(pooled.to_array(), [data.mean(), data.std()], 1e-5)


def test_the_test_of_fit_tells_normal_values_from_skewed_ones():
    data = summers(2)
    data[:, 1] = np.exp(data[:, 1] - 20)
    with pytest.warns(dx.DxtremeWarning):
        fit = dx.fit_distribution(data, "normal")
    assert fit.goodness_of_fit(seed=0)["significant"].values.tolist() == [False, True]


@pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
def test_storms_have_normal_margins_also_from_a_store(tmp_path):
    gumbel = gumbel_field(ny=3, nx=3, n=60)
    uniform = stats.gumbel_r(*stats.gumbel_r.fit(gumbel.values.ravel())).cdf(gumbel)
    data = gumbel.copy(data=stats.norm.ppf(uniform))
    margins = dx.fit_distribution(data, "normal")
    fit = dx.fit_maxstable(data, dx.BrownResnick(smooth=1), margins=margins, stderr="godambe")
    assert np.isfinite(fit.stderr["range"])
    site = {"x": 0, "y": 0}
    law = stats.norm(*margins.params.isel(site).to_array().values)
    assert stats.kstest(fit.simulate(2000, seed=0).isel(site), law.cdf).pvalue > 0.01
    storms = fit.storms(50, period=2, seed=0)
    storms.save(tmp_path / "storms.zarr")
    xr.testing.assert_equal(dx.load(tmp_path / "storms.zarr").catalogue, storms.catalogue)


def test_a_shape_is_refused_where_there_is_none():
    with pytest.raises(dx.InputError, match="The normal distribution has no shape"):
        dx.fit_distribution(summers(), "normal", shape=0.1)
