"""[diagnostics]: empirical and fitted extremal coefficients, and surfaces over the covariates."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.data.selection import locate
from dxtreme.errors import InputError
from dxtreme.inference.formulas.grammar import stratum_members
from dxtreme.inference.results import estimate_of
from dxtreme.maxstable.diagnostics.coefficients import STATIONARY, extremal_coefficient
from dxtreme.parallel.pairs import check_bins
from dxtreme.study.analysis import Analysis, Run, Table
from dxtreme.study.inputs import Inputs, check_at
from dxtreme.study.settings import At, Positive, Section, Selector

# The maps of all replicates together may have so many values, which take 1.6 GB.
_MAX_MAP_VALUES = 2e8
# Beyond this, a table of single pairs is too large to be worth storing unasked.
_MAX_PAIRS = 500_000


class DependenceMap(Section):
    origin: Selector
    at: At = {}


class Diagnostics(Section, arguments_of=[extremal_coefficient]):
    """Which checks and views of the fitted dependence to store."""

    strata: dict[str, str] = {}
    bins: int | list[float] = 10
    max_distance: Positive | None
    at: At = {}
    distances: list[Positive] = []
    direction: float | None = None
    map: DependenceMap | None = None

    def uses_of_dependence(self) -> list[str]:
        return ["diagnostics"]


def _prepare(inputs: Inputs) -> None:
    asked = inputs.study.diagnostics
    dependence = inputs.prepared["dependence"]
    request = dependence.request
    used = set(dependence.covariates)
    check_bins(asked.bins)
    if asked.strata:
        stratum_members(asked.strata, request.blocks, inputs.covariates)
    if asked.at or asked.distances:
        check_at("diagnostics.at", asked.at, used)
    if asked.map:
        check_at("diagnostics.map.at", asked.map.at, used)
        locate(request.maxima, request.sites, asked.map.origin)
        maps = np.prod([np.size(values) for values in asked.map.at.values()])
        if maps * len(request.sites) * inputs.study.bootstrap.n > _MAX_MAP_VALUES:
            raise InputError(
                "diagnostics.map is too large for all replicates. "
                "Give fewer values in its key 'at'."
            )


def _empirical(run: Run, binned: bool = True) -> xr.Dataset | None:
    """Empirical extremal coefficients against distance (Koh et al., Fig. 1)."""
    study = run.study
    fit = run.fit
    if not binned and fit.n_pairs > _MAX_PAIRS:
        return None
    table = extremal_coefficient(
        run.maxima_on_fit_scale(),
        by=study.margins.by,
        max_distance=study.diagnostics.max_distance or fit.max_distance,
        metric=study.dependence.metric,
        bins=study.diagnostics.bins if binned else None,
        strata=study.diagnostics.strata or None,
        covariates=run.inputs.covariates,
        minima=study.maxima.minima,
    )
    if run.changing_margins is not None:
        table["theta"].attrs.pop(STATIONARY, None)
    return table


def _surface(run: Run) -> xr.Dataset | None:
    """The parameters over the covariates (Koh et al., Fig. 3)."""
    asked = run.study.diagnostics
    if not asked.at:
        return None
    return run.with_limits(lambda fit: fit.at(estimate_of(run.fit).used(asked.at)))


def _theta(run: Run) -> xr.Dataset | None:
    """The fitted extremal coefficient against distance (Koh et al., Figs. 4 and 6)."""
    asked = run.study.diagnostics
    if not asked.distances:
        return None
    at = estimate_of(run.fit).used(asked.at)

    def theta(fit: Any) -> xr.DataArray:
        return fit.extremal_coefficient(asked.distances, asked.direction, at)

    return run.with_limits(theta, transform="extremal_coefficient").to_dataset(name="theta")


def _theta_map(run: Run) -> xr.Dataset | None:
    """The fitted extremal coefficient around one site (Koh et al., Fig. 5)."""
    asked = run.study.diagnostics.map
    if not asked:
        return None
    at = estimate_of(run.fit).used(asked.at)

    def theta(fit: Any) -> xr.DataArray:
        return fit.extremal_coefficient_map(asked.origin, at)

    return run.with_limits(theta, transform="extremal_coefficient").to_dataset(name="theta")


ANALYSIS = Analysis(
    "diagnostics",
    Diagnostics,
    prepare=_prepare,
    tables={
        "empirical": Table(_empirical, on_fit_scale=True),
        "empirical_pairs": Table(functools.partial(_empirical, binned=False), on_fit_scale=True),
        "surface": Table(_surface, uses_fit=True),
        "theta": Table(_theta, uses_fit=True),
        "theta_map": Table(_theta_map, uses_fit=True),
    },
    spellings={"validate": ["[diagnostics]"]},
)
