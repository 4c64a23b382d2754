import dask
import numpy as np
import oracles
import pytest
import xarray as xr
from samples import flat, grid
from scipy import stats

import dxtreme as dx
from dxtreme.maxstable import simulation

N = 20_000


@pytest.mark.parametrize(
    "params",
    [
        {"range": 2, "smooth": 1},
        {"range": 3, "smooth": 2},
        {"range": 1, "smooth": 0.5, "ratio": 0.4, "angle": 1},
    ],
)
def test_margins_and_pairs_have_the_models_law(params):
    z, x, y = flat(dx.simulate(dx.BrownResnick(**params), grid(3, 4), N, seed=0))
    assert min(stats.kstest(1 / site, "expon").pvalue for site in z.T) > 0.001 / 12
    for i, j, east, north in oracles.pairs_within(x, y, np.inf):
        theta = 2 * stats.norm.cdf(oracles.brown_resnick_a(east, north, **params) / 2)
        # 1 / max(Z1, Z2) is exponential with rate theta.
        assert abs(theta * np.mean(1 / np.maximum(z[:, i], z[:, j])) - 1) < 4.5 / N**0.5


def test_three_sites_have_the_models_law():
    sites = xr.Dataset(coords={"x": ("site", [0, 1, 0.3]), "y": ("site", [0, 0, 2.0])})
    z = dx.simulate(dx.BrownResnick(range=1.5, smooth=1.2), sites, N, seed=0).values
    g = (
        oracles.brown_resnick_a(
            *(c.values[:, None] - c.values for c in (sites.x, sites.y)), 1.5, 1.2
        )
        ** 2
        / 2
    )
    theta = 0
    for k, rest in enumerate(([1, 2], [0, 2], [0, 1])):
        covariance = g[k, rest][:, None] + g[k, rest] - g[np.ix_(rest, rest)]
        theta += stats.multivariate_normal(cov=covariance).cdf(g[k, rest])
    assert abs(theta * np.mean(1 / z.max(axis=1)) - 1) < 4 / N**0.5


def test_a_field_depends_on_its_seed_and_number_alone():
    model = dx.BrownResnick(range=2, smooth=1)
    first = dx.simulate(model, grid(3, 3), 30, seed=5)
    with dask.config.set(scheduler="synchronous"):
        xr.testing.assert_identical(dx.simulate(model, grid(3, 3), 11, seed=5), first[:11])
    assert (dx.simulate(model, grid(3, 3), 30, seed=6) != first).all()


def test_the_sphere():
    sites = xr.Dataset(coords={"lat": [90.0, 60], "lon": [0.0, 90, 180]})
    pole = dx.simulate(dx.BrownResnick(range=900, smooth=1.8), sites, 20, seed=0)[:, 0]
    np.testing.assert_allclose(pole, pole[:, [0, 0, 0]], rtol=1e-6)
    tilted = dx.BrownResnick(range=60, smooth=1, ratio=0.5, angle=0.7)
    with pytest.raises(ValueError, match="tangent plane"):
        dx.simulate(tilted, sites, 1)
    small = xr.Dataset(coords={"lat": 50 + np.arange(6) / 4, "lon": 179.5 + np.arange(6) / 4})
    model = dx.BrownResnick(ratio=None, angle=None)
    fit = dx.fit_maxstable(dx.simulate(tilted, small, 500, seed=0), model, margins="frechet")
    assert (abs(fit.params.to_array() - [60, 1, 0.5, 0.7, 0]) <= 4 * fit.stderr.to_array()).all()


def test_sites_share_an_event_as_often_as_the_reference_says(reference):
    for known in reference["brown_resnick_concurrence"]:
        model = dx.BrownResnick(range=1 / known["semivariogram"], smooth=1)
        event = dx.simulate(model, grid(1, 3), N, seed=0, events=True).event.values[:, 0]
        assert np.mean(event[:, 1] == event[:, 2]) == pytest.approx(known["p"], abs=2 / N**0.5)


@pytest.mark.parametrize(
    "model",
    [dx.BrownResnick(range=3, smooth=1), dx.Smith(range=3), dx.Schlather(range=6, smooth=2)],
    ids=lambda model: type(model).__name__,
)
def test_rounding_does_not_decide_the_fields_of_a_regular_grid(model, monkeypatch):
    """Another processor changes the last bits of the covariance, as the noise does here."""
    sites = grid(9, 9)
    fields = dx.simulate(model, sites, 5, seed=1)
    factorise = simulation.dpstrf

    def with_other_rounding(covariance, **options):
        noise = np.random.default_rng(0).integers(-2, 3, covariance.shape)
        return factorise(covariance * (1 + 2.0**-52 * noise), **options)

    monkeypatch.setattr(simulation, "dpstrf", with_other_rounding)
    np.testing.assert_allclose(dx.simulate(model, sites, 5, seed=1), fields, rtol=1e-6)
