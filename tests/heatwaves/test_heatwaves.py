import itertools

import dask
import heatwave_coverage
import mpmath
import numpy as np
import oracles
import pytest
import random_walk
import reich_calibration
import xarray as xr
from distributed import Client
from samples import expecting, nothing_computed, simulated_heat
from scipy import signal, stats

import dxtreme as dx
from dxtreme.errors import UnsupportedError
from dxtreme.heatwaves.mcmc import Sampler
from dxtreme.inference.convergence import effective_size, r_hat
from dxtreme.inference.formulas.parameters import with_specs
from dxtreme.inference.resampling.schemes import multiplicities
from dxtreme.inference.results import estimate_of
from dxtreme.kernels.heatwave_model import draw_stable

TRUTHS = {
    "kernel": dx.HeatwaveModel(alpha=0.4, gamma=1.5),
    "markov": dx.HeatwaveModel(weights="markov", alpha=0.4, gamma=0.6),
}
MARKOV = dx.HeatwaveModel(weights="markov")
SHORT = {"chains": 2, "draws": 20, "warmup": 10, "thin": 2}
unmixed = pytest.mark.filterwarnings("ignore:The chains mix poorly")
short = pytest.mark.filterwarnings("ignore:.*the record is short")


@pytest.fixture(scope="module")
def heat():
    return simulated_heat(TRUTHS["markov"], 30, sites=3)


@pytest.fixture(scope="module")
def bayes(heat):
    return dx.fit_heatwaves(heat[:, 0], MARKOV, chains=2, draws=400, warmup=200, seed=0)


def test_reference_probabilities(reference):
    for case in reference["heatwave_markov"]:
        model = dx.HeatwaveModel(weights="markov", alpha=case["alpha"], gamma=case["gamma"])
        assert model.probability(case["tau"], case["days"]) == pytest.approx(case["p"], rel=1e-8)


@pytest.mark.parametrize("weights", TRUTHS)
def test_closed_forms_equal_the_sum_over_knots_and_simulated_frequencies(weights):
    model, lags = TRUTHS[weights], np.arange(1, 6)
    k = oracles.heatwave_weights(weights == "markov", model.gamma, 6) ** (1 / model.alpha)
    theta = ((k[0] + k[1:]) ** model.alpha).sum(axis=1)
    np.testing.assert_allclose(model.extremal_coefficient(lags), theta, rtol=1e-12)
    hot = model.simulate(400_000, 6, seed=0).values > -1 / np.log(0.9)
    runs = np.logical_and.accumulate(hot, axis=1).mean(axis=0)
    assert (abs(model.probability(0.9, np.arange(1, 7)) - runs) < 4 * np.sqrt(runs / 4e5)).all()
    np.testing.assert_allclose((~hot[:, :1] & ~hot[:, 1:]).mean(axis=0), 0.9**theta, atol=0.002)


def test_tiny_probabilities_stay_accurate():
    independent = dx.HeatwaveModel(weights="markov", alpha=1, gamma=0.3)
    assert independent.probability(0.99, 11) == pytest.approx(0.01**11, rel=1e-7, abs=0)
    with mpmath.workdps(50):
        k = oracles.heatwave_weights(False, 0.3, 7)[:, 35:-35] * mpmath.mpf(1)
        k, alpha = k / k.sum(axis=1, keepdims=True), mpmath.mpf(0.9)
        exact = 1 + sum(
            (-1) ** n
            * mpmath.mpf(0.999) ** ((k[list(days)] ** (1 / alpha)).sum(axis=0) ** alpha).sum()
            for n in range(1, 8)
            for days in itertools.combinations(range(7), n)
        )
    assert exact < 1e-13
    assert dx.HeatwaveModel(alpha=0.9, gamma=0.3).probability(0.999, 7) == pytest.approx(
        float(exact), rel=1e-6, abs=0
    )


@pytest.mark.parametrize("alpha", [0.05, 0.5, 0.95])
def test_stable_draws_have_their_laplace_transform(alpha):
    rng, t = np.random.default_rng(0), np.array([0.01, 1, 3])
    draws = np.array([draw_stable(alpha, rng) for _ in range(40_000)])
    np.testing.assert_allclose(
        np.exp(-t[:, None] * draws).mean(axis=1), np.exp(-(t**alpha)), atol=0.01
    )


@short
@pytest.mark.parametrize("weights", TRUTHS)
def test_pairwise_fit_maximises_the_plain_likelihood(weights):
    data = simulated_heat(TRUTHS[weights], 8)
    data = data.where(np.random.default_rng(0).random(len(data)) > 0.05)
    model = dx.HeatwaveModel(
        weights=weights, below="1 + day", scale="1 + center(year)", gamma="1 + center(year)"
    )
    fit = dx.fit_heatwaves(data, model, method="pairwise", quantile=0.85, max_lag=2)
    excess = (data - fit.threshold).values.reshape(8, 92)

    def loglik(params):
        p = estimate_of(fit).parameters.at(
            params, {"year": np.arange(1981, 1989), "day": np.arange(1, 93)}
        )
        margins = (
            p[name].broadcast_like(p.year + p.day).transpose("year", "day").values
            for name in ("below", "scale")
        )
        return sum(
            oracles.heatwave_pair_loglik(
                y, below, scale, float(p["shape"]), float(p.alpha), gamma, weights == "markov", 2
            )
            for y, below, scale, gamma in zip(excess, *margins, p.gamma.values, strict=True)
        )

    assert fit.status == 0 and loglik(fit.params) == pytest.approx(float(fit.loglik), abs=0.01)
    for name, sign in itertools.product(fit.params, (-0.2, 0.2)):
        assert (
            loglik(fit.params.assign({name: fit.params[name] + sign * fit.stderr[name]}))
            < fit.loglik
        )


@pytest.mark.parametrize("weights", TRUTHS)
def test_pairwise_maps_recover_a_trend_with_honest_errors(weights):
    data = simulated_heat(TRUTHS[weights], 60, sites=60, warming=0.02)
    model = dx.HeatwaveModel(weights=weights, below="1 + year")
    fit = dx.fit_heatwaves(data, model, method="pairwise", threshold=30)
    slope = -0.02 / 0.95
    for name, truth in (("below_coef", slope), ("alpha", 0.4), ("gamma", TRUTHS[weights].gamma)):
        found, error = (x[name].values.reshape(60, -1)[:, -1] for x in (fit.params, fit.stderr))
        assert abs(found.mean() - truth) < 0.5 * found.std()
        assert 0.7 < error.mean() / found.std() < 1.3


@pytest.mark.slow
@short
@unmixed
def test_the_sampler_has_the_posterior_of_the_papers():
    data = simulated_heat(dx.HeatwaveModel(alpha=0.6, gamma=1), 5)
    fit = dx.fit_heatwaves(
        data, dx.HeatwaveModel(), quantile=0.6, months=[7], seed=0, chains=2, thin=20
    )
    theirs = random_walk.posterior(fit, 3000, 40_000)
    ours = estimate_of(fit).parameters.coefficients(fit.posterior, True).values.reshape(-1, 5)
    error = theirs.std(axis=0) * np.sqrt(1 / effective_size(theirs.T[:, None]) + 1 / 1000)
    assert (abs([*ours.mean(axis=0), float(fit.deviance)] - theirs.mean(axis=0)) < 4 * error).all()
    assert (error < 0.25 * theirs.std(axis=0)).all()


@pytest.mark.slow
@short
@unmixed
@pytest.mark.parametrize("weights", TRUTHS)
def test_ranks_of_the_truth_are_uniform(weights):
    found = np.array([reich_calibration.ranks(seed, weights, years=4) for seed in range(30)])
    assert min(reich_calibration.uniformity(found, bins=4)) > 0.001


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
def test_the_intervals_of_both_methods_cover():
    hits = np.array([reich_calibration.covers(seed, "markov") for seed in range(4)])
    pairwise = heatwave_coverage.hits("markov", range(4)).sel({"method": "reflected"}).to_array()
    assert min(hits.mean(), pairwise.mean()) > 0.6
    assert all(reich_calibration.deviance_prefers_truth(seed, "markov") for seed in range(2))


def test_convergence_diagnostics_match_an_autoregression():
    draws = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(4, 20_000)))
    assert effective_size(draws) == pytest.approx(80_000 * 0.2 / 1.8, rel=0.1)
    assert r_hat(draws) < 1.01 < 1.1 < r_hat(draws + np.arange(4)[:, None])


def test_posterior_summaries(heat, bayes, tmp_path):
    assert dict(bayes.posterior.sizes) == {"chain": 2, "draw": 400}
    assert abs(bayes.params.alpha - 0.4) < 3 * bayes.stderr.alpha
    limits = bayes.intervals(0.99, statistic=lambda fit: fit.probability(4, level=30.5))
    assert limits[0] < TRUTHS["markov"].probability(1 - 0.05 * 0.95**5, 4) < limits[1]
    assert bayes.quantile(0.99) == pytest.approx(30 + 10 * (1 - 0.2**0.2), abs=0.7)
    pvalues = bayes.check_posterior(200, seed=0)
    assert pvalues.shape == (6, 4) and 0.2 < pvalues.mean() < 0.8
    bayes.save(tmp_path / "fit.zarr")
    loaded = dx.load(tmp_path / "fit.zarr")
    xr.testing.assert_identical(*(f.probability(3, quantile=0.97) for f in (bayes, loaded)))
    with pytest.raises(dx.InputError, match="data=series"):
        loaded.check_posterior()
    assert list(dx.compare({"markov": bayes})) == ["n_params", "loglik", "deviance", "difference"]


@unmixed
def test_p_values_expose_a_model_without_dependence(heat):
    model = with_specs(MARKOV, alpha=0.99, gamma=0.01)
    with pytest.warns(dx.DxtremeWarning, match="dependence between days departs"):
        wrong = dx.fit_heatwaves(heat[:, 0], model, seed=0, **SHORT)
    assert wrong.check_posterior(50, seed=0).sel(period="all", statistic="consecutive_pairs") == 0


def test_heat_waves_per_season_follow_from_the_closed_form(heat):
    fit = dx.fit_heatwaves(heat, MARKOV, method="pairwise")
    p3, p4 = (fit.probability(days, quantile=0.97) for days in (3, 4))
    found = fit.heatwaves_per_season(3, quantile=0.97, seed=0)
    assert (abs(found - (90 * p3 - 89 * p4)) < 4 * found.stderr).all()
    np.testing.assert_allclose(fit.return_period(3, quantile=0.97, seed=0), 1 / found)
    hot = fit.simulate(2000, seed=0) > heat.quantile(0.97, "time")
    np.testing.assert_allclose(
        hot.mean(("season", "day")), fit.probability(1, quantile=0.97), rtol=0.1
    )


@pytest.mark.slow
@unmixed
def test_chains_resume_and_do_not_depend_on_the_cluster(heat, scheduler, tmp_path, monkeypatch):
    with pytest.warns(dx.DxtremeWarning, match="mix poorly"):
        whole = dx.fit_heatwaves(heat, MARKOV, seed=3, **SHORT)
    chain, begun = Sampler.draw_chain, []

    def failing(self, job, model):
        if job.site == 2 and not begun:
            raise KeyboardInterrupt
        begun.extend([job.site] if begun else [])
        return chain(self, job, model)

    with monkeypatch.context() as patch, dask.config.set(scheduler="synchronous"):
        patch.setattr(Sampler, "draw_chain", failing)
        with pytest.raises(KeyboardInterrupt):
            dx.fit_heatwaves(heat, MARKOV, seed=3, store=tmp_path / "fit.zarr", **SHORT)
        begun.append("again")
        resumed = dx.fit_heatwaves(heat, MARKOV, store=tmp_path / "fit.zarr", **SHORT)
    assert begun == ["again", 2, 2]
    with Client(scheduler):
        spread = dx.fit_heatwaves(heat.chunk(time=500), MARKOV, seed=3, **SHORT)
    for other in (resumed, spread):
        xr.testing.assert_allclose(other.posterior, whole.posterior)
    with pytest.raises(dx.OutputExistsError):
        dx.fit_heatwaves(heat + 1, MARKOV, store=tmp_path / "fit.zarr", **SHORT)


def test_a_replicate_is_the_fit_to_its_seasons(heat):
    with nothing_computed():
        fit = dx.fit_heatwaves(heat.chunk(time=300, site=2), MARKOV, method="pairwise")
    boot = dx.bootstrap(fit, 3, seed=5)
    seasons = np.repeat(np.arange(30), multiplicities(np.arange(30), 5, 1).astype(int))
    copy = heat.copy(data=heat.values.reshape(30, 92, 3)[seasons].reshape(-1, 3))
    expected = dx.fit_heatwaves(copy, MARKOV, method="pairwise", threshold=fit.threshold)
    xr.testing.assert_allclose(
        boot.replicates.isel(replicate=1, drop=True), expected.params, rtol=1e-4
    )
    limits = boot.intervals(statistic=lambda f: f.probability([2, 4], quantile=0.97), batched=True)
    assert limits.sizes == {"days": 2, "site": 3, "bound": 2}


def test_winters_minima_and_units_change_nothing(heat):
    days = xr.date_range("1980-11-01", periods=365 * 30, calendar="noleap", use_cftime=True)
    cold = (-1e-4 * heat).assign_coords(time=days[np.isin(days.month, (11, 12, 1))])
    fits = (
        dx.fit_heatwaves(heat, MARKOV, method="pairwise"),
        dx.fit_heatwaves(cold, MARKOV, method="pairwise", months=(1, 12, 11), minima=True),
    )
    np.testing.assert_allclose(
        fits[0].probability(3, level=32), fits[1].probability(3, level=-32e-4), rtol=1e-4
    )


@expecting("dependence")
@pytest.mark.filterwarnings("ignore:At 1 of 2 sites the readings are rounded")
def test_bad_sites_get_a_status_and_ties_are_censored(heat):
    noise = np.random.default_rng(0).normal(size=len(heat))
    never_twice = heat[:, 0].copy(data=noise + 9 * (np.arange(len(heat)) % 4 == 0))
    sites = [
        heat[:, 0].round(),
        heat[:, 0] * np.nan,
        heat[:, 0].where(heat.time.dt.year < 1983),
        heat[:, 0] * 0,
        never_twice,
    ]
    with pytest.warns(dx.DxtremeWarning, match="1 too_few.*1 constant.*1 penalised"):
        fit = dx.fit_heatwaves(xr.concat(sites, "site"), MARKOV, method="pairwise")
    assert fit.status.values.tolist() == [0, 1, 2, 3, 4]
    assert fit.n[0] == (sites[0] > fit.threshold[0]).sum() < (sites[0] >= fit.threshold[0]).sum()
    assert fit.probability(2, quantile=0.97).notnull().values.tolist() == [
        True,
        False,
        False,
        False,
        True,
    ]


def test_empirical_coefficients_by_lag_and_period():
    data = simulated_heat(TRUTHS["kernel"], 200, sites=20)
    table = dx.serial_extremal_coefficient(
        data, lags=[1, 3], strata={"a": "year < 2080", "b": "year >= 2080"}
    )
    truth = TRUTHS["kernel"].extremal_coefficient(table.lag)
    assert abs(table.theta.mean("site") - truth).max() < 0.02
    assert 0.78 < ((table.lower < truth) & (truth < table.upper)).mean() < 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d, f: dx.fit_heatwaves(d[::2], MARKOV), "daily|uneven"),
        (lambda d, f: dx.fit_heatwaves(dx.block_maxima(d, months=(6, 7, 8)), MARKOV), "daily"),
        (lambda d, f: dx.fit_heatwaves(d, MARKOV, months=(6, 8)), "unbroken"),
        (lambda d, f: dx.fit_heatwaves(d, with_specs(MARKOV, alpha="1 + day")), "within a season"),
        (lambda d, f: dx.fit_heatwaves(d.chunk().expand_dims(x=9000), MARKOV), "hours.*pairwise"),
        (lambda d, f: f.probability(4, level=20), "below the threshold"),
        (lambda d, f: f.probability(4, quantile=0.9), "below the threshold"),
        (lambda d, f: f.probability(15, level=31), "limit of 14"),
        (lambda d, f: dx.bootstrap(f), "intervals"),
    ],
)
def test_bad_input_names_its_cause(heat, bayes, call, message):
    with pytest.raises(dx.InputError, match=message):
        call(heat, bayes)


def test_reflected_limits_take_each_sites_effective_seasons():
    model = dx.HeatwaveModel(weights="markov", alpha=0.4, gamma=0.5)
    data = xr.concat([simulated_heat(model, years=30, seed=k) for k in range(2)], "site")
    fit = dx.fit_heatwaves(
        data.assign_coords(site=[7, 9]), dx.HeatwaveModel(weights="markov"), method="pairwise"
    )
    boot, freedom = dx.bootstrap(fit, 60), estimate_of(fit)["degrees_of_freedom"]
    assert ((freedom > 1) & (freedom < 29)).all()
    mirrored = (2 * fit.params["shape"] - boot.replicates["shape"]).sel(site=9)
    reach = stats.t.ppf(0.9, float(freedom.sel(site=9))) * (30 / 29) ** 0.5
    expected = np.quantile(mirrored, stats.norm.cdf([-reach, reach]), method="weibull")
    np.testing.assert_allclose(boot.intervals(0.8)["shape"].sel(site=9), expected)
    alone = boot.intervals(0.8, statistic=lambda f: f.params["shape"].sel(site=9), batched=True)
    np.testing.assert_allclose(alone, expected)


def test_each_method_of_fitting_refuses_what_only_the_other_has(heat, bayes):
    pairwise = dx.fit_heatwaves(heat[:, 0], MARKOV, method="pairwise")
    for name in ("posterior", "draws", "r_hat", "ess", "deviance"):
        with pytest.raises(UnsupportedError, match="has a posterior"):
            getattr(pairwise, name)
    for method in (pairwise.intervals, pairwise.check_posterior):
        with pytest.raises(UnsupportedError, match="has a posterior"):
            method()
    assert hasattr(pairwise, "clic") and not hasattr(bayes, "clic")
    with pytest.raises(UnsupportedError, match="its own uncertainty"):
        dx.bootstrap(bayes, 5)
