"""The shortcuts of exact simulation change no number."""

import numba
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from dxtreme.kernels.maxstable.simulation import Coarse, Gaussian, draw_fields, fill_bounds
from dxtreme.kernels.normals import fill_normal, state_words


@numba.njit
def normals(rng, words, n):
    out = np.zeros(n)
    fill_normal(rng, words, out, 0, n)
    return out


@numba.njit
def bounds_of(coarse, noise, first, end):
    bounds = np.zeros(len(coarse.unit))
    fill_bounds(coarse, noise, first, end, np.full(len(bounds), 30_000, np.int16), bounds)
    return bounds[first:end]


@pytest.mark.parametrize("source", [np.random.PCG64, np.random.Philox])
def test_normal_numbers_are_numpys_and_leave_its_state(source):
    ours, theirs = (np.random.Generator(source(5)) for _ in range(2))
    assert len(state_words(ours)) == (4 if source is np.random.PCG64 else 0)
    drawn = normals(ours, state_words(ours), 200_000)
    np.testing.assert_allclose(drawn, theirs.standard_normal(200_000), rtol=1e-15)
    assert ours.random() == theirs.random()


@pytest.mark.parametrize(("n", "rank"), [(1, 0), (5, 5), (70, 3), (150, 149)])
def test_bounds_lie_above_the_field_and_close_to_it(n, rank):
    rng = np.random.default_rng(0)
    factor = np.tril(rng.normal(size=(n, rank))) * 10.0 ** rng.integers(-6, 6, (n, 1))
    # Noise along a row makes the largest sum that the integers have to hold.
    for noise in (rng.normal(size=rank), factor[-1], -factor[-1]):
        for first, end in ((0, n), (0, n // 2), (n // 2, n)):
            gap = bounds_of(Coarse.of(factor), noise, first, end) - factor[first:end] @ noise
            size = np.linalg.norm(factor[first:end], axis=1) * np.linalg.norm(noise)
            assert ((gap >= 0) & (gap <= 1e-3 * size + 1e-200)).all()


def plain_field(factor, gamma, student, strength, rng):
    """Algorithm 1 of Dombry, Engelke and Oesting, with every value computed."""
    n = len(factor)
    field, events = np.full(n, -np.inf), np.zeros(n, int)
    for k in range(n):
        arrival = rng.standard_exponential()
        while -np.log(arrival) > field[k]:
            noise = np.r_[rng.standard_normal(k + 1), np.zeros(n - k - 1)]
            spread = (1 / rng.chisquare(strength + 1) if student else strength) ** 0.5

            def storm(k=k, noise=noise, spread=spread, arrival=arrival):
                w, rho = factor @ noise, 1 - gamma[k]
                if not student:
                    return spread * (w - w[k]) - strength * gamma[k] - np.log(arrival)
                t = np.maximum(rho + spread * (w - rho * w[k]), 1e-300)
                return strength * np.log(t) - np.log(arrival)

            if (storm()[:k] < field[:k]).all():
                noise[k + 1 :] = rng.standard_normal(n - k - 1)
                field, events = np.maximum(storm(), field), np.where(storm() > field, k, events)
            arrival += rng.standard_exponential()
    return field, events


@pytest.mark.parametrize("student", [False, True])
def test_fields_are_those_of_the_plain_algorithm(student):
    points = 8 * np.random.default_rng(0).random((90, 2))
    distance, out = cdist(points, points), np.linalg.norm(points, axis=1)
    gamma = 1 - np.exp(-distance / 3) if student else distance
    factor = np.linalg.cholesky(1 - gamma if student else out[:, None] + out - distance)
    nearest = np.argsort(np.where(np.tri(90, k=-1), gamma, np.inf), axis=1).astype(np.uint16)
    gaussian = Gaussian(np.ascontiguousarray(factor), gamma, nearest, student)
    fields, events = draw_fields(gaussian, np.full(20, 2.0), np.random.default_rng(1), np.empty(0))
    rng = np.random.default_rng(1)
    expected = np.array([plain_field(factor, gamma, student, 2.0, rng) for _ in range(20)])
    np.testing.assert_allclose(fields, expected[:, 0], atol=1e-10)
    np.testing.assert_array_equal(events, expected[:, 1])
