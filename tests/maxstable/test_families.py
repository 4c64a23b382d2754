import itertools

import mpmath as mp
import numpy as np
import oracles
import pandas as pd
import pytest
import xarray as xr
from hypothesis import example, given
from hypothesis import strategies as st
from samples import MODELS, frechet_field, grid, model_name, stations, tiles_of
from scipy import stats

import dxtreme as dx
from dxtreme.inference.formulas.parameters import Parameters, domains_of
from dxtreme.inference.results import estimate_of
from dxtreme.kernels.maxstable import extremal_t
from dxtreme.kernels.maxstable.matern import matern_complement
from dxtreme.maxstable.fitting.likelihood import PairLikelihood
from dxtreme.maxstable.pair_laws import Sample
from dxtreme.parallel.pairs import Pairs

each_model = pytest.mark.parametrize("model", MODELS, ids=model_name)
SWISS = {
    "schlather_powexp": (dx.Schlather, {}),
    "schlather_matern": (dx.Schlather, {"correlation": "matern"}),
    "schlather_cauchy_smooth_1": (dx.Schlather, {"correlation": "cauchy", "smooth": 1}),
    "geometric_gaussian_powexp_variance_9": (dx.GeometricGaussian, {}),
    "extremal_t_powexp": (dx.ExtremalT, {}),
}


def fit_all_pairs(data, model, **options):
    return dx.fit_maxstable(data, model, margins="frechet", max_distance=np.inf, **options)


def freed(model, value=None):
    return type(model)(**(vars(model) | dict.fromkeys(domains_of(model), value)))


def laws(model, sites, **changes):
    for i, j in itertools.combinations(range(sites.sizes["station"]), 2):
        h = (sites[name].values[j] - sites[name].values[i] for name in ("x", "y", "elevation"))
        yield i, j, *oracles.pair_law(type(model).__name__, vars(model) | changes, *h)


def student_term(z1, z2, alpha, dof):
    log_z, pair = np.log([[z1], [z2]]), (np.array([k], "u4") for k in (0, 1))
    arguments = log_z, np.exp(-log_z), *pair, np.arange(2), np.ones(2), np.sin([alpha / 2])
    table = extremal_t.student_table(np.array(float(dof)))
    return extremal_t.sum_pair_terms(*arguments, table, np.ones(1), False).ravel()


def test_extremal_t_density_matches_the_reference_far_into_the_tails(reference_dir):
    rows = pd.read_csv(reference_dir / "pair_densities.csv").query("family == 'extremal_t'")
    found = [student_term(r.z1, r.z2, np.arccos(r.rho), r.dof)[0] for r in rows.itertuples()]
    assert len(found) == 72
    np.testing.assert_allclose(found, rows.logpdf, rtol=1e-9)


@given(st.floats(-2, 6), st.floats(-2, 6), st.floats(0.05, 1.57), st.floats(-1, 5))
def test_extremal_t_term_for_any_degrees_of_freedom(log_z1, log_z2, alpha, log_dof):
    z1, z2, dof = np.exp([log_z1, log_z2, log_dof])
    found, point = student_term(z1, z2, alpha, dof), np.array([alpha, dof])
    assert found[0] == pytest.approx(
        oracles.extremal_t_logpdf(z1, z2, np.cos(alpha), dof), rel=1e-9, abs=1e-9
    )
    # In logarithms of alpha and dof, so that one step and one tolerance suit both.
    slopes = oracles.jacobian(lambda p: student_term(z1, z2, *(point * np.exp(p)))[:3], np.zeros(2))
    hessian = np.array([found[[3, 4]], found[[4, 5]]]) * np.outer(point, point)
    np.testing.assert_allclose(found[1:3] * point, slopes[0], rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(hessian, slopes[1:] * point[:, None], rtol=1e-4, atol=1e-4)


@given(st.floats(-9, 3), st.floats(0.02, 20))
@example(3.0, 18.0)
@example(3.0, 20.0)
def test_matern_keeps_its_digits_at_short_distances(log_u, order):
    def exact(log_u, n):
        return 1 - 2 ** (1 - n) / mp.gamma(n) * mp.exp(n * log_u) * mp.besselk(n, mp.exp(log_u))

    with mp.workdps(40):
        known = [float(mp.diff(exact, (log_u, order), k)) for k in ((0, 0), (1, 0), (0, 1))]
    found = matern_complement(np.array(log_u), np.array(order))[:3]
    np.testing.assert_allclose(found, known, rtol=1e-7, atol=1e-9 * known[0])


@pytest.mark.parametrize("key", SWISS)
def test_swiss_fits_match_spatialextremes(swiss_frechet, reference, key):
    (family, options), known = SWISS[key], reference[key]
    model = family(**options, **known["params"])
    given = dx.pairwise_loglik(swiss_frechet, model, max_distance=np.inf)
    assert given == pytest.approx(known["loglik"], abs=0.01)
    fit = fit_all_pairs(swiss_frechet, family(**options))
    assert fit.converged and fit.loglik >= given
    for name, error in known["sandwich_stderr"].items():
        assert fit.params[name] == pytest.approx(known["params"][name], rel=1e-3)
        assert fit.stderr[name] == pytest.approx(error, rel=0.03)
    assert fit.clic / 2 + fit.loglik == pytest.approx(known["clic_trace"], rel=0.03)


def test_swiss_smith_matches_spatialextremes(swiss_frechet, reference):
    def entries(p):
        return dx.Smith(range=np.exp(p[0]), ratio=np.exp(p[1]), angle=p[2]).covariance.flat[
            [0, 1, 3]
        ]

    with pytest.warns(dx.DxtremeWarning, match="departs.*understates"):  # Storms are too smooth.
        fit = fit_all_pairs(swiss_frechet, dx.Smith(ratio=None, angle=None))
    known = reference["smith"]
    point = np.array([np.log(fit.model.range), np.log(fit.model.ratio), fit.model.angle])
    slopes = oracles.jacobian(entries, point)
    errors = np.sqrt(np.diag(slopes @ estimate_of(fit).variables["covariance"].values @ slopes.T))
    np.testing.assert_allclose(entries(point), list(known["params"].values()), rtol=1e-3)
    np.testing.assert_allclose(errors, list(known["sandwich_stderr"].values()), rtol=0.03)
    assert fit.loglik == pytest.approx(known["loglik"], abs=0.01)
    assert fit.clic / 2 + fit.loglik == pytest.approx(known["clic_trace"], rel=0.03)


@pytest.mark.filterwarnings("ignore:The fitted dependence departs")  # Smith's, from Swiss rain.
@pytest.mark.parametrize(
    "nested", [(dx.Smith(), dx.BrownResnick(smooth=2)), (dx.Schlather(), dx.ExtremalT(dof=1))]
)
def test_nested_cases_agree(swiss_frechet, nested):
    small, large = (fit_all_pairs(swiss_frechet, model) for model in nested)
    assert small.clic == pytest.approx(large.clic, rel=1e-12)
    assert small.model.range == pytest.approx(large.model.range, rel=1e-8)


@each_model
def test_likelihood_and_extremal_coefficient_equal_the_oracle(model):
    data = dx.simulate(model, stations(), 15, seed=0)
    data[3, 2] = np.nan
    z, total = data.values, 0
    for i, j, logpdf, theta in laws(model, data):
        both = ~np.isnan(z[:, i] + z[:, j])
        total += logpdf(z[both, i], z[both, j]).sum()
        east, north, up = (float(data[k][j] - data[k][i]) for k in ("x", "y", "elevation"))
        place = np.hypot(east, north), np.arctan2(north, east)
        assert model.extremal_coefficient(*place, height_difference=up) == pytest.approx(theta)
    with tiles_of(500):
        assert dx.pairwise_loglik(data, model, max_distance=np.inf) == pytest.approx(
            total, rel=1e-10
        )
    assert model.extremal_coefficient(0) == 1


@each_model
@pytest.mark.parametrize("formula", [None, "1 + year"])
def test_analytic_derivatives_equal_numerical_ones(model, formula):
    data, free = dx.simulate(model, stations(), 11, seed=0), freed(model, formula)
    parameters = Parameters(domains_of(free), vars(free), pd.DataFrame({"year": np.arange(11.0)}))
    likelihood = PairLikelihood.of(free, parameters)
    pairs = Pairs.within(np.c_[data.x, data.y], 12, 2.5, 0, data.elevation.values)
    sample, coef = (
        Sample.of(np.log(data.values.T), np.arange(11.0) % 3),
        np.full(parameters.size, 0.2),
    )
    for p in parameters:
        coef[p.span.start] = p.working(getattr(model, p.name))

    def evaluate(point):
        return likelihood.evaluate(pairs, np.ones(12), sample, point, False)

    found = evaluate(coef)
    slope = oracles.jacobian(lambda p: evaluate(p).value, coef, 1e-6)
    curvature = oracles.jacobian(lambda p: evaluate(p).gradient, coef, 1e-6)
    np.testing.assert_allclose(found.gradient, slope, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(found.hessian, curvature, rtol=1e-5, atol=1e-4)


@each_model
def test_simulated_margins_and_pairs_have_the_models_law(model):
    n, sites = 20_000, stations(8)
    z = dx.simulate(model, sites, n, seed=0).values
    assert min(stats.kstest(1 / site, "expon").pvalue for site in z.T) > 0.001 / 8
    for i, j, _, theta in laws(model, sites):
        assert abs(theta * np.mean(1 / np.maximum(z[:, i], z[:, j])) - 1) < 4.5 / n**0.5


@pytest.mark.parametrize(
    ("k", "name", "values"),
    [
        (0, "range", [0.5, 8]),
        (0, "smooth", [0.3, 2]),
        (4, "dof", [0.5, 9]),
        (5, "variance", [0.5, 9]),
    ],
)
def test_each_field_has_its_own_parameters(k, name, values):
    n, sites, model = 8000, stations(4), MODELS[k]
    z = dx.simulate(model, sites, 2 * n, seed=0, params={name: np.repeat(values, n)}).values
    for part, value in zip(np.split(z, 2), values, strict=True):
        for i, j, _, theta in laws(model, sites, **{name: value}):
            assert abs(theta * np.mean(1 / np.maximum(part[:, i], part[:, j])) - 1) < 4.5 / n**0.5


@each_model
def test_every_parameter_is_recovered_without_start_values(model):
    fit = fit_all_pairs(dx.simulate(model, stations(30), 1500, seed=0), freed(model))
    assert fit.converged
    for name in domains_of(model):
        assert abs(fit.params[name] - getattr(model, name)) < 4 * fit.stderr[name], name


def test_a_quarter_turn_rescales_the_elevation_term():
    model = dx.BrownResnick(range=4, smooth=1, ratio=2, angle=0.3, elevation=0.004)
    fit = fit_all_pairs(dx.simulate(model, stations(20), 400, seed=0), freed(model))
    for name, value in {
        "range": 2,
        "ratio": 0.5,
        "elevation": 0.002,
        "angle": 0.3 - np.pi / 2,
    }.items():
        assert abs(fit.params[name] - value) < 4 * fit.stderr[name]


@pytest.mark.slow
def test_a_spline_surface_survives_saving(tmp_path):
    months = xr.date_range("1980", periods=240, freq="MS")
    enso = pd.Series(np.random.default_rng(0).normal(size=240), months, name="enso")
    truth = np.exp(0.5 + 0.4 * np.cos(np.pi * months.month / 6))
    data = dx.simulate(dx.BrownResnick(smooth=1), grid(8, 8), 240, seed=0, params={"range": truth})
    noleap = data.assign_coords(time=months).convert_calendar("noleap")
    model = dx.BrownResnick(range="1 + radial(enso, 3):cyclic(month, 4)")
    fit = dx.fit_maxstable(noleap, model, margins="frechet", covariates=enso)
    assert fit.params["range_coef"].size == 10
    fit.save(tmp_path / "fit.zarr")
    loaded, at = dx.load(tmp_path / "fit.zarr"), {"enso": [-1, 1], "month": [6, 12]}
    xr.testing.assert_allclose(loaded.at(at), fit.at(at))
    xr.testing.assert_allclose(
        loaded.extremal_coefficient(2, **at), fit.extremal_coefficient(2, **at)
    )
    xr.testing.assert_identical(loaded.simulate(seed=1), fit.simulate(seed=1))
    assert (loaded.at(at)["range"].diff("month") > 0).all()
    with pytest.warns(dx.DxtremeWarning, match="extrapolated"):
        loaded.at(enso=9, month=1)
    boot = dx.bootstrap(fit, 30)
    limits = boot.intervals(statistic=lambda f: f.at(at))["range"]
    xr.testing.assert_allclose(
        limits, boot.intervals(statistic=lambda f: f.at(at)["range"], transform="log")
    )


def test_a_fit_simulates_on_the_scale_of_its_data():
    months = xr.date_range("1950", periods=720, freq="MS")
    z = frechet_field(3, 3, 720).drop_vars("time").assign_coords(time=months)
    cold = (-(10 * z.time.dt.month + z.x + np.log(z))).where((z.x > 0) | (z.y > 0))
    fit = dx.fit_maxstable(cold, dx.BrownResnick(), minima=True)
    record = fit.simulate(seed=0)
    assert (record.time == cold.time).all() and (record.isnull() == cold.isnull()).all()
    frechet = fit.simulate(seed=0, frechet=True)
    xr.testing.assert_allclose(fit.margins.to_frechet(record), frechet)
    april = fit.simulate(20_000, seed=0, month=4)
    share = (april < fit.margins.return_level(10, month=4)).mean("time").values.ravel()[1:]
    assert np.abs(share - 0.1).max() < 4.5 * (0.09 / 20_000) ** 0.5
    with pytest.raises(ValueError, match="differ by month"):
        fit.simulate(5)
    with pytest.raises(ValueError, match="frechet=True"):
        dx.fit_maxstable(cold, dx.BrownResnick(), margins="ranks", minima=True).simulate()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dx.Schlather(nugget=1), r"nugget must lie in \[0, 1\)"),
        (lambda: dx.ExtremalT(dof=0), "dof must lie"),
        (lambda: dx.Schlather(smooth=3), "smooth must lie"),
        (lambda: dx.Schlather(correlation="bessel"), "powexp"),
        (lambda: dx.Smith().covariance, "range"),
        (lambda: fit_all_pairs(frechet_field(), dx.Smith(elevation=None)), "'elevation'"),
        (lambda: fit_all_pairs(frechet_field(), dx.ExtremalT(dof="1 + soi")), "covariate 'soi'"),
        (lambda: dx.simulate(MODELS[0], grid(2, 2), 1), "'elevation'"),
        (lambda: dx.simulate(dx.Smith(), grid(2, 2), 2, params={"range": [1, -1]}), "range must"),
        (lambda: dx.simulate(dx.Smith(), grid(2, 2), 3, params={"range": [1, 2]}), "per field"),
        (lambda: dx.simulate(dx.Smith(range=1), grid(101, 100), 1), "10,000 sites"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(dx.InputError, match=message):
        call()


def test_a_missing_or_constant_elevation_is_named():
    data = dx.simulate(MODELS[0], stations(), 20, seed=0)
    for height, message in (
        (data.elevation.where(data.x > 1), "no elevation"),
        (0 * data.x, "same"),
    ):
        with pytest.raises(dx.InputError, match=message):
            fit_all_pairs(data.assign_coords(elevation=height.variable), dx.Smith(elevation=None))


def test_a_singular_hessian_names_its_parameters():
    with pytest.warns(dx.DxtremeWarning, match="flat in .*range"):
        fit = dx.fit_maxstable(frechet_field(), dx.Schlather(), margins="frechet", max_distance=1)
    assert not fit.converged
