"""The result of `fit_local`."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dxtreme.data.axes import clear_of
from dxtreme.data.covariates import Covariates
from dxtreme.doubts import Doubt
from dxtreme.errors import InputError
from dxtreme.inference.estimate import (
    stored_clic,
)
from dxtreme.inference.family import Description, Family
from dxtreme.inference.formulas.anisotropy import equivalent
from dxtreme.inference.formulas.parameters import COEFFICIENT, Parameters
from dxtreme.inference.optimisation.optimiser import Bounds, Evaluation, Optimum, add_up, maximise
from dxtreme.inference.optimisation.tabulation import (
    columns_to_dataset,
    empty_row,
    estimate_row,
    stack_rows,
)
from dxtreme.inference.resampling.schemes import Refits, Scheme
from dxtreme.inference.results import Fit, result_of, spread_over_sites
from dxtreme.kernels import status
from dxtreme.kernels.maxstable.pair_sums import madogram_sums
from dxtreme.margins.checks.statuses import count_statuses, tally
from dxtreme.maxstable import methods
from dxtreme.maxstable.diagnostics.doubts import data_doubts
from dxtreme.maxstable.estimate import (
    DEPENDENCE,
    PairwiseEstimate,
    label_replicates,
    new_estimate,
)
from dxtreme.maxstable.family import (
    for_resampling,
    read_pairwise,
    with_maxima,
)
from dxtreme.maxstable.fitting.data import Field, Margins, PairwiseData
from dxtreme.maxstable.fitting.fit import free_parameters
from dxtreme.maxstable.fitting.likelihood import TOLERANCE, PairLikelihood, PairTile, Standardiser
from dxtreme.maxstable.fitting.start import BinnedMadogram, search_bounds, start_values
from dxtreme.maxstable.models import MaxStableModel, check_model
from dxtreme.maxstable.pair_laws import Sample
from dxtreme.parallel.pairs import Pairs
from dxtreme.parallel.plan import Plan
from dxtreme.parallel.progress import progress
from dxtreme.parallel.tiles import check_distance


class LocalFit(Fit[PairwiseEstimate]):
    """Maps of dependence parameters, as `dxtreme.fit_local` returns them."""

    margins = functools.cached_property(methods.margins)
    loglik = property(methods.loglik)
    clic = property(methods.clic)
    n_pairs = property(methods.n_pairs)
    n_outside = property(methods.n_outside)
    stderr_kind = property(methods.stderr_kind)
    max_distance = property(methods.max_distance)

    extremal_coefficient = methods.extremal_coefficient
    concurrence = methods.concurrence

    @property
    def status(self) -> xr.DataArray:
        """A code for each site that says whether its window could be fitted.

        0 means that the fit succeeded, 1 that the site has no data, 2 that its window has too few
        pairs, and 5 that the search did not converge.
        """
        return self._estimate.variables["status"]

    @property
    def on_bound(self) -> xr.DataArray:
        """True at the sites where a parameter ended on a bound, and so has no standard error."""
        return self._estimate["on_bound"].any(COEFFICIENT)

    @property
    def radius(self) -> float:
        """The radius of the windows."""
        return self._estimate.settings["radius"]


def fit_local(
    maxima: xr.DataArray,
    model: MaxStableModel,
    *,
    radius: float,
    margins: Margins = "gev",
    by: str | None = "auto",
    max_distance: float | None = None,
    metric: str | None = None,
    weights: str | xr.DataArray | None = None,
    covariates: Covariates | None = None,
    where: xr.DataArray | None = None,
    minima: bool | None = None,
) -> LocalFit:
    """Fit a max-stable model in a window around every site.

    Each estimate is that of `fit_maxstable` on the sites within `radius`. Neighbouring windows
    share most of their data, so the maps are smooth even where the truth is not.

    Parameters
    ----------
    maxima, model
        As in `fit_maxstable`.
    radius : float
        A window holds the sites that are at most this far from its centre, in the unit of
        `max_distance`.
    margins, by, max_distance, metric, weights, covariates, where, minima
        As in `fit_maxstable`.

    Returns
    -------
    LocalFit

    Examples
    --------
    >>> maps = dx.fit_local(maxima, dx.BrownResnick(), radius=3, max_distance=2)
    >>> maps.params["range"].dims, int(maps.status.max())
    (('y', 'x'), 0)
    """
    check_model(model)
    check_distance("radius", radius)
    if radius is None or np.isinf(radius):
        raise InputError("radius must be finite. For one fit to all sites use fit_maxstable.")
    request = PairwiseData.check(maxima, margins, by, minima, metric, where=where, weights=weights)
    parameters = free_parameters(model, request, covariates)
    request.check_reach(max_distance)
    field = Field.of(request)
    plan = field.plan(max_distance).with_windows(float(radius))
    fitter, sites = window_fitter(model, parameters, plan), plan.sites
    columns = {
        name: np.repeat([value], len(sites), axis=0)
        for name, value in empty_row(parameters.size).items()
    }
    with progress("Windows", int(field.usable.sum())) as advance:
        for k, found in field.tiles(plan, model).stream(fitter.fit_tile):
            for name, values in found.items():
                columns[name][plan.tiles[k].own] = values
            advance(plan.tiles[k].n_own)
    maps = {name: v.reshape(*sites.shape, *v.shape[1:]) for name, v in columns.items()}
    units = {"range": sites.units, "angle": "radian"}
    dataset = columns_to_dataset(maps, parameters, units, sites.dims)
    dataset = dataset.assign_coords(clear_of(sites.coords_of(request.maxima), dataset))
    options = {"stderr": "sandwich"}
    return result_of(
        new_estimate(LOCAL, dataset, model, parameters, field, plan, options, local_doubts)
    )


#: A window with fewer pairs gets the status too_few.
MIN_PAIRS = 10
# An evaluation costs this many terms before it has summed any.
_CALL_TERMS = 40_000


class _Visit(NamedTuple):
    """The sum over a window's pairs at some coefficients."""

    inside: np.ndarray
    point: np.ndarray
    sums: Evaluation


@dataclass(frozen=True)
class WindowFitter:
    """The likelihood and settings with which the window around each site is fitted."""

    likelihood: PairLikelihood
    bounds: Bounds
    radius: float
    tolerance: float

    def fit_tile(self, tile: PairTile) -> dict[str, np.ndarray]:
        """Fit the window of each of the tile's own sites, and stack the results."""
        layout, terms = self.likelihood.layout, _terms_per_pair(tile.pairs, tile.original)
        rows = []
        for code, visit, end in self._sweep(tile, tile.original, terms, scores=True):
            if visit is None or end is None:
                rows.append(empty_row(layout.size, code))
                continue
            point, sums = equivalent(layout, end.point, None), visit.sums
            if not np.allclose(point, end.point):
                sums = self._sum(tile, tile.original, visit.inside, point, True)
            size = {"n_pairs": int(visit.inside.sum()), "n_terms": int(terms[visit.inside].sum())}
            rows.append(estimate_row(point, True, sums, self.bounds, **size))
        return stack_rows(rows)

    def refit_tile(
        self, tile: PairTile, standardiser: Standardiser | None, weight: np.ndarray
    ) -> np.ndarray:
        """One replicate: for each own site, its coefficients and the original log-likelihood."""
        sample, terms = (
            tile.resample(standardiser, weight),
            _terms_per_pair(tile.pairs, tile.original),
        )
        results = np.full((tile.n_own, self.likelihood.layout.size + 1), np.nan)
        for k, (_, visit, end) in enumerate(self._sweep(tile, sample, terms, scores=False)):
            if visit is not None and end is not None:
                original = self._sum(tile, tile.original, visit.inside, end.point, False)
                results[k] = [*end.point, original.value]
        return results

    def _sweep(
        self, tile: PairTile, sample: Sample, terms: np.ndarray, scores: bool
    ) -> Iterator[tuple[int, _Visit | None, Optimum | None]]:
        """Visit the own sites in order, each window starting where the one before it ended."""
        last = None
        for centre in tile.points[: tile.n_own]:
            near = ((tile.points - centre) ** 2).sum(axis=1) <= self.radius**2
            inside = near[tile.pairs.first] & near[tile.pairs.second] & (terms > 0)
            if np.count_nonzero(inside) < MIN_PAIRS:
                yield status.TOO_FEW, None, None
                continue
            visit, end = self._climb(tile, sample, inside, last, scores)
            if last is not None and not end.converged:
                visit, end = self._climb(tile, sample, inside, None, scores)
            last = visit if end.converged else None
            yield (status.OK, visit, end) if end.converged else (status.NOT_CONVERGED, None, None)

    def _climb(
        self, tile: PairTile, sample: Sample, inside: np.ndarray, last: _Visit | None, scores: bool
    ) -> tuple[_Visit, Optimum]:
        pairs = tile.pairs.subset(np.flatnonzero(inside))
        visits: list[_Visit] = []

        def evaluate(points: dict[int, np.ndarray]) -> dict[int, Evaluation]:
            sums = (
                None if visits or last is None else self._shift(tile, sample, last, inside, scores)
            )
            sums = sums or self.likelihood.evaluate(
                pairs, tile.site_weight, sample, points[0], scores
            )
            visits.append(_Visit(inside, points[0], sums))
            return {0: sums}

        start = self._cold_start(pairs, tile.original) if last is None else last.point
        end = maximise(evaluate, {0: start}, self.bounds, self.tolerance)[0]
        return visits[-1], end

    def _shift(
        self, tile: PairTile, sample: Sample, last: _Visit, inside: np.ndarray, scores: bool
    ) -> Evaluation | None:
        """The previous window's sums, plus the pairs that enter, less those that leave.

        None if summing afresh is cheaper.
        """
        entering, leaving = inside & ~last.inside, last.inside & ~inside
        spared = np.count_nonzero(inside) - np.count_nonzero(entering | leaving)
        if spared * len(sample.times) < _CALL_TERMS:
            return None
        gained, lost = (self._sum(tile, sample, m, last.point, scores) for m in (entering, leaving))
        negated: Any = (None if part is None else -part for part in lost)
        return add_up([last.sums, gained, Evaluation(*negated)])

    def _sum(
        self, tile: PairTile, sample: Sample, chosen: np.ndarray, point: np.ndarray, scores: bool
    ) -> Evaluation:
        pairs = tile.pairs.subset(np.flatnonzero(chosen))
        return self.likelihood.evaluate(pairs, tile.site_weight, sample, point, scores)

    def _cold_start(self, pairs: Pairs, sample: Sample) -> np.ndarray:
        return start_values(self.likelihood, BinnedMadogram.of(pairs, np.exp(-sample.inv_z)))


def _terms_per_pair(pairs: Pairs, sample: Sample) -> np.ndarray:
    each_alone = np.arange(len(pairs.first) + 1)
    return madogram_sums(sample.log_z, pairs.first, pairs.second, each_alone)[1]


_CAVEAT = "Standard errors are sandwich estimates, which take the margins as known."


def window_fitter(model: MaxStableModel, parameters: Parameters, plan: Plan) -> WindowFitter:
    """What fits the model in each window of the plan."""
    assert plan.radius is not None
    likelihood, reach = PairLikelihood.of(model, parameters), plan.sites.reach(plan.radius)
    return WindowFitter(likelihood, search_bounds(parameters, plan), reach, TOLERANCE)


def _refits(estimates: Sequence[PairwiseEstimate], weights: np.ndarray, scheme: Scheme) -> Refits:
    """Refit the windows for one replicate at a time, since each takes as long as the fit."""
    (estimate,) = estimates
    field, codes = estimate.field, estimate["status"].values.ravel()
    standardiser, data = field.first_step(weights)
    plan = field.plan(estimate.max_distance).with_windows(estimate.settings["radius"])
    fitter = window_fitter(estimate.model, estimate.parameters, plan)
    parts = field.tiles(plan, estimate.model, data=data)

    def refit(rows: np.ndarray) -> np.ndarray:
        results = np.full((1, codes.size, estimate.parameters.size + 1), np.nan)
        for k, found in parts.stream(fitter.refit_tile, standardiser=standardiser, weight=rows[0]):
            results[0, plan.tiles[k].own] = found
        results[0, codes != status.OK] = np.nan
        return results

    return Refits(1, refit, lambda found: [label_replicates(estimate, found)])


def local_doubts(
    fit: PairwiseEstimate, field: Field | None = None, plan: Plan | None = None
) -> list[Doubt]:
    """The doubts of a `LocalFit`. The arguments are those of `maxstable_doubts`."""
    counts = count_statuses(fit["status"])
    faults = {
        f"have under {MIN_PAIRS} pairs (NaN; raise radius)": counts.get(status.TOO_FEW),
        "did not converge (NaN)": counts.get(status.NOT_CONVERGED),
        "ended on a bound": int(fit["on_bound"].any(COEFFICIENT).sum()),
    }
    found = "; ".join(f"{count:,} {fault}" for fault, count in faults.items() if count)
    total = fit["status"].size - counts.get(status.NO_DATA, 0)
    finding = f"Of {total:,} windows, {found}."
    windows = (
        [Doubt("windows", finding, "See .status and .on_bound.", advises=[".status", ".on_bound"])]
        if found
        else []
    )
    return [*windows, *(data_doubts(fit, field, plan) if field and plan else [])]


def _no_comparison(estimate: PairwiseEstimate) -> dict[str, Any]:
    raise InputError("A LocalFit has a criterion in each window. Compare the maps of .clic.")


def _describe(estimate: PairwiseEstimate) -> Description:
    settings = estimate.settings
    reach = f"{settings['radius']:g} {settings['units']}".rstrip()
    title = f"Local {settings['family']} fit in windows of radius {reach}"
    notes = [f"Status: {tally(estimate['status'])}", _CAVEAT]
    return Description(title, spread_over_sites(estimate), notes)


LOCAL = Family(
    result=LocalFit,
    group=DEPENDENCE,
    read=read_pairwise,
    attach=with_maxima,
    find_doubts=local_doubts,
    describe=_describe,
    basis_of_comparison=_no_comparison,
    criterion=stored_clic,
    for_resampling=for_resampling,
    refits=_refits,
)
