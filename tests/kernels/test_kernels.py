import mpmath as mp
import numpy as np
import oracles
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba import njit

from dxtreme.inference.optimisation.jets import Jet
from dxtreme.kernels import elementary
from dxtreme.kernels.margins.gev import GEV_LAW
from dxtreme.kernels.margins.likelihood import WORK_ROWS, Site, loglik
from dxtreme.kernels.maxstable.husler_reiss import sum_pair_terms


@njit
def elementary_values(x):
    return elementary.exp(x), elementary.log(abs(x)), elementary.mills_ratio(abs(x))


@njit
def gev_loglik(site, coef, prior):
    gradient, info = np.zeros(len(coef)), np.zeros((len(coef), len(coef)))
    return loglik(site, coef, prior, gradient, info), gradient, info


def pair_term(z1, z2, a):
    log_z = np.log(np.repeat([[z1], [z2]], 16, axis=1))  # Long enough for the vector loop.
    pair = np.uint32([0]), np.uint32([1]), np.array([0, 1])
    sums = sum_pair_terms(
        log_z, np.exp(-log_z), *pair, np.ones(2), np.array([a]), np.ones(16), True
    )
    return sums[:, 0, 0]


def exact_logpdf(z1, z2, a):
    w = a / 2 + mp.log(mp.mpf(z2) / z1) / a
    first, second = mp.ncdf(w), mp.ncdf(a - w)
    return (
        mp.log(first * second + z2 * mp.npdf(w) / a)
        - first / z1
        - second / z2
        - 2 * mp.log(z1 * z2)
    )


def test_elementary_functions_match_high_precision():
    for x in np.concatenate([np.geomspace(1e-12, 590, 150), -np.geomspace(1e-3, 590, 50), [1.0]]):
        with mp.workdps(40):
            size = mp.mpf(abs(x))
            exact = mp.exp(x), mp.log(size), mp.ncdf(-size) / mp.npdf(size)
        exp, log, mills = elementary_values(x)
        assert exp == pytest.approx(float(exact[0]), rel=1e-15 + 1e-16 * abs(x), abs=0)
        assert log == pytest.approx(float(exact[1]), rel=1e-15, abs=1e-16)
        assert mills == pytest.approx(float(exact[2]), rel=2e-15, abs=0)


def test_pair_density_matches_the_reference_far_into_the_tails(reference_dir):
    rows = pd.read_csv(reference_dir / "pair_densities.csv").query("family == 'husler_reiss'")
    found = [pair_term(row.z1, row.z2, row.a)[0] for row in rows.itertuples()]
    assert len(found) == 34
    np.testing.assert_allclose(found, rows.logpdf, rtol=1e-9)


@given(st.floats(-2.5, 8), st.floats(-2.5, 8), st.floats(-3, 3))
def test_pair_derivatives_equal_numerical_ones(log_z1, log_z2, log_a):
    z1, z2, a = np.exp([log_z1, log_z2, log_a])
    with mp.workdps(50):
        exact = [float(mp.diff(lambda x: exact_logpdf(z1, z2, x), a, n)) for n in range(3)]
    np.testing.assert_allclose(pair_term(z1, z2, a), exact, rtol=1e-8, atol=1e-10)


@pytest.mark.slow
@given(st.sampled_from([0, 1e-9, -1e-3, 4e-3]) | st.floats(-0.3, 0.4), st.booleans(), st.booleans())
def test_gev_derivatives_equal_numerical_ones(shape, trends, penalised):
    rng = np.random.default_rng(1)
    y, weight, x = rng.uniform(-1.5, 2, 24), rng.integers(0, 3, 24) * 1.0, np.linspace(-1, 1, 24)
    design = np.array([x**0, x] * 3) if trends else np.ones((3, 24))
    owner = np.repeat(np.arange(3), 1 + trends)
    coef = np.array([0.1, 0.1, 0.2, -0.1, shape, 0.02] if trends else [0.1, 0.2, shape])
    site = Site(
        y,
        weight,
        weight,
        design,
        design.mean(1),
        owner,
        np.full(3, np.nan),
        not trends,
        np.zeros((WORK_ROWS, 24)),
        GEV_LAW,
    )
    prior = 0.1 * penalised
    value, gradient, info = gev_loglik(site, coef, prior)

    location, log_scale, xi = (
        np.repeat(coef[owner == j] @ design[owner == j], weight.astype(int)) for j in range(3)
    )
    expected = oracles.gev_loglik(np.repeat(y, weight.astype(int)), location, np.exp(log_scale), xi)
    assert value == pytest.approx(
        expected + prior * np.sum(8 * np.log(0.5 + xi) + 5 * np.log(0.5 - xi))
    )
    slopes = oracles.jacobian(lambda c: gev_loglik(site, c, prior)[0], coef, 1e-6)
    np.testing.assert_allclose(gradient, slopes, rtol=1e-6, atol=1e-6)
    curvatures = oracles.jacobian(lambda c: gev_loglik(site, c, prior)[1], coef, 1e-6)
    np.testing.assert_allclose(info, -np.tril(curvatures), rtol=1e-6, atol=1e-5)


@given(st.floats(-0.2, 0.3), st.floats(-0.2, 0.2))
def test_scaled_gev_derivatives_equal_numerical_ones(shape, slope):
    rng = np.random.default_rng(1)
    y, weight, x = rng.uniform(2, 5, 24), rng.integers(0, 3, 24) * 1.0, np.linspace(-1, 1, 24)
    design, owner = np.array([x**0, x**2, x**0, x**0, x, x**3]), np.array([0, 0, 1, 2, 3, 3])
    coef, work = np.array([3, 0.1, 0.2, shape, slope, 0.05]), np.zeros((WORK_ROWS, 24))
    site = Site(
        y, weight, weight, design, design.mean(1), owner, np.full(3, np.nan), False, work, GEV_LAW
    )
    value, gradient, info = gev_loglik(site, coef, 0.0)

    factor = np.exp(slope * x + 0.05 * x**3)
    gev = y, (3 + 0.1 * x**2) * factor, np.exp(0.2) * factor
    assert value == pytest.approx(oracles.gev_loglik(*np.repeat(gev, weight.astype(int), 1), shape))
    slopes = oracles.jacobian(lambda c: gev_loglik(site, c, 0.0)[0], coef, 1e-6)
    np.testing.assert_allclose(gradient, slopes, rtol=1e-6, atol=1e-6)
    curvatures = oracles.jacobian(lambda c: gev_loglik(site, c, 0.0)[1], coef, 1e-6)
    np.testing.assert_allclose(info, -np.tril(curvatures), rtol=1e-6, atol=1e-5)


@given(st.floats(0.3, 2), st.floats(-2, 2))
def test_jets_follow_the_chain_rule(u, v):
    def formula(point):
        x, y = Jet(point[0], {0: 1.0}), Jet(point[1], {1: 1.0})
        return (x * y.cos() - 2 * x.log() * y).exp() * (1 - y.sin()) + x * x

    point = np.array([u, v])
    jet = formula(point)
    first = oracles.jacobian(lambda p: formula(p).value, point)
    second = oracles.jacobian(lambda p: np.array([formula(p).first[k] for k in (0, 1)]), point)
    np.testing.assert_allclose([jet.first[0], jet.first[1]], first, rtol=1e-6, atol=1e-7)
    for (i, j), value in jet.second.items():
        assert value == pytest.approx(second[i, j], rel=1e-6, abs=1e-6)
    assert set(jet.second) == {(0, 0), (1, 0), (1, 1)}


@pytest.mark.parametrize("a", [0.05, 1.0, 6.0])
def test_pair_sums_in_single_precision_are_good_to_a_millionth(a):
    rng = np.random.default_rng(0)
    log_z = rng.gumbel(size=48) + a * rng.normal(size=(2000, 48)).clip(-1) / 2
    log_z[::7, ::5] = np.nan
    pairs = np.arange(1999, dtype="u4"), np.arange(1, 2000, dtype="u4"), np.array([0, 1999])
    sums = {}
    for kind in ("f4", "f8"):
        values = log_z.astype(kind), np.exp(-log_z).astype(kind)
        arguments = np.ones(2000), np.array([a], kind), np.ones(48), False
        sums[kind] = sum_pair_terms(*values, *pairs, *arguments).ravel()
    value, slope, curvature = sums["f8"]
    np.testing.assert_allclose(sums["f4"][[0, 2]], [value, curvature], rtol=1e-6)
    assert abs(sums["f4"][1] - slope) < 1e-6 * abs(curvature) * a
