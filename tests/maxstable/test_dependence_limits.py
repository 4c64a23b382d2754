"""Limits of the parameters of dependence, from standard errors and from the profile."""

import numpy as np
import pytest
import xarray as xr
from samples import frechet_field, gumbel_field
from scipy import optimize, stats

import dxtreme as dx
from dxtreme.inference.results import estimate_of


@pytest.fixture(scope="module")
def field():
    return frechet_field(n=60)


@pytest.fixture(scope="module")
def fit(field):
    return dx.fit_maxstable(field, dx.BrownResnick(), margins="frechet", max_distance=3)


def steps(moves, confidence):
    """Satterthwaite's degrees of freedom, and Johnson's correction for skewness."""
    n, level = len(moves), 0.5 + confidence / 2
    reach = stats.t.ppf(level, (moves**2).sum() ** 2 / (moves**4).sum()) * (n / (n - 1)) ** 0.5
    shift = stats.skew(moves) / n**0.5 * (2 * stats.norm.ppf(level) ** 2 + 1) / 6
    return shift + np.array([-reach, reach])


def test_limits_allow_for_few_and_skewed_influential_blocks(fit):
    moves = estimate_of(fit)["influence"].sel(coefficient="range").values
    right = fit.model.range * np.exp(steps(moves, 0.95) * np.linalg.norm(moves))
    np.testing.assert_allclose(fit.summary(0.95).loc["range", ["lower", "upper"]], right, rtol=1e-4)


@pytest.mark.slow
def test_profile_limits_lie_where_the_scaled_deviance_is_critical(field, fit):
    def loglik(step):
        model = dx.BrownResnick(
            range=fit.model.range * np.exp(step[0]), smooth=fit.model.smooth + step[1]
        )
        return float(dx.pairwise_loglik(field, model, max_distance=3))

    # On the scale of log range and smooth, which is not that of the search.
    peak, scale = loglik([0, 0]), np.array([fit.model.range, 1])
    information = np.linalg.inv(fit.covariance.values / np.outer(scale, scale))

    def deviance(step):
        """Scaled by the ratio of the true curvature to the composite one, along this ray."""
        naive = (2 * peak - loglik(0.02 * step) - loglik(-0.02 * step)) / 0.02**2
        return 2 * (peak - loglik(step)) * (step @ information @ step) / naive

    moves = estimate_of(fit)["influence"].sel(coefficient="range").values
    limits = np.log(fit.profile_intervals()["range"].values / fit.model.range)
    for far, root in zip(limits, steps(moves, 0.9), strict=True):
        least = optimize.minimize_scalar(
            lambda s, far=far: deviance(np.array([far, s])), bounds=(-0.4, 0.4), method="bounded"
        )
        assert least.fun**0.5 == pytest.approx(abs(root), rel=0.005)


def test_profile_limits_stay_in_range_and_take_formulas():
    smith = frechet_field(smooth=1.98, n=25)
    fit = dx.fit_maxstable(smith, dx.BrownResnick(range="1 + year"), margins="frechet")
    limits = fit.profile_intervals(0.99)
    lower, upper = (limits.isel(bound=k, drop=True) for k in (0, 1))
    assert upper["smooth"] <= 2
    for name in ("range_coef", "smooth"):
        assert xr.ufuncs.logical_and(
            lower[name] < fit.params[name], fit.params[name] < upper[name]
        ).all()


def test_profile_limits_are_refused_where_they_would_be_too_narrow():
    fit = dx.fit_maxstable(gumbel_field(), dx.BrownResnick(), stderr="sandwich")
    with pytest.raises(dx.InputError, match="godambe"):
        fit.profile_intervals()
