"""Maps of dependence parameters, from a fit in the window around each site."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from dxtreme.data.axes import clear_of
from dxtreme.data.covariates import Covariates
from dxtreme.doubts import Doubt
from dxtreme.errors import InputError, UnsupportedError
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
from dxtreme.inference.results import result_of, spread_over_sites
from dxtreme.kernels import status
from dxtreme.kernels.maxstable.pair_sums import madogram_sums
from dxtreme.margins.checks.statuses import count_statuses, tally
from dxtreme.maxstable.diagnostics.doubts import data_doubts
from dxtreme.maxstable.estimate import (
    DEPENDENCE,
    PairwiseEstimate,
    PairwiseSpec,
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
from dxtreme.maxstable.pairwise_fit import PairwiseFit
from dxtreme.maxstable.result import MaxStableFit
from dxtreme.parallel.pairs import Pairs
from dxtreme.parallel.plan import Plan
from dxtreme.parallel.progress import progress
from dxtreme.parallel.tiles import check_distance

#: A window with fewer pairs gets the status too_few.
MIN_PAIRS = 10


# The fixed cost of evaluating the likelihood once is that of summing this many terms.
_CALL_TERMS = 40_000


_CAVEAT = "Standard errors are sandwich estimates, which take the margins as known."


class LocalFit(PairwiseFit):
    """Maps of dependence parameters, as `dxtreme.fit_local` returns them."""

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
        return _radius(self._estimate)

    if not TYPE_CHECKING:  # A type checker would otherwise take any name for an attribute.

        def __getattr__(self, name: str) -> object:
            is_public = not name.startswith("_")
            if is_public and hasattr(MaxStableFit, name) and not hasattr(LocalFit, name):
                raise UnsupportedError(
                    f"A LocalFit has a model for each window, and so has no .{name}. "
                    "Use fit_maxstable, with regions= if the dependence varies."
                )
            return super().__getattribute__(name)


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
    fitter = _window_fitter(model, parameters, plan)
    sites = plan.sites
    # Every site starts as one without data, and the tiles fill in their own.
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
    spec = PairwiseSpec.of(model, request, plan, stderr="sandwich")
    return result_of(new_estimate(LOCAL, dataset, spec, parameters, field, plan, _doubts))


class _Visit(NamedTuple):
    """The sum over a window's pairs at some coefficients."""

    #: For each of the tile's pairs, whether it is in the window.
    inside: np.ndarray
    point: np.ndarray
    sums: Evaluation


class _WindowFit(NamedTuple):
    """The end of the search in one window."""

    status: int
    #: The estimate, and the search's last evaluation. Both are None unless the status is OK.
    point: np.ndarray | None = None
    visit: _Visit | None = None


@dataclass(frozen=True)
class WindowFitter:
    """The likelihood and settings with which the window around each site is fitted."""

    likelihood: PairLikelihood
    bounds: Bounds
    radius: float
    tolerance: float

    def fit_tile(self, tile: PairTile) -> dict[str, np.ndarray]:
        """Fit the window of each of the tile's own sites, and stack the results."""
        layout = self.likelihood.layout
        terms = _terms_per_pair(tile.pairs, tile.original)
        rows = []
        for code, found, visit in self._sweep(tile, tile.original, terms, scores=True):
            if found is None or visit is None:
                rows.append(empty_row(layout.size, code))
                continue
            # Several ratios and angles describe one ellipse, and the usual ones are reported.
            point = equivalent(layout, found, None)
            sums = visit.sums
            if not np.allclose(point, found):
                sums = self._sum(tile, tile.original, visit.inside, point, scores=True)
            size = {"n_pairs": int(visit.inside.sum()), "n_terms": int(terms[visit.inside].sum())}
            rows.append(estimate_row(point, True, sums, self.bounds, **size))
        return stack_rows(rows)

    def refit_tile(
        self, tile: PairTile, standardiser: Standardiser | None, weight: np.ndarray
    ) -> np.ndarray:
        """One replicate: for each own site, its coefficients and the original log-likelihood."""
        sample = tile.resample(standardiser, weight)
        terms = _terms_per_pair(tile.pairs, tile.original)
        results = np.full((tile.n_own, self.likelihood.layout.size + 1), np.nan)
        for k, (_, point, visit) in enumerate(self._sweep(tile, sample, terms, scores=False)):
            if point is not None and visit is not None:
                original = self._sum(tile, tile.original, visit.inside, point, scores=False)
                results[k] = [*point, original.value]
        return results

    def _sweep(
        self, tile: PairTile, sample: Sample, terms: np.ndarray, scores: bool
    ) -> Iterator[_WindowFit]:
        """Fit the windows of the own sites in order, each starting from the one before it."""
        previous = None
        for centre in tile.points[: tile.n_own]:
            near = ((tile.points - centre) ** 2).sum(axis=1) <= self.radius**2
            inside = near[tile.pairs.first] & near[tile.pairs.second] & (terms > 0)
            if np.count_nonzero(inside) < MIN_PAIRS:
                yield _WindowFit(status.TOO_FEW)
                continue
            visit, end = self._search(tile, sample, inside, previous, scores)
            if previous is not None and not end.converged:
                visit, end = self._search(tile, sample, inside, None, scores)
            if end.converged:
                previous = visit
                yield _WindowFit(status.OK, end.point, visit)
            else:
                previous = None
                yield _WindowFit(status.NOT_CONVERGED)

    def _search(
        self,
        tile: PairTile,
        sample: Sample,
        inside: np.ndarray,
        previous: _Visit | None,
        scores: bool,
    ) -> tuple[_Visit, Optimum]:
        """Maximise over one window, and return the last evaluation too."""
        pairs = tile.pairs.subset(np.flatnonzero(inside))
        visits: list[_Visit] = []

        def evaluate(points: dict[int, np.ndarray]) -> dict[int, Evaluation]:
            sums = None
            if previous is not None and not visits:  # The search starts at the previous point.
                sums = self._updated(tile, sample, previous, inside, scores)
            if sums is None:
                sums = self.likelihood.evaluate(pairs, tile.site_weight, sample, points[0], scores)
            visits.append(_Visit(inside, points[0], sums))
            return {0: sums}

        start = self._cold_start(pairs, tile.original) if previous is None else previous.point
        end = maximise(evaluate, {0: start}, self.bounds, self.tolerance)[0]
        return visits[-1], end

    def _updated(
        self, tile: PairTile, sample: Sample, previous: _Visit, inside: np.ndarray, scores: bool
    ) -> Evaluation | None:
        """The previous window's sums, plus the pairs that enter, less those that leave.

        None if summing afresh is cheaper.
        """
        entering = inside & ~previous.inside
        leaving = previous.inside & ~inside
        spared_pairs = np.count_nonzero(inside) - np.count_nonzero(entering | leaving)
        if spared_pairs * len(sample.times) < _CALL_TERMS:
            return None
        gained = self._sum(tile, sample, entering, previous.point, scores)
        lost = self._sum(tile, sample, leaving, previous.point, scores)
        negated: Any = (None if part is None else -part for part in lost)
        return add_up([previous.sums, gained, Evaluation(*negated)])

    def _sum(
        self, tile: PairTile, sample: Sample, chosen: np.ndarray, point: np.ndarray, scores: bool
    ) -> Evaluation:
        pairs = tile.pairs.subset(np.flatnonzero(chosen))
        return self.likelihood.evaluate(pairs, tile.site_weight, sample, point, scores)

    def _cold_start(self, pairs: Pairs, sample: Sample) -> np.ndarray:
        return start_values(self.likelihood, BinnedMadogram.of(pairs, np.exp(-sample.inv_z)))


def _terms_per_pair(pairs: Pairs, sample: Sample) -> np.ndarray:
    """The number of times at which both sites of each pair have a value."""
    one_class_each = np.arange(len(pairs.first) + 1)
    _, n_terms, _ = madogram_sums(sample.log_z, pairs.first, pairs.second, one_class_each)
    return n_terms


def _window_fitter(model: MaxStableModel, parameters: Parameters, plan: Plan) -> WindowFitter:
    """What fits the model in each window of the plan."""
    assert plan.radius is not None
    likelihood = PairLikelihood.of(model, parameters)
    reach = plan.sites.reach(plan.radius)
    return WindowFitter(likelihood, search_bounds(parameters, plan), reach, TOLERANCE)


def _refits(estimates: Sequence[PairwiseEstimate], weights: np.ndarray, scheme: Scheme) -> Refits:
    """Refit the windows for one replicate at a time, since each takes as long as the fit."""
    (estimate,) = estimates
    field = estimate.field
    codes = estimate["status"].values.ravel()
    standardiser, data = field.first_step(weights)
    plan = field.plan(estimate.max_distance).with_windows(_radius(estimate))
    fitter = _window_fitter(estimate.model, estimate.parameters, plan)
    parts = field.tiles(plan, estimate.model, data=data)

    def refit(rows: np.ndarray) -> np.ndarray:
        results = np.full((1, codes.size, estimate.parameters.size + 1), np.nan)
        for k, found in parts.stream(fitter.refit_tile, standardiser=standardiser, weight=rows[0]):
            results[0, plan.tiles[k].own] = found
        results[0, codes != status.OK] = np.nan
        return results

    return Refits(1, refit, lambda found: [label_replicates(estimate, found)])


def _doubts(
    fit: PairwiseEstimate, field: Field | None = None, plan: Plan | None = None
) -> list[Doubt]:
    """The doubts of a `LocalFit`. The arguments are those of `maxstable_doubts`."""
    counts = count_statuses(fit["status"])
    faults = {
        f"have under {MIN_PAIRS} pairs (NaN; raise radius)": counts.get(status.TOO_FEW),
        "did not converge (NaN)": counts.get(status.NOT_CONVERGED),
        "ended on a bound": int(fit["on_bound"].any(COEFFICIENT).sum()),
    }
    clauses = [f"{count:,} {fault}" for fault, count in faults.items() if count]
    doubts = []
    if clauses:
        total = fit["status"].size - counts.get(status.NO_DATA, 0)
        finding = f"Of {total:,} windows, {'; '.join(clauses)}."
        advice = "See .status and .on_bound."
        doubts.append(Doubt("windows", finding, advice, advises=[".status", ".on_bound"]))
    if field and plan:
        doubts += data_doubts(fit, field, plan)
    return doubts


def _no_comparison(estimate: PairwiseEstimate) -> dict[str, Any]:
    raise UnsupportedError("A LocalFit has a criterion in each window. Compare the maps of .clic.")


def _radius(estimate: PairwiseEstimate) -> float:
    radius = estimate.spec.radius
    assert radius is not None, "Every local fit has windows."
    return radius


def _describe(estimate: PairwiseEstimate) -> Description:
    spec = estimate.spec
    reach = f"{spec.radius:g} {spec.units}".rstrip()
    title = f"Local {spec.model_name} fit in windows of radius {reach}"
    notes = [f"Status: {tally(estimate['status'])}", _CAVEAT]
    return Description(title, spread_over_sites(estimate), notes)


LOCAL = Family(
    result=LocalFit,
    group=DEPENDENCE,
    read=read_pairwise,
    attach=with_maxima,
    find_doubts=_doubts,
    describe=_describe,
    basis_of_comparison=_no_comparison,
    criterion=stored_clic,
    for_resampling=for_resampling,
    refits=_refits,
)
