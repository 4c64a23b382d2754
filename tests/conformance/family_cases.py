"""A small fit of each family to simulated data with gaps. A new family adds a case here."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from samples import daily_rain, grid, gumbel_field, simulated_heat, simulated_summers

import dxtreme as dx

REPLICATES = 3


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    result: type
    #: Returns the data, which runs along "time" and "x", and perhaps "y".
    make_data: Callable
    fit_to: Callable
    #: Something that users read off the fit.
    quantity: Callable
    #: Whether that is on the scale of the data. If not, it has no unit.
    is_level: bool = False
    #: Whether a fit to Dask-backed data waits to be computed.
    is_lazy: bool = False
    #: Whether it is a fit by MCMC. That has no bootstrap, and other data gives other chains.
    is_sampled: bool = False
    #: Whether it has standard errors, which L-moments do not give.
    has_errors: bool = True
    #: Whether the model gives zero a meaning, so that the unit can change but not its origin.
    has_origin: bool = False
    #: The share of the record that is too short for it.
    short_share: float = 0.28

    @functools.cached_property
    def data(self):
        data = self.make_data().assign_attrs(units="mm")
        return data.where(np.random.default_rng(0).random(data.shape) > 0.02)

    @functools.cached_property
    def fit(self):
        return self.fit_to(self.data)

    @functools.cached_property
    def boot(self):
        return dx.bootstrap(self.fit, REPLICATES)


def maxima():
    return gumbel_field(ny=3, nx=4, n=50)


def ensemble():
    """Four members at each of three sites."""
    return maxima().rename(x="member", y="x")


def with_zeros():
    amounts = maxima() - maxima().min() + 1
    return amounts.where(np.random.default_rng(1).random(amounts.shape) > 0.15, 0)


def rain():
    return daily_rain(grid(2, 2), years=20)


def heat():
    truth = dx.HeatwaveModel(weights="markov", alpha=0.4, gamma=0.5)
    return simulated_heat(truth, years=25, sites=2).rename(site="x").assign_coords(x=[0.0, 1.0])


MARKOV = dx.HeatwaveModel(weights="markov", below="1 + year")
CHAINS = {"chains": 2, "draws": 30, "warmup": 20, "thin": 4, "seed": 0}
CASES = [
    Case(
        "gev",
        dx.GevFit,
        maxima,
        lambda data: dx.fit_gev(data, location="1 + year"),
        lambda fit: fit.return_level(50, year=2000),
        is_level=True,
        is_lazy=True,
    ),
    Case(
        "members",
        dx.GevFit,
        ensemble,
        lambda data: dx.fit_gev(data, members="member"),
        lambda fit: fit.return_level(50),
        is_level=True,
        is_lazy=True,
        short_share=0.18,
    ),
    Case(
        "lmoments",
        dx.GevFit,
        maxima,
        lambda data: dx.fit_gev(data, method="lmoments"),
        lambda fit: fit.return_level(50),
        is_level=True,
        is_lazy=True,
        has_errors=False,
    ),
    Case(
        "scaling",
        dx.GevFit,
        lambda: maxima() - maxima().min() + 1,
        lambda data: dx.fit_gev(data, scaling="year"),
        lambda fit: fit.return_level(50, year=2000),
        is_level=True,
        is_lazy=True,
        has_origin=True,
    ),
    Case(
        "zeros",
        dx.GevFit,
        with_zeros,
        lambda data: dx.fit_gev(data, zeros=True),
        lambda fit: fit.return_level(50),
        is_level=True,
        is_lazy=True,
        has_origin=True,
    ),
    Case(
        "minima",
        dx.GevFit,
        lambda: -maxima(),
        lambda data: dx.fit_gev(data, minima=True),
        lambda fit: fit.return_level(50),
        is_level=True,
        is_lazy=True,
    ),
    Case(
        "normal",
        dx.DistributionFit,
        maxima,
        lambda data: dx.fit_distribution(data, "normal", location="1 + year", min_n=8),
        lambda fit: fit.return_level(50, year=2000),
        is_level=True,
        is_lazy=True,
        short_share=0.18,
    ),
    *(
        Case(
            name,
            dx.DistributionFit,
            maxima,
            lambda data, name=name: dx.fit_distribution(data, name, min_n=8),
            lambda fit: fit.return_level(50),
            is_level=True,
            is_lazy=True,
            has_origin=name in ("logpearson3", "lognormal", "gamma"),
            short_share=0.18,
        )
        for name in ("gumbel", "logistic", "pearson3", "logpearson3", "lognormal", "gamma")
    ),
    Case(
        "normal_smoothed",
        dx.DistributionFit,
        maxima,
        lambda data: dx.fit_distribution(data, "normal", smoothing="auto", min_n=8),
        lambda fit: fit.return_level(50),
        is_level=True,
        short_share=0.18,
    ),
    Case(
        "smoothed",
        dx.GevFit,
        maxima,
        lambda data: dx.fit_gev(data, smoothing="auto"),
        lambda fit: fit.return_level(50),
        is_level=True,
    ),
    Case(
        "pooled",
        dx.PooledFit,
        maxima,
        lambda data: dx.fit_gev(data, location="1 + x", pooled=True),
        lambda fit: fit.return_level(50),
        is_level=True,
        short_share=0.18,
    ),
    Case(
        "gpd",
        dx.GpdFit,
        rain,
        lambda data: dx.fit_gpd(data, quantile=0.98, run_length=1),
        lambda fit: fit.return_level(50),
        is_level=True,
        is_lazy=True,
    ),
    Case(
        "point_process",
        dx.PointProcessFit,
        rain,
        lambda data: dx.fit_point_process(data, quantile=0.98),
        lambda fit: fit.return_level(50),
        is_level=True,
        is_lazy=True,
    ),
    Case(
        "maxstable",
        dx.MaxStableFit,
        maxima,
        lambda data: dx.fit_maxstable(data, dx.BrownResnick(range="1 + year"), max_distance=2.5),
        lambda fit: fit.extremal_coefficient([1, 2], year=2000),
    ),
    Case(
        "local",
        dx.LocalFit,
        maxima,
        lambda data: dx.fit_local(data, dx.BrownResnick(smooth=1), radius=3, max_distance=2.5),
        lambda fit: fit.extremal_coefficient(1),
    ),
    Case(
        "conditional",
        dx.ConditionalFit,
        lambda: simulated_summers(2, 2, years=15),
        lambda data: dx.fit_conditional(
            data, dx.ConditionalModel(separable=True, beta=0.5, p_s=1, p_t=1), days=2
        ),
        lambda fit: fit.chi([1, 2], [0, 1]),
    ),
    Case(
        "events",
        dx.EventFit,
        rain,
        dx.fit_events,
        lambda fit: fit.margins.return_level(50),
        is_level=True,
    ),
    Case(
        "heatwaves",
        dx.HeatwaveFit,
        heat,
        lambda data: dx.fit_heatwaves(data, MARKOV, method="pairwise"),
        lambda fit: fit.quantile(0.99, year=2000),
        is_level=True,
        is_lazy=True,
    ),
    Case(
        "heatwaves_by_mcmc",
        dx.HeatwaveFit,
        lambda: heat().isel(x=0),
        lambda data: dx.fit_heatwaves(data, MARKOV, **CHAINS),
        lambda fit: fit.probability(3, quantile=0.97, year=2000),
        is_sampled=True,
    ),
]


def for_cases(chosen=lambda case: True):
    """Run a test, whose argument is `case`, on all the cases or on some."""
    return pytest.mark.parametrize("case", list(filter(chosen, CASES)), ids=lambda case: case.name)


every_case = for_cases()
every_case_with_errors = for_cases(lambda case: case.has_errors)
every_optimised_case = for_cases(lambda case: not case.is_sampled)


def assert_same_fit(case, other):
    """`other` gives exactly the numbers, labels and words of the case's fit."""
    assert type(other) is case.result
    for view in (lambda f: f.params, lambda f: f.stderr, lambda f: f.covariance, case.quantity):
        xr.testing.assert_identical(view(other), view(case.fit))
    assert other.doubts == case.fit.doubts
    for found, right in zip(other.doubts, case.fit.doubts, strict=True):
        assert found.sites is right.sites or found.sites.equals(right.sites)
    assert repr(other) == repr(case.fit)
