import warnings

import numpy as np
import oracles
import pytest
import xarray as xr
from distributed import Client
from samples import flat, simulated_summers, tiles_of
from scipy import stats

import dxtreme as dx
from dxtreme.conditional.data import ConditionalData, ConditionalTile, Sample
from dxtreme.conditional.likelihood import ConditionalLikelihood
from dxtreme.conditional.model import EventModel
from dxtreme.conditional.optimisation import EmpiricalDependence, Maximiser
from dxtreme.inference.formulas.parameters import Parameters, domains_of, specs_of, with_specs
from dxtreme.inference.results import estimate_of
from dxtreme.kernels.conditional import Events
from dxtreme.parallel.parts import LocalPartitions
from dxtreme.parallel.tiles import Tile

pytestmark = pytest.mark.filterwarnings("ignore:The estimate of .* ended on a bound")

RESIDUAL = {"beta": 0.4, "mu": 0.2, "sigma": 0.8, "phi_s": 3, "p_s": 1.2, "phi_t": 4, "p_t": 1.1}
TILTED = RESIDUAL | {"ratio": 0.7, "angle": -0.5}
JOINED = TILTED | {"lambda_s": 0.3, "kappa_s": 0.6, "lambda_t": 0.2, "kappa_t": 0.5, "eta": 0.7}
APART = TILTED | {"lambda_s": 4, "kappa_s": 1.1, "lambda_t": 5, "kappa_t": 0.9}
CASES = {
    "nonseparable": JOINED,
    "separable with deltas": APART | {"delta_s": 0.8, "delta_t": 0.4},
    "delta-Laplace": JOINED | {"residual_shape": 1.4},
}
ORIGIN = {"x": 1, "y": 1}


def model_of(p, free=False):
    residual = "delta_laplace" if "residual_shape" in p else "gaussian"
    given = dict.fromkeys(p) if free else p
    return dx.ConditionalModel(separable="eta" not in p, residual=residual, **given)


def with_gaps(data):
    gappy = data.where(np.random.default_rng(1).random(data.shape) > 0.1)
    gappy[:100, 0, 0] = np.nan
    return gappy


@pytest.fixture(scope="module")
def sea():
    return simulated_summers(3, 4, years=20)


@pytest.fixture(scope="module")
def fit(sea):
    return dx.fit_conditional(sea, dx.ConditionalModel())


def fixed_at(fit, p):
    """The sites and the data of `fit`, with a known model."""
    model, estimate = model_of(p), estimate_of(fit)
    known = estimate.with_variables(
        xr.Dataset(specs_of(model)),
        settings=estimate.settings | {"model": dict(vars(model))},
        parameters=Parameters(domains_of(model), vars(model), estimate.table),
    )
    return dx.ConditionalFit(known)


@pytest.mark.parametrize("kind", ["nonseparable", "separable"])
def test_reference_likelihoods(data_dir, reference, kind):
    sst = dx.open_dataset(data_dir / "oisst_tasman.zarr")["sst"]
    sst, known = (
        sst.isel(lat=slice(0, 12, 3), lon=slice(16, 31, 3)),
        reference["oisst_conditional_loglik"][kind],
    )
    found = dx.conditional_loglik(sst, model_of(known["params"]), months=(1, 2, 3), metric="planar")
    assert found == pytest.approx(known["loglik"], abs=1e-4)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("gaps", "reach"), [(False, np.inf), (True, np.inf), (True, 1.5)])
def test_likelihood_equals_dense_matrices(case, gaps, reach):
    data = simulated_summers(3, 3, years=3)
    data = with_gaps(data) if gaps else data
    values, x, y = flat(data)
    blocks = oracles.laplace_blocks(values, 92, 3)
    with tiles_of(3000):
        found = dx.conditional_loglik(
            data.chunk(time=50), model_of(CASES[case]), days=3, max_distance=reach
        )
    assert found == pytest.approx(
        oracles.conditional_loglik(blocks, x, y, CASES[case], reach=reach), rel=1e-8
    )


@pytest.mark.parametrize("case", CASES)
def test_gradient_equals_differences(case):
    data, p = with_gaps(simulated_summers(3, 3, years=3)), CASES[case]
    model = with_specs(model_of(p, free=True), mu="1 + year")
    source = ConditionalData.check(data, 3, 0.95, None, 2.0, None, False)
    parameters = Parameters.for_blocks(domains_of(model), vars(model), source.blocks, None)
    likelihood, parts = ConditionalLikelihood.of(model, parameters, 3), source.tiles(model)
    point = np.hstack([[0.2, 0.1] if q.design else q.working(p[q.name]) for q in parameters.free])
    shifts = 1e-5 * np.eye(len(point))
    ahead, behind = (
        [e.value for e in likelihood.total(parts, point + s, False)] for s in (shifts, -shifts)
    )
    found = likelihood.with_scores(parts, point, source.daily.season_number)
    np.testing.assert_allclose(
        found.gradient, np.subtract(ahead, behind) / 2e-5, rtol=2e-5, atol=1e-4
    )


def test_blocks_restart_after_a_gap_and_minima_are_negated():
    data = simulated_summers(2, 2, years=1)[:91].drop_isel(time=45)
    values, x, y = flat(data)
    expected = oracles.conditional_loglik(oracles.laplace_blocks(values, 45, 4), x, y, JOINED)
    assert dx.conditional_loglik(-data, model_of(JOINED), days=4, minima=True) == pytest.approx(
        expected
    )


@pytest.mark.parametrize("p", [JOINED, APART, CASES["delta-Laplace"]], ids=["5", "4", "Laplace"])
def test_parameters_are_recovered_from_simulated_events(p):
    n, days, rng = 1500, 4, np.random.default_rng(0)
    points = np.indices((3, 3), float).reshape(2, -1).T
    site, day = rng.integers(9, size=n), rng.integers(days, size=n)
    fields = EventModel(model_of(p), points, np.arange(days)).draw(site, day, n, 2.3, rng)
    values, model = fields.reshape(-1, 9), model_of(p, free=True)
    events = Events(site, days * np.arange(n), day, fields[range(n), day, site], np.ones(n))
    tile = ConditionalTile.build(values.T, points, points, Tile(np.arange(9), 9), np.inf)
    parts = LocalPartitions([(tile, Sample(values, [events]))])
    parameters = Parameters(domains_of(model), vars(model), xr.DataArray(values).to_pandas())
    maximiser = Maximiser.of(
        ConditionalLikelihood.of(model, parameters, days),
        parameters,
        EmpiricalDependence.of(parts, days),
    )
    end, hessian = maximiser.maximum(parts, None, None)
    miss = end.point - [q.working(p[q.name]) for q in parameters.free]
    assert end.converged
    assert miss @ -hessian @ miss < stats.chi2.isf(0.001, len(miss))


def test_the_fit_is_a_maximum_also_on_a_bound(sea):
    with pytest.warns(dx.DxtremeWarning, match="departs.*lag of 1 day|on a bound"):
        fit = dx.fit_conditional(sea, dx.ConditionalModel(lambda_t=2))
    assert fit.converged and "eta" in fit.on_bound and np.isnan(fit.stderr["eta"])
    for name in ("lambda_s", "kappa_t", "sigma", "phi_t"):
        for factor in (0.99, 1.01):
            moved = with_specs(fit.model, **{name: factor * getattr(fit.model, name)})
            assert dx.conditional_loglik(sea, moved) < fit.loglik


def test_anisotropy_is_reported_with_ratio_below_one():
    data = simulated_summers(4, 4, years=10, stretch=2)
    found = dx.fit_conditional(data, dx.ConditionalModel(ratio=None, angle=None), days=3)
    assert found.converged and 0.4 < found.model.ratio < 0.6
    assert abs(np.cos(found.model.angle)) < 0.1
    assert dx.conditional_loglik(data, found.model, days=3) == pytest.approx(found.loglik)


@pytest.mark.slow
def test_the_unit_of_distance_and_the_cluster_do_not_matter(sea, scheduler):
    model = dx.ConditionalModel()
    plain = dx.fit_conditional(sea, model, max_distance=1.5)
    with Client(scheduler), tiles_of(100_000):
        metres = sea.assign_coords(x=25e3 * sea.x, y=25e3 * sea.y).chunk(time=500, x=2)
        spread = dx.fit_conditional(metres, model, max_distance=37.5e3)
    assert spread.converged and spread.loglik == pytest.approx(plain.loglik, rel=1e-8)
    assert spread.model.phi_s == pytest.approx(25e3 * plain.model.phi_s, rel=1e-3)


@pytest.mark.parametrize("case", CASES)
def test_simulation_matches_the_dense_model_and_chi(fit, case):
    p, known = CASES[case], fixed_at(fit, CASES[case])
    events = known.simulate(40_000, origin=ORIGIN, quantile=0.97, lags=[0, 1], seed=0)
    fields, k, level = events.values.reshape(40_000, -1), 5, -np.log(0.06)
    distance, lag, covariance = oracles.conditional_geometry(
        p, *flat(events.rename(event="time")[:, 0])[1:], 2
    )
    a = fields[:, [k]] * oracles.conditional_alpha(p, distance[k], lag[k])
    z, rho = (fields - a) / (1 + a ** p["beta"]), covariance[k] / p["sigma"] ** 2
    assert stats.kstest(fields[:, k] - level, "expon").pvalue > 0.001
    np.testing.assert_allclose(z.mean(axis=0), p["mu"] * (1 - rho), atol=0.016)
    np.testing.assert_allclose(np.cov(z.T), covariance - np.outer(covariance[k], rho), atol=0.025)
    fitted = known.chi(xr.DataArray(distance[k]), xr.DataArray(lag[k]), quantile=0.97)
    np.testing.assert_allclose((fields > level).mean(axis=0), fitted, atol=0.01)


def test_importance_sampling_agrees_with_plain_rejection(fit):
    """Plain rejection keeps all events of the first site, and the second's that miss the first."""
    known, pair, level = fixed_at(fit, JOINED), [ORIGIN, {"x": 2, "y": 1}], -np.log(0.04)
    events = known.simulate(100_000, origin=ORIGIN, quantile=0.98, lags=[0], seed=1)
    first, second = (events.sel(site).values[:, 0] for site in pair)
    both = np.mean(second > level)
    found = known.expectation(
        lambda x: (x > level).sum(), quantile=0.98, sites=pair, days=1, seed=0, n=3000
    )
    assert abs(found - 2 / (2 - both)) < 4 * found.stderr < 0.05
    assert found.probability == pytest.approx(0.02 * (2 - both), rel=0.03)
    assert first.min() > level


def longest_run(hot, centre, run_length):
    """Of the cluster around a day, and the days of that cluster."""
    days = np.flatnonzero(hot)
    cluster = next(
        c for c in np.split(days, np.flatnonzero(np.diff(days) > run_length) + 1) if centre in c
    )
    return max(map(len, np.split(cluster, np.flatnonzero(np.diff(cluster) > 1) + 1))), cluster


@pytest.mark.slow
@pytest.mark.parametrize(("case", "sites"), [("nonseparable", 1), ("delta-Laplace", 2)])
def test_spells_agree_with_rejection_from_whole_events(fit, case, sites):
    known, places = fixed_at(fit, CASES[case]), [ORIGIN, {"x": 2, "y": 1}][:sites]
    points = np.array([[1.0, 1.0], [2.0, 1.0]])[:sites]
    level, rng, runs = -np.log(0.08), np.random.default_rng(0), []
    for field in EventModel(known.model, points, np.arange(-40, 41)).draw(
        0, 40, 12_000, level, rng
    ):
        if (hot := (field > level).all(axis=1))[40]:
            run, cluster = longest_run(hot, 40, 3)
            runs += [run] * int(field[cluster, 0].max() == field[40, 0])
    found = known.spell_return_period(
        [1, 2, 4], quantile=0.96, sites=places, run_length=3, n=50_000, seed=0
    )
    share = np.mean(np.array(runs)[:, None] >= [1, 2, 4], axis=0)
    np.testing.assert_allclose(
        1 / (found * found.clusters_per_year), share, atol=2 / len(runs) ** 0.5
    )


def test_observed_spells_are_counted(sea, fit):
    series = sea.sel(ORIGIN).values
    hot = (stats.rankdata(series) / (len(series) + 1) > 0.96).reshape(20, 92)
    clusters = {
        (year, cluster[0]): run
        for year, day in np.argwhere(hot)
        for run, cluster in [longest_run(hot[year], day, 10)]
    }
    found = fit.spell_return_period(3, quantile=0.96, sites=[ORIGIN], n=1000, seed=0)
    assert found.clusters_per_year == len(clusters) / 20
    assert found.empirical == 20 / sum(run >= 3 for run in clusters.values())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The record is short")  # The copy has its days end to end.
def test_a_replicate_is_the_fit_to_its_resampled_days(sea, fit, tmp_path):
    boot = dx.bootstrap(fit, 3, seed=4, store=tmp_path / "boot.zarr", method="resample")
    weight = estimate_of(fit).data.resampling("20D").weights(4, 1).astype(int)
    assert not (np.flatnonzero(weight) % 92 % 5).any()
    days = (np.repeat(np.arange(len(weight)), weight)[:, None] + np.arange(20)).ravel()
    assert len(days) == 1840 and (days.reshape(-1, 20) // 92).std(axis=1).max() == 0
    copy = sea[days].assign_coords(time=xr.date_range("2000", periods=len(days)))
    expected = dx.fit_conditional(copy, dx.ConditionalModel()).params
    xr.testing.assert_allclose(
        boot.replicates.isel(replicate=1, drop=True), expected, atol=2e-3, rtol=2e-3
    )
    assert "20-day blocks" in repr(dx.load(tmp_path / "boot.zarr"))
    limits = boot.intervals(
        statistic=lambda f: f.spell_return_period(3, quantile=0.96, n=1000, seed=0)
    )
    assert limits[0] < limits[1]
    assert dx.bootstrap(fit, 2, block=1, method="resample").failed == 0
    longer = dx.bootstrap(fit, 4, seed=4, store=tmp_path / "boot.zarr")  # It goes on as it began.
    again = dx.bootstrap(fit, 4, seed=4, method="resample")
    xr.testing.assert_allclose(longer.replicates, again.replicates)
    with pytest.raises(dx.OutputExistsError, match="method"):
        dx.bootstrap(fit, 4, seed=4, store=tmp_path / "boot.zarr", method="reweight")


@pytest.mark.parametrize("block", ["20D", 1])
def test_a_replicate_with_the_mean_weights_is_the_fit_itself(fit, block):
    estimate = estimate_of(fit)
    scheme = estimate.data.resampling(block)
    weights = (np.ones(len(scheme.units)) if block == 1 else scheme.mean_weights())[None]
    refits = estimate.family.reweights([estimate], weights, scheme)
    (found,) = refits.label(refits.refit(refits.parts, weights))
    xr.testing.assert_allclose(found[list(fit.params)].isel(replicate=0), fit.params, rtol=1e-3)
    assert (dx.bootstrap(fit, 3, block=block).replicates["sigma"].std() > 1e-3).all()


def test_saved_fit_works_without_its_data(sea, fit, tmp_path):
    fit.save(tmp_path / "fit.zarr")
    loaded = dx.load(tmp_path / "fit.zarr")
    xr.testing.assert_identical(*(f.simulate(3, origin=ORIGIN, seed=0) for f in (fit, loaded)))
    with pytest.raises(dx.InputError, match="data=series"):
        loaded.check_chi()
    with pytest.raises(dx.InputError, match="data= is not"):
        dx.load(tmp_path / "fit.zarr", data=sea + 1)
    xr.testing.assert_allclose(
        dx.load(tmp_path / "fit.zarr", data=sea).check_chi(), fit.check_chi()
    )


def test_diagnostics_show_the_data(sea, fit):
    table = fit.check_events(ORIGIN, seed=0)
    peaks = table["value"].sel(ORIGIN).sel(source="observed", lag=0)
    np.testing.assert_allclose(
        np.sort(fit.from_laplace(table["value"]).sel(ORIGIN).sel(source="observed", lag=0)),
        np.sort(sea.sel(ORIGIN))[-len(peaks) :],
    )
    assert abs(table["residual"].sel(ORIGIN).sel(lag=0)).max() < 1e-12
    check = fit.check_chi(bins=[0.5, 1.2])
    assert check.n_pairs.values.tolist() == [12, 17] and check.empirical[0, 0] == 1
    far = fit.from_laplace(xr.full_like(sea[0], 12.0))
    assert (far >= sea.max("time")).all() and (far > sea.max("time")).any()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: dx.block_maxima(d, months=(6, 7, 8)), {}, "block maxima"),
        (
            lambda d: d[:40].assign_coords(
                time=np.datetime64("2000-01-01T00") + np.arange(40) ** 2
            ),
            {},
            "uneven",
        ),
        (
            lambda d: d.assign_coords(time=xr.date_range("2000", periods=len(d), freq="6h")),
            {},
            "6 hours apart",
        ),
        (lambda d: d, {"days": 93}, "longer than the season"),
        (lambda d: d, {"quantile": 0.9999}, "no exceedances"),
        (lambda d: d.assign_coords(x=[0, 1, 2, 2]), {}, "coincident"),
        (lambda d: d.reindex(x=range(100), y=range(100)), {}, "smaller max_distance"),
        (
            lambda d: d.rename(x="lon", y="lat").assign_coords(
                lon=[0, 30, 60, 90], lat=[20, 40, 60]
            ),
            {"ratio": 0.5},
            "tangent plane",
        ),
    ],
)
def test_bad_input_names_its_cause(sea, change, options, message):
    model = dx.ConditionalModel(ratio=options.get("ratio", 1.0))
    with pytest.raises(dx.InputError, match=message):
        dx.fit_conditional(change(sea), model, **{k: v for k, v in options.items() if k != "ratio"})


def test_hopeless_simulations_are_refused(fit):
    with pytest.raises(dx.InputError, match="below the fitted level"):
        fit.simulate(5, origin=ORIGIN, quantile=0.9)
    row = [{"x": x, "y": 0} for x in range(4)]
    independent = fixed_at(fit, JOINED | {"lambda_s": 50.0, "phi_s": 0.01})
    with pytest.raises(dx.InputError, match="Rejection sampling accepted"):
        independent.spell_return_period(2, quantile=0.95, sites=row)


@pytest.mark.slow
def test_events_that_are_larger_than_the_observed_ones_raise_a_doubt(data_dir):
    sst = dx.open_dataset(data_dir / "oisst_tasman.zarr")["sst"][:, 0:27:3, 15:32:3].load()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dx.DxtremeWarning)
        fit = dx.fit_conditional(sst, dx.ConditionalModel(separable=True), months=(1, 2, 3))
    with pytest.warns(dx.DxtremeWarning, match="too few small, isolated") as heard:
        fit.expectation(lambda x: x.max(x.dims[1:]), quantile=0.95, seed=0, batched=True)
    over = (fit.to_laplace() > -np.log(0.1)).sum(["lat", "lon"])
    counts = np.hstack([np.convolve(x, np.ones(5), "valid") for _, x in over.groupby("time.year")])
    assert f"in the record {counts[counts > 0].mean():.3g}." in str(heard[0].message)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
def test_a_search_that_begins_on_a_few_sites_ends_where_the_full_one_does(monkeypatch):
    sea = simulated_summers(12, 12, years=10)
    model = dx.ConditionalModel(separable=True)
    quick = dx.fit_conditional(sea, model, days=3, max_distance=1.5)
    assert estimate_of(quick).data.few_sites(model)[1] == 144 / 32
    monkeypatch.setattr("dxtreme.conditional.data._FEW_SITES", 1000)
    full = dx.fit_conditional(sea, model, days=3, max_distance=1.5)
    assert quick.converged and full.converged
    xr.testing.assert_allclose(quick.params, full.params, rtol=1e-4, atol=1e-6)
    xr.testing.assert_allclose(quick.stderr, full.stderr, rtol=1e-2)
