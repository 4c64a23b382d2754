"""Fitting a max-stable model by pairwise likelihood."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dxtreme.data.covariates import Covariates
from dxtreme.errors import InputError, check_choice
from dxtreme.inference.formulas.anisotropy import equivalent
from dxtreme.inference.formulas.parameters import Layout, Parameters, domains_of, fixed_values
from dxtreme.inference.optimisation.optimiser import Bounds, Evaluation, Optimum, maximise
from dxtreme.inference.optimisation.tabulation import (
    REGION,
    columns_to_dataset,
    empty_row,
    estimate_row,
    influence,
    stack_rows,
)
from dxtreme.inference.results import result_of
from dxtreme.maxstable.diagnostics.doubts import maxstable_doubts
from dxtreme.maxstable.estimate import PairwiseSpec, new_estimate
from dxtreme.maxstable.family import MAXSTABLE
from dxtreme.maxstable.fitting.data import Field, Margins, PairwiseData
from dxtreme.maxstable.fitting.godambe import Scored, allows_godambe, scored
from dxtreme.maxstable.fitting.joint import check_joint, fit_jointly
from dxtreme.maxstable.fitting.likelihood import (
    ROUGH_TOLERANCE,
    TOLERANCE,
    FitKey,
    PairLikelihood,
    close_to_maximum,
    takes_one_pass,
)
from dxtreme.maxstable.fitting.start import BinnedMadogram, bin_tiles, search_bounds, start_values
from dxtreme.maxstable.models import MaxStableModel, check_model
from dxtreme.maxstable.result import MaxStableFit
from dxtreme.parallel.parts import Partitions
from dxtreme.parallel.plan import Plan
from dxtreme.parallel.progress import progress


def fit_maxstable(
    maxima: xr.DataArray,
    model: MaxStableModel,
    *,
    margins: Margins = "gev",
    by: str | None = "auto",
    max_distance: float | None = None,
    metric: str | None = None,
    weights: str | xr.DataArray | None = None,
    covariates: Covariates | None = None,
    where: xr.DataArray | None = None,
    regions: xr.DataArray | None = None,
    joint: bool = False,
    stderr: str | None = "auto",
    minima: bool | None = None,
) -> MaxStableFit:
    """Fit a max-stable model to maxima at many sites, by pairwise likelihood.

    The model says how the maxima of different sites go together. Each site's maxima are first moved
    to a common scale, the unit Frechet scale, by the site's own distribution, which is called its
    margin. The fit then maximises the sum of the log-likelihoods of all nearby pairs of sites. Each
    pair uses the times at which both of its sites have a value.

    No start values are needed. The maxima are read once, and the work runs on the active
    ``distributed.Client`` or else on threads.

    Parameters
    ----------
    maxima : xarray.DataArray
        Block maxima along time and the dimensions of a grid or of stations.
    model : BrownResnick, Smith, Schlather, ExtremalT or GeometricGaussian
        The model to fit. Its parameters that are None or formulas are estimated.
    margins : {"gev", "ranks", "frechet"} or a marginal fit
        How the maxima are moved to the unit Frechet scale. "gev" fits a GEV distribution at each
        site, "ranks" uses their ranks, and "frechet" says that they are on that scale already. You
        can also pass a fit from `fit_gev`, `fit_gpd` or `fit_point_process`.
    by : {"auto", "month", "season", None}
        For "gev" and "ranks", as in `fit_gev`. Pooled months mistake the seasonal cycle for
        dependence.
    max_distance : float, optional
        Only sites that are at most this far apart count as a pair. By default, it is the distance
        that gives the median site 24 neighbours. ``inf`` takes all pairs.
    metric : {"sphere", "planar"}, optional
        How distance is measured. "sphere" is the straight line through the globe in kilometres, and
        is the default for latitude and longitude. "planar" uses the units of the coordinates.
    weights : "area" or xarray.DataArray, optional
        A pair counts by the product of its sites' weights, scaled to a mean of 1. Use "area"
        on grids that approach a pole.
    covariates : Series, DataFrame, DataArray or Dataset, optional
        For the model's formulas, as in `fit_gev`.
    where : xarray.DataArray, optional
        True for the values to use. The others count as missing, also for margins fitted here.
    regions : xarray.DataArray, optional
        A label for each site, or NaN or "" for none. Each region gets a fit of its own, along
        ``region``, from the pairs inside it.
    joint : bool
        Estimate GEV margins and dependence in one step, with the formulas of `margins`. Takes
        up to 200 sites, or 2,000 with pooled margins.
    stderr : {"auto", "godambe", "sandwich", None}
        Godambe errors allow for the estimation of the margins, and "auto" takes them where the
        margins are a likelihood fit to the same blocks. The sandwich takes the margins as known,
        so it is much too small where they are not. `bootstrap` serves in every case.
    minima : bool, optional
        As in `fit_gev`.

    Returns
    -------
    MaxStableFit

    Examples
    --------
    >>> fit = dx.fit_maxstable(maxima, dx.BrownResnick(), max_distance=2)
    >>> fit.converged, fit.n_pairs
    (True, 158)
    """
    check_model(model)
    check_choice("stderr", stderr, ("auto", "godambe", "sandwich", None))
    request = PairwiseData.check(
        maxima, margins, by, minima, metric, where=where, weights=weights, regions=regions
    )
    parameters = free_parameters(model, request, covariates)
    request.check_reach(max_distance)
    if joint:
        check_joint(request)
    else:
        allows_godambe(request, required=stderr == "godambe")

    field = Field.of(request)
    plan = field.plan(max_distance)
    stderr = _kind_of_stderr(stderr, field, joint)
    first_step, data = field.first_step() if stderr == "godambe" else (None, None)
    likelihood = PairLikelihood.of(model, parameters)
    bounds = search_bounds(parameters, plan)
    rows = _fit_regions(field.tiles(plan, model, data=data), plan, likelihood, bounds, first_step)
    if joint:
        field.check_same_data()
        rows[0], joint_margins = fit_jointly(field, plan, likelihood, rows[0], bounds)
        field = Field.of(replace(request, margins=joint_margins))

    dataset = _as_dataset(rows, parameters, request)
    spec = PairwiseSpec.of(model, field.request, plan, stderr, bool(joint))
    estimate = new_estimate(MAXSTABLE, dataset, spec, parameters, field, plan, maxstable_doubts)
    return result_of(estimate)


def pairwise_loglik(
    frechet: xr.DataArray,
    model: MaxStableModel,
    *,
    max_distance: float | None = None,
    metric: str | None = None,
    weights: str | xr.DataArray | None = None,
    where: xr.DataArray | None = None,
) -> float:
    """The pairwise log-likelihood of a model with every parameter fixed.

    Parameters
    ----------
    frechet : xarray.DataArray
        Maxima on the unit Frechet scale, such as a marginal fit's `to_frechet` gives.
    model : BrownResnick, Smith, Schlather, ExtremalT or GeometricGaussian
        A model with a number for each parameter.
    max_distance, metric, weights, where
        As in `fit_maxstable`.

    Returns
    -------
    float
        The sum of the log-likelihoods of all pairs and times.

    Examples
    --------
    >>> ones = xr.DataArray([[1.0, 1.0]], {"x": ("site", [0, 1]), "y": 0}, ("time", "site"))
    >>> round(dx.pairwise_loglik(ones, dx.BrownResnick(range=2, smooth=1)), 6)
    -1.569031
    """
    check_model(model)
    given = fixed_values(model, "pairwise_loglik")
    request = PairwiseData.check(
        frechet, "frechet", None, None, metric, where=where, weights=weights
    )
    request.check_reach(max_distance)
    field = Field.of(request).announced()
    plan = field.plan(max_distance)
    parts = field.tiles(plan, model)
    _madograms(parts, plan)  # It refuses data without any pair.
    parameters = Parameters(domains_of(model), given, request.blocks.table())
    key = FitKey(region=0)
    sums = PairLikelihood.of(model, parameters).total(parts, {key: np.empty(0)})
    return float(sums[key].value)


def free_parameters(
    model: MaxStableModel, request: PairwiseData, covariates: Covariates | None
) -> Parameters:
    """The parameters of a model that is to be fitted."""
    if len(request.blocks) < 2:
        raise InputError("A fit needs maxima of at least two blocks.")
    if model.elevation != 0:
        request.sites.elevations(False)  # It refuses sites without that coordinate.
    return Parameters.for_blocks(domains_of(model), vars(model), request.blocks, covariates)


def _kind_of_stderr(asked: str | None, field: Field, joint: bool) -> str | None:
    """Settle "auto". A joint fit needs no correction for its margins, and takes the sandwich."""
    if asked is None:
        return None
    if joint:
        return "sandwich"
    if asked != "auto":
        return asked
    if allows_godambe(field.request, required=False) and field.shares_data:
        return "godambe"
    return "sandwich"


def _as_dataset(
    rows: dict[int, dict[str, Any]], parameters: Parameters, request: PairwiseData
) -> xr.Dataset:
    """The results of all regions, with NaN for those that have no pairs."""
    _, labels = request.region_numbers()
    n_regions = 1 if labels is None else len(labels)
    empty = empty_row(parameters.size)
    empty["influence"] = np.full((len(request.blocks), parameters.size), np.nan)
    columns = stack_rows([rows.get(region, empty) for region in range(n_regions)])
    units = {"range": request.sites.units, "angle": "radian"}
    dataset = columns_to_dataset(columns, parameters, units, (REGION,))
    if labels is None:
        return dataset.squeeze(REGION)
    return dataset.assign_coords({REGION: labels})


def _madograms(parts: Partitions, plan: Plan) -> dict[int, BinnedMadogram]:
    """The binned madogram of each region that has pairs. At least one must."""
    by_region = bin_tiles(parts)
    if not by_region:
        raise InputError(
            f"No two distinct sites within max_distance={plan.max_distance:g} have values at the "
            "same time. Raise max_distance, or check the mask.",
            advises=["max_distance"],
        )
    return by_region


def _fit_regions(
    parts: Partitions, plan: Plan, likelihood: PairLikelihood, bounds: Bounds, first_step: Any
) -> dict[int, dict[str, Any]]:
    """Fit all regions together, with one pass over the data for each Newton step.

    With a `first_step`, the standard errors allow for the estimation of the margins.
    """
    madograms = {FitKey(region): binned for region, binned in _madograms(parts, plan).items()}
    starts = {key: start_values(likelihood, binned) for key, binned in madograms.items()}
    n_terms = {key: binned.n_terms for key, binned in madograms.items()}
    with progress("Likelihood passes") as advance:
        close = close_to_maximum(likelihood, parts, starts, n_terms, bounds)
        advance()
        rough = takes_one_pass(n_terms)
        score = functools.partial(scored, parts, likelihood, first_step, rough=rough)

        def total(points: dict[FitKey, np.ndarray]) -> dict[FitKey, Evaluation]:
            advance()
            return likelihood.total(parts, points, rough=rough)

        tolerance = ROUGH_TOLERANCE if rough else TOLERANCE
        search = _Search(likelihood.layout, total, score, bounds, tolerance)
        optima, last = search.finish(starts, close)

    n_blocks = len(likelihood.layout.basis)
    rows = {}
    for key, end in optima.items():
        size = {"n_pairs": madograms[key].n_pairs, "n_terms": madograms[key].n_terms}
        final, from_margins = last[key]
        row = estimate_row(end.point, end.converged, final, bounds, **size)
        scores = np.asarray(final.scores)[:n_blocks] + from_margins
        moves = influence(final.hessian, scores, row["on_bound"])
        # Coefficients that have no sandwich error, such as those on a bound, get none here either.
        covariance = np.where(np.isfinite(row["covariance"]), moves.T @ moves, np.nan)
        rows[key.region] = row | {"influence": moves, "covariance": covariance}
    return rows


class _Search(NamedTuple):
    """The last stage of the search for the maxima of some likelihoods."""

    layout: Layout
    total: Callable[[dict[FitKey, np.ndarray]], dict[FitKey, Evaluation]]
    score: Callable[[dict[FitKey, np.ndarray]], dict[FitKey, Scored]]
    bounds: Bounds
    tolerance: float

    def finish(
        self, starts: dict[FitKey, np.ndarray], close: dict[FitKey, np.ndarray]
    ) -> tuple[dict[FitKey, Optimum], dict[FitKey, Scored]]:
        """The maxima, and the scores there. Some searches have a start that is very `close`.

        The first pass at such a start is likely to be the last, so it yields the scores too.
        """
        close = {key: np.clip(self._usual(point), *self.bounds) for key, point in close.items()}
        at_close = self.score(close)
        unused = {key: found.evaluation for key, found in at_close.items()}

        def evaluate(points: dict[FitKey, np.ndarray]) -> dict[FitKey, Evaluation]:
            known = {key: unused.pop(key) for key in points if key in unused}
            return known | self.total({key: points[key] for key in points if key not in known})

        ends = maximise(evaluate, starts | close, self.bounds, self.tolerance)
        optima = {key: end._replace(point=self._usual(end.point)) for key, end in ends.items()}
        last = {}
        for key, start in close.items():
            step = optima[key].point - start
            if np.abs(step).max(initial=0) < self.tolerance:
                last[key] = self._moved(at_close[key], step)
        elsewhere = {key: end.point for key, end in optima.items() if key not in last}
        return optima, last | self.score(elsewhere)

    def _usual(self, point: np.ndarray) -> np.ndarray:
        """Several ratios and angles describe one ellipse, and the usual ones are reported."""
        return equivalent(self.layout, point, None)

    def _moved(self, found: Scored, step: np.ndarray) -> Scored:
        """The same after a short step, whose change of the gradient all blocks share evenly."""
        value, gradient, hessian, scores = found.evaluation
        change = hessian @ step
        scores = np.array(scores)
        n_blocks = len(self.layout.basis)
        scores[:n_blocks] += change / n_blocks
        value += (gradient + 0.5 * change) @ step
        return found._replace(evaluation=Evaluation(value, gradient + change, hessian, scores))
