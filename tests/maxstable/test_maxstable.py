import warnings

import dask
import numpy as np
import oracles
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from samples import counting_reads, expecting, flat, frechet_field, grid, gumbel_field, tiles_of
from scipy import stats

import dxtreme as dx
from dxtreme.inference.formulas.parameters import Parameters, domains_of
from dxtreme.maxstable.fitting.likelihood import PairLikelihood
from dxtreme.maxstable.pair_laws import Sample
from dxtreme.parallel.pairs import Pairs

ANISOTROPIC = dx.BrownResnick(ratio=None, angle=None)


def fit_frechet(data, model=None, **options):
    return dx.fit_maxstable(data, model or dx.BrownResnick(), margins="frechet", **options)


def rank_frechet(data):
    ranks = data.copy(data=stats.rankdata(data, axis=0, nan_policy="omit"))
    return -1 / np.log(ranks / (data.count("time") + 1))


@pytest.mark.parametrize(
    ("key", "distance"), [("brown_resnick", np.inf), ("brown_resnick_within_30km", 30)]
)
def test_swiss_fits_match_spatialextremes(swiss_frechet, reference, key, distance):
    known = reference[key]
    given = dx.pairwise_loglik(
        swiss_frechet, dx.BrownResnick(**known["params"]), max_distance=distance
    )
    assert given == pytest.approx(known["loglik"], abs=0.01)
    fit = fit_frechet(swiss_frechet, max_distance=distance)
    assert fit.converged and fit.loglik >= given
    for name, error in known["sandwich_stderr"].items():
        assert fit.params[name] == pytest.approx(known["params"][name], rel=1e-3)
        assert fit.stderr[name] == pytest.approx(error, rel=0.03)
    assert fit.clic / 2 + fit.loglik == pytest.approx(known["clic_trace"], rel=0.03)


def test_oisst_matches_the_reference(oisst_maxima, reference):
    known, options = (
        reference["oisst_annual_brown_resnick"],
        {"metric": "planar", "max_distance": 0.71},
    )
    with pytest.warns(dx.DxtremeWarning, match="share a trend"):  # The Tasman Sea warms.
        fit = dx.fit_maxstable(oisst_maxima, dx.BrownResnick(), margins="ranks", **options)
    assert fit.n_pairs == known["pairs"] and fit.loglik == pytest.approx(known["loglik"], abs=0.005)
    assert [fit.model.range, fit.model.smooth] == pytest.approx(
        [known["range"], known["smooth"]], rel=1e-3
    )
    known = reference["oisst_annual_anisotropic_loglik"]
    model = dx.BrownResnick(**{k: known[k] for k in ("range", "smooth", "ratio", "angle")})
    found = dx.pairwise_loglik(rank_frechet(oisst_maxima), model, **options)
    assert found == pytest.approx(known["loglik"], abs=0.005)


@given(st.lists(st.floats(-0.5, 0.5), min_size=8, max_size=8), st.sampled_from([None, "1 + year"]))
def test_analytic_derivatives_equal_numerical_ones(values, formula):
    model = dx.BrownResnick(range=formula, smooth=formula, ratio=formula, angle=formula)
    z, x, y = flat(frechet_field(3, 4, 11))
    parameters = Parameters(domains_of(model), vars(model), pd.DataFrame({"year": np.arange(11.0)}))
    likelihood, pairs = PairLikelihood.of(model, parameters), Pairs.within(np.c_[x, y], 12, 2.5, 0)
    sample = Sample.of(np.log(z.T), np.arange(11.0) % 3)
    coef = np.array(values[: parameters.size]) + (0 if formula else np.array([1, 1, 0, 0]))

    def evaluate(point):
        return likelihood.evaluate(pairs, np.ones(12), sample, point, False)

    found = evaluate(coef)
    size = np.abs(found.hessian).max()
    np.testing.assert_allclose(
        found.gradient, oracles.jacobian(lambda p: evaluate(p).value, coef), atol=1e-7 * size
    )
    np.testing.assert_allclose(
        found.hessian, oracles.jacobian(lambda p: evaluate(p).gradient, coef), atol=1e-7 * size
    )


def test_fit_sandwich_and_clic_match_the_oracle_with_a_formula():
    data = frechet_field(4, 5, 50, ratio=0.6, angle=-0.4)
    data = data.where(np.random.default_rng(0).uniform(size=data.shape) > 0.1)
    enso = pd.Series(np.sin(np.arange(50)) + 2, data.time.values, name="enso")
    model = dx.BrownResnick(range="1 + enso", ratio=None, angle=None)
    with tiles_of(1000):
        fit = fit_frechet(data, model, max_distance=2.5, covariates=enso)
    z, x, y = flat(data)
    pairs = oracles.pairs_within(x, y, 2.5)

    def by_time(p):
        length = np.exp(p[0] + p[1] * enso.to_numpy())
        return oracles.loglik_by_time(
            z, pairs, {"range": length, "smooth": p[2], "ratio": p[3], "angle": p[4]}
        )

    found = np.hstack(list(fit.params.drop_vars("elevation").values()))
    scores = oracles.jacobian(by_time, found)
    bread = np.linalg.inv(-oracles.hessian(lambda p: by_time(p).sum(), found))
    assert np.abs(bread @ scores.sum(axis=0)).max() < 1e-7
    errors = np.sqrt(np.diag(bread @ scores.T @ scores @ bread))
    np.testing.assert_allclose(
        np.hstack(list(fit.stderr.drop_vars("elevation").values())), errors, rtol=1e-4
    )
    assert fit.clic == pytest.approx(
        -2 * by_time(found).sum() + 2 * np.trace(scores.T @ scores @ bread), abs=0.01
    )
    assert fit.at(enso=1)["range"] == pytest.approx(np.exp(found[0] + found[1]))


@pytest.mark.parametrize(
    ("truth", "reported"),
    [
        ({"ratio": 0.5, "angle": 0.6}, [3, 0.5, 0.6]),
        ({"ratio": 0.5, "angle": -1.3 + np.pi}, [3, 0.5, -1.3]),
        ({"ratio": 2.0, "angle": 0.3}, [1.5, 0.5, 0.3 - np.pi / 2]),
    ],
)
def test_anisotropy_is_recovered_in_its_reported_form(truth, reported):
    fit = fit_frechet(frechet_field(9, 9, 300, range=3, **truth), ANISOTROPIC)
    names = ["range", "ratio", "angle", "smooth"]
    error = fit.params[names].to_array() - [*reported, 1.1]
    assert (abs(error) < 4 * fit.stderr[names].to_array()).all() and fit.stderr.ratio < 0.02


def test_answer_ignores_chunks_tiles_and_scheduler():
    data = gumbel_field()
    plain = dx.fit_maxstable(data, ANISOTROPIC)
    for terms, chunks in ((300, {"x": 2, "time": 9}), (4000, {"y": 4})):
        with tiles_of(terms):
            other = dx.fit_maxstable(data.chunk(chunks).isel(x=slice(None, None, -1)), ANISOTROPIC)
        xr.testing.assert_allclose(other.params, plain.params, rtol=1e-9)
        assert other.n_pairs == plain.n_pairs


def test_every_route_to_the_frechet_scale():
    data = gumbel_field()
    margins = dx.fit_gev(data)
    expected = fit_frechet(margins.to_frechet()).params
    for options in ({}, {"margins": margins}):
        xr.testing.assert_allclose(
            dx.fit_maxstable(data, dx.BrownResnick(), **options).params, expected
        )
    xr.testing.assert_allclose(
        dx.fit_maxstable(-data, dx.BrownResnick(), minima=True).params, expected
    )
    part = data.isel(x=[4, 2, 3], time=slice(5, None))
    xr.testing.assert_allclose(
        dx.fit_maxstable(part, dx.BrownResnick(), margins=margins).params,
        fit_frechet(margins.to_frechet(part)).params,
    )
    tied = data.round().where(data.time != 1970 + data.x)
    ranked = dx.fit_maxstable(tied, dx.BrownResnick(), margins="ranks")
    xr.testing.assert_allclose(ranked.params, fit_frechet(rank_frechet(tied)).params)


# Pooled months are not max-stable, as the fit may notice.
@expecting("poor_fit")
@pytest.mark.filterwarnings("ignore:Dependence fades", "ignore:The fitted dependence departs")
@pytest.mark.parametrize("margins", ["gev", "ranks"])
def test_the_seasonal_cycle_is_not_dependence(margins):
    months = xr.date_range("1950", periods=720, freq="MS")
    level = gumbel_field(n=720).assign_coords(time=months)
    data = level + 8 * np.cos(level.time.dt.month * np.pi / 6)
    apart, pooled = (
        dx.fit_maxstable(data, dx.BrownResnick(), margins=margins, by=by) for by in ("auto", None)
    )
    without = dx.fit_maxstable(level, dx.BrownResnick(), margins=margins)
    assert apart.model.range == pytest.approx(without.model.range, rel=1e-6)
    assert pooled.model.range > 5


def test_where_is_the_same_as_missing():
    data = gumbel_field()
    mask = (data.x != 3) & (data.time % 7 != data.y)
    masked, missing = (
        dx.fit_maxstable(data, dx.BrownResnick(), where=mask),
        dx.fit_maxstable(data.where(mask), dx.BrownResnick()),
    )
    assert masked.loglik == missing.loglik and masked.n_pairs == missing.n_pairs


def test_input_is_read_once():
    for margins in ("gev", "ranks", dx.fit_gev):
        with counting_reads(gumbel_field()) as (data, reads), tiles_of(3000):
            chosen = margins if isinstance(margins, str) else margins(data)
            dx.bootstrap(dx.fit_maxstable(data, dx.BrownResnick(), margins=chosen), 3)
        assert len(reads) == 3


def test_bad_cells_do_not_stop_the_fit():
    data = gumbel_field()
    clean = data.where((data.y > 0) | (data.x > 3))
    data[:, 0, 0], data[:, 0, 1], data[3, 0, 2], data[5:, 0, 3] = np.nan, 3.0, np.inf, np.nan
    for margins, message in (("gev", "1 constant"), ("ranks", "3 sites are left out")):
        with pytest.warns(dx.DxtremeWarning, match=message):
            fit = dx.fit_maxstable(data, dx.BrownResnick(), margins=margins)
        assert fit.loglik == dx.fit_maxstable(clean, dx.BrownResnick(), margins=margins).loglik


def test_regions_equal_separate_fits():
    data = gumbel_field(nx=9)
    data[:, :, 8] = np.nan
    labels = xr.DataArray(["a"] * 3 + ["b"] * 4 + ["", "c"], {"x": data.x})
    with pytest.warns(dx.DxtremeWarning, match=r"no pairs in 1 of 3 regions \(c\)"), tiles_of(3000):
        fit = dx.fit_maxstable(data, dx.BrownResnick(), regions=labels, max_distance=2)
    assert fit.converged.values.tolist() == [True, True, False] and "region" in repr(fit)
    boot = dx.bootstrap(fit, 4)
    for label in "ab":
        alone = dx.fit_maxstable(data.isel(x=labels == label), dx.BrownResnick(), max_distance=2)
        chosen = fit.sel(region=label)
        assert (chosen.model.range, chosen.clic, chosen.n_pairs) == pytest.approx(
            (alone.model.range, alone.clic, alone.n_pairs)
        )
        expected = dx.bootstrap(alone, 4).replicates["range"]
        np.testing.assert_allclose(boot.replicates["range"].sel(region=label), expected)
        np.testing.assert_allclose(dx.bootstrap(chosen, 4).replicates["range"], expected)


@pytest.mark.filterwarnings("ignore:The fitted dependence departs")
def test_a_bound_is_reported():
    # Dependence that falls faster than any variogram allows: close twins, far from each other.
    near = frechet_field(1, 2, 200, range=40, smooth=2).values[:, 0]
    far = -1 / np.log(np.random.default_rng(0).uniform(size=(200, 1)))
    data = xr.DataArray(
        np.hstack([near, far]), {"x": ("site", [0, 1, 3]), "y": 0}, ("time", "site")
    )
    with pytest.warns(dx.DxtremeWarning, match="smooth ended on a bound"):
        fit = fit_frechet(data)
    assert fit.converged and fit.on_bound == ("smooth",) and fit.model.smooth == 2
    assert np.isnan(fit.stderr.smooth) and "bound" in repr(fit)
    fixed = fit_frechet(data, dx.BrownResnick(smooth=2))
    assert (fit.model.range, fit.stderr["range"]) == pytest.approx(
        (fixed.model.range, float(fixed.stderr["range"]))
    )


def test_failure_to_converge_is_reported():
    with pytest.warns(dx.DxtremeWarning, match="did not converge.*flat in range, smooth"):
        fit = fit_frechet(frechet_field(), max_distance=1)
    assert not fit.converged and np.isnan(fit.clic) and "did not converge" in fit._repr_html_()
    with pytest.raises(ValueError, match="did not converge"):
        dx.bootstrap(fit)


def test_extremal_coefficient_follows_direction():
    model = dx.BrownResnick(range=2, smooth=1.5, ratio=0.5, angle=0.3)
    distance = np.array([0, 1, 4.0])
    a = oracles.brown_resnick_a(distance * np.cos(1), distance * np.sin(1), 2, 1.5, 0.5, 0.3)
    np.testing.assert_allclose(model.extremal_coefficient(distance, 1), 2 * stats.norm.cdf(a / 2))
    assert model.extremal_coefficient(2) == pytest.approx(2 * stats.norm.cdf(0.5**0.5))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: fit_frechet(d - 1), "positive and finite.*margins='gev'"),
        (lambda d: fit_frechet(d.drop_vars(["x", "y"])), "no coordinates.*assign_coords"),
        (lambda d: fit_frechet(d.expand_dims(member=2)), r"'member' \(length 2\).*isel"),
        (lambda d: fit_frechet(d[0]), "no time dimension"),
        (lambda d: fit_frechet(d, max_distance=0.9), "closest are 1 apart"),
        (lambda d: fit_frechet(d, max_distance=-1), "positive distance"),
        (lambda d: fit_frechet(d, metric="sphere"), "needs latitude and longitude"),
        (lambda d: fit_frechet(d, where=(d.x == 0) & (d.y == 0)), "A pair needs two sites"),
        (lambda d: fit_frechet(d, where=d.time == 1960 + d.x + 7 * d.y), "at the same time"),
        (lambda d: fit_frechet(d, where=(d > 0)[:, :3]), "does not cover the maxima along 'y'"),
        (lambda d: fit_frechet(d, where=d), "true or false"),
        (lambda d: fit_frechet(d, weights=-d.x), "not negative"),
        (lambda d: fit_frechet(d.assign_coords(x=d.x.where(d.x > 0))), "6 sites have no x or y"),
        (lambda d: fit_frechet(d, dx.BrownResnick), "such as dxtreme.BrownResnick"),
        (lambda d: dx.fit_maxstable(d, ANISOTROPIC, margins="gpd"), "'gev', 'ranks'"),
        (lambda d: dx.pairwise_loglik(d, dx.BrownResnick(range=1)), "a number for smooth"),
        (lambda d: dx.BrownResnick(smooth=2.5), r"smooth must lie in \(0, 2\]"),
        (lambda d: dx.BrownResnick(angle=None), "ratio=None"),
        (
            lambda d: dx.simulate(dx.BrownResnick(range=1, smooth=1), grid(101, 100), 1),
            "up to 10,000",
        ),
    ],
)
def test_bad_input_names_the_cure(call, message):
    with pytest.raises(ValueError, match=message):
        call(frechet_field())


@pytest.mark.parametrize("model", [dx.BrownResnick(), dx.ExtremalT(range="1 + year", smooth=1)])
def test_threads_that_share_one_tile_change_no_bit(model, monkeypatch):
    monkeypatch.setattr("dxtreme.maxstable.pair_laws._TERMS_PER_THREAD", 100)
    monkeypatch.setattr("dxtreme.parallel.parts.CPU_COUNT", 5)
    field, fits = frechet_field().assign_coords(time=1981 + np.arange(40)), []
    for threads in (1, 5):
        with dask.config.set(scheduler="threads", num_workers=threads), warnings.catch_warnings():
            warnings.simplefilter("ignore", dx.DxtremeWarning)
            fits.append(dx.fit_maxstable(field, model, margins="frechet"))
    xr.testing.assert_identical(fits[0].params, fits[1].params)
    xr.testing.assert_identical(fits[0].stderr, fits[1].stderr)
