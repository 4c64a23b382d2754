"""The choice of a method for limits, and the profile solver against a plain search in SciPy."""

import warnings

import numpy as np
import pytest
import xarray as xr
from samples import daily_rain, gev_series, nothing_computed
from scipy import optimize, stats

import dxtreme as dx
from dxtreme.inference.results import estimate_of
from dxtreme.study.analyses.risk import level_group

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")

CLIMATES = {"factual": {"year": 2020}, "counterfactual": {"year": 1991}}
DROP = stats.chi2.ppf(0.9, 1) / 2
Z = stats.norm.ppf(0.95)


def record(shape, n_sites, years=30):
    """Simulated maxima without a trend, whose last year is 2020."""
    rng = np.random.default_rng(0)
    values = stats.genextreme.rvs(-shape, 30, 2, (years, n_sites), random_state=rng)
    return xr.DataArray(values, {"time": range(2021 - years, 2021), "site": range(n_sites)})


def monthly(n_sites=1):
    time = xr.date_range("1981", periods=480, freq="MS")
    cycle = 5 * np.cos(2 * np.pi * time.month.to_numpy() / 12)
    values = np.random.default_rng(0).gumbel(30 + cycle[:, None], 4, (480, n_sites))
    return xr.DataArray(values, {"time": time}, ("time", "site"))


def searched_limits(y, estimate, quantity):
    """The extremes of a quantity over the region, by SLSQP from several shapes.

    The parameters are the location in 2020, its rise since 1991, the log scale and the shape.
    """
    age = np.linspace(1, 0, len(y))

    def room(p):
        return 1 + p[3] * (y - p[0] + p[1] * age) / np.exp(p[2])

    def loglik(p):
        t = np.maximum(room(p), 1e-12)
        return -(p[2] + (1 + 1 / p[3]) * np.log(t) + t ** (-1 / p[3])).sum()

    floor = loglik(estimate) - DROP
    rules = [
        {"type": "ineq", "fun": lambda p: loglik(p) - floor},
        {"type": "ineq", "fun": lambda p: room(p) - 1e-7},
    ]
    found = []
    for shape in (-0.98, -0.8, -0.6, -0.3):
        start = np.r_[estimate[:3], shape]
        while room(start).min() < 0.01:
            start[2] += 0.05
        for side in (-1, 1):
            end = optimize.minimize(
                lambda p, side=side: side * quantity(p),
                start,
                method="SLSQP",
                bounds=[(20, 40), (-10, 10), (-2, 3), (-0.9999, -0.01)],
                constraints=rules,
                options={"ftol": 1e-9},
            ).x
            if loglik(end) > floor - 1e-4 and room(end).min() > 0:
                found.append(quantity(end))
    return min(found), max(found)


@pytest.mark.parametrize("status", [0, 4])
def test_limits_of_a_bounded_tail_are_the_extremes_over_the_region(status):
    maxima = record(-0.6, 30)
    fit = dx.fit_gev(maxima, location="1 + year")
    now, then = (fit.at(at) for at in CLIMATES.values())
    rise = now["location"] - then["location"]
    estimates = np.array([now["location"], rise, np.log(now["scale"]), now["shape"]]).T
    levels = fit.return_level_interval(10, year=2020).values
    changes = dx.attribute(fit, **CLIMATES, period=10)["change_limits"].values

    def level(p):
        return p[0] + np.exp(p[2]) * ((-np.log(0.9)) ** -p[3] - 1) / p[3]

    sites = np.flatnonzero((fit.status == status) & (now["shape"] < -0.5))[:3]
    assert len(sites) == 3
    for site in sites:
        y = maxima.values[:, site]
        expected = searched_limits(y, estimates[site], level)
        np.testing.assert_allclose(levels[site], expected, atol=2e-3)
        expected = searched_limits(y, estimates[site], lambda p: p[1])
        np.testing.assert_allclose(changes[site], expected, atol=5e-3)


def test_limits_of_a_level_and_of_its_period_describe_one_region():
    fit = dx.fit_gev(record(-0.6, 200), location="1 + year")
    limits = fit.return_level_interval(10, year=2020)
    assert (fit.status == 4).sum() > 30
    for end, other in (("lower", "upper"), ("upper", "lower")):
        event = dx.attribute(fit, level=limits.sel(bound=end, drop=True), **CLIMATES)
        np.testing.assert_allclose(event["return_period_limits"].sel(bound=other), 10, rtol=0.02)


@pytest.mark.parametrize("shape", [-0.6, -0.25, 0.2])
@pytest.mark.parametrize("beyond_record", [0.0, 1.0])
def test_every_effect_of_an_event_has_limits_or_a_reason(shape, beyond_record):
    maxima = record(shape, 200)
    fit = dx.fit_gev(maxima, location="1 + year")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = dx.attribute(fit, **CLIMATES, level=maxima.max("time") + beyond_record)
    doubts = [w.message.doubt for w in caught if isinstance(w.message, dx.DxtremeWarning)]
    impossible = sum(doubt.sites for doubt in doubts if doubt.code == "impossible_event") > 0
    for name in ("return_period", "probability_ratio", "change"):
        lower, upper = found[f"{name}_limits"].transpose("bound", ...)
        holds = (lower <= found[name]) & (found[name] <= upper)
        assert (holds | impossible if name == "probability_ratio" else holds).all()


def test_ratio_and_change_agree_on_whether_there_may_be_no_change():
    fit = dx.fit_gev(record(0.2, 300, years=15), location="1 + year")
    found = dx.attribute(fit, factual={"year": 2020}, counterfactual={"year": 2006}, period=50)
    by_ratio = np.log(found["probability_ratio_limits"])
    by_change = found["change_limits"]
    agree = (np.sign(by_ratio) == np.sign(by_change)).all("bound")
    assert agree.mean() > 0.98


def test_profile_limits_of_a_normal_law_have_their_closed_form():
    data = record(0.0, 3)
    fit = dx.fit_distribution(data, "normal", location="1 + year")
    found = dx.attribute(fit, **CLIMATES, period=20)["change_limits"]
    for site, y in enumerate(data.values.T):
        line = stats.linregress(np.linspace(0, 1, 30), y)
        # The deviance of a slope is n log(1 + t ** 2 / (n - 2)).
        reach = np.sqrt(28 * np.expm1(2 * DROP / 30)) * line.stderr
        np.testing.assert_allclose(found[site], [line.slope - reach, line.slope + reach], atol=1e-4)


def test_a_free_shape_alone_gets_a_profile():
    y = record(0.1, 1)[:, 0]
    fit = dx.fit_gev(y, location=30.0, scale=2.0)
    for limit in fit.return_level_interval(50).values:
        c = optimize.brentq(lambda c, x=limit: stats.genextreme.isf(0.02, c, 30, 2) - x, -1, 1)
        fall = fit.loglik - stats.genextreme.logpdf(y, c, 30, 2).sum()
        assert fall == pytest.approx(DROP, abs=1e-3)


def test_normal_limits_of_a_linear_level_are_the_estimate_and_its_error():
    fit = dx.fit_gev(gev_series(40, 2), scale=2.0, shape=0.0)
    limits = fit.return_level_interval(20, method="normal")
    sides = xr.DataArray([-Z, Z], dims="bound")
    np.testing.assert_allclose(limits, fit.return_level(20) + sides * fit.stderr["location"])
    assert limits.attrs["method"] == "delta method"


def test_normal_limits_from_thresholds_follow_students_law():
    fit = dx.fit_point_process(daily_rain()[:, 0], quantile=0.98)
    freedom = estimate_of(fit)["degrees_of_freedom"].item()
    wider = 2 * stats.norm.cdf(stats.t.ppf(0.95, freedom)) - 1
    expected = fit.return_level_interval(50, method="normal", confidence=wider, small_sample=False)
    assert wider > 0.91
    np.testing.assert_allclose(fit.return_level_interval(50, method="normal"), expected)


def test_lmoments_get_the_same_bootstrap_in_python_and_in_a_study():
    fit = dx.fit_gev(gev_series(40, 2), method="lmoments")
    expected = dx.bootstrap(fit, 200).intervals(statistic=lambda f: f.return_level([10, 100]))
    found = fit.return_level_interval([10, 100])
    assert found.attrs["method"] == "bootstrap, 200 replicates"
    np.testing.assert_allclose(found, expected)
    np.testing.assert_allclose(level_group(fit, limits=True)["limits"], expected)


def test_annual_limits_take_the_months_as_independent():
    """With only the locations free, a Gumbel level is a smooth maximum of those."""
    fit = dx.fit_gev(monthly()[:, 0], by="month", scale=4.0, shape=0.0)
    weights = np.exp(fit.params["location"].values / 4)
    weights /= weights.sum()
    variances = fit.stderr["location"].values ** 2
    error = np.sqrt(weights**2 @ variances)
    bias = (weights * (1 - weights)) @ variances / 8
    level = fit.return_level(50, annual=True).item()
    found = fit.return_level_interval(50, annual=True).values - level
    np.testing.assert_allclose(found, [-Z * error - bias, Z * error], atol=0.04 * error)


def test_annual_limits_hold_the_level_stay_lazy_and_mirror_for_minima():
    data = monthly(20)
    fit = dx.fit_gev(data, by="month")
    limits = fit.return_level_interval(50, annual=True)
    level = fit.return_level(50, annual=True)
    assert ((limits.sel(bound="lower") < level) & (level < limits.sel(bound="upper"))).all()
    with nothing_computed():
        cold = dx.fit_gev(-data.chunk(site=10), by="month", minima=True)
        lazy = cold.return_level_interval(50, annual=True)
    np.testing.assert_allclose(-lazy[:, ::-1], limits, rtol=1e-6)


def test_annual_changes_nothing_for_yearly_maxima():
    fit = dx.fit_gev(gev_series(40, 2))
    xr.testing.assert_identical(
        fit.return_level_interval(50, annual=True), fit.return_level_interval(50)
    )


@pytest.mark.parametrize(
    ("options", "arguments", "words"),
    [
        ({}, {"method": "wald"}, "method"),
        ({"method": "lmoments"}, {"method": "normal"}, "L-moments has no normal limits"),
        ({"pooled": True}, {"method": "profile"}, "trend surface has no profile limits"),
        ({"by": "month"}, {"method": "profile", "annual": True}, "not of the whole year"),
    ],
)
def test_a_method_that_does_not_apply_is_refused(options, arguments, words):
    data = monthly(2) if "by" in options else record(0.0, 2)
    with pytest.raises(dx.InputError, match=words):
        dx.fit_gev(data, **options).return_level_interval(50, **arguments)
