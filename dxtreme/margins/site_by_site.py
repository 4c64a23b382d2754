"""Fitting every site to its own values alone, and the bootstrap of such a fit."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.maxima import split_like
from dxtreme.data.time.blocks import Blocks
from dxtreme.data.time.coverage import lost_blocks
from dxtreme.doubts import Doubt, carried_by
from dxtreme.errors import UnsupportedError
from dxtreme.inference.estimate import BLOCK, FREEDOM, ORIGINAL_LOGLIK, REPLICATE
from dxtreme.inference.family import Description, Family
from dxtreme.inference.formulas.parameters import COEFFICIENT, Parameters
from dxtreme.inference.optimisation.tabulation import fewest_degrees
from dxtreme.inference.resampling.schemes import Refits, split_rows
from dxtreme.inference.results import spread_over_sites
from dxtreme.kernels import status
from dxtreme.margins.checks.doubts import site_doubts
from dxtreme.margins.checks.statistics import (
    CHECK,
    CHECKS,
    SCORES,
    SPREADS,
    STATISTICS,
    check_outputs,
    check_sizes,
    site_statistics,
)
from dxtreme.margins.checks.statuses import tally
from dxtreme.margins.distributions.zeros import ZERO_PROBABILITY, perturbed_shares
from dxtreme.margins.estimate import (
    BREAD,
    EACH,
    GROUP,
    SQUARE,
    MarginEstimate,
    Observations,
    Problem,
    block_years,
)
from dxtreme.margins.estimators import (
    FURTHER_DATA,
    LOW_THRESHOLD,
    LOWER,
    N_LOW,
    OWN_COVARIATES,
    Errors,
    Estimator,
    SiteFits,
    estimator_class,
    missing_like,
)
from dxtreme.margins.members import by_year
from dxtreme.margins.own_covariates import series_numbers, with_own_estimators
from dxtreme.margins.sitewise import Arrays, Outputs, map_sites
from dxtreme.margins.spec import variance_inflation
from dxtreme.parallel.scheduler import persist

_LONG_NAMES = {
    "loglik": "log-likelihood",
    "n": "number of values",
    "n_outside": "number of maxima outside the fitted support",
    "covariance": "covariance of the link-scale coefficients",
    ZERO_PROBABILITY: "probability that a block's extreme is zero",
    CHECKS: "statistics from which the doubts are found",
    SCORES: "mean normal score of each year's residuals, in 32nds",
    SPREADS: "mean size of each year's normal scores, in 32nds",
    FREEDOM: "effective number of blocks or years behind the errors",
    N_LOW: "number of low floods, which count only as being under their threshold",
    LOW_THRESHOLD: "threshold of low floods",
    BREAD: "the same if all values were independent",
}
#: What a refit gives for each site.
REFIT_OUTPUTS: Outputs = {
    "coef": ((REPLICATE, *EACH), float),
    ORIGINAL_LOGLIK: ((REPLICATE, GROUP), float),
    ZERO_PROBABILITY: ((REPLICATE, GROUP), float),
}
_REPLICATES_PER_CHECKPOINT = 25
_REPLICATES_PER_TASK = 5
# A perturbation is about this many times cheaper than a refit.
_PERTURBATIONS_PER_REFIT = 20


class SiteEstimate(MarginEstimate):
    """Margins with their own coefficients at every site."""

    def find_doubts(self) -> list[Doubt]:
        return site_doubts(self)

    def describe(self) -> Description:
        codes = self["status"]
        count = self.observed_blocks().sum()
        title = f"{self.title} fit ({self.spec.estimation}) to {count} {self.spec.sample.counted}"
        if self.spec.minima:
            title += " (negated, for minima)"
        if codes.ndim:
            sizes = ", ".join(f"{dim}: {size}" for dim, size in codes.sizes.items())
            title += f" at ({sizes})"
        if self.is_lazy:
            return Description(title, None, ["Lazy: call .compute() to see the estimates."])
        notes = [f"Status: {tally(codes)}", *self._notes(), *side_notes(self)]
        if codes.ndim:
            return Description(title, spread_over_sites(self), notes)
        table = self.parameters.tabulate({"estimate": self.params, "stderr": self.stderr})
        return Description(title, table, notes)

    def _notes(self) -> list[str]:
        if not self.has_sandwich or BREAD not in self.variables:
            return []
        unit = "years" if self.spec.members else "blocks"
        return [f"Standard errors are sandwich estimates over {unit}."]

    def clic(self) -> xr.DataArray:
        """``-2 loglik + 2 trace(J inv(H))`` at each site, with J over blocks. Needs the data."""
        loglik = self["loglik"]
        self.check_has_criterion()
        year = years_of(self) if self.spec.members else None
        outputs = {"trace": ((GROUP,), float)}
        trace = map_data(self, _trace, outputs, self.estimates_by_group(), year=year)["trace"]
        return (2 * self.label_groups(trace) - 2 * loglik).rename("clic")

    def for_resampling(self) -> Self:
        self.data_for("The bootstrap")
        self.check_not_joint()
        return self.persisted_with()[0].announced()

    def refits(self) -> Refits:
        return _on_chunks(self, _refit, {})

    def perturbations(self) -> Refits:
        if self.spec.estimation == "lmoments":
            raise UnsupportedError("A fit by L-moments has no covariance. Use method='resample'.")
        if self.spec.estimation == "moments":
            raise UnsupportedError("A fit by moments has no influences. Use method='resample'.")
        inputs = self.estimates_by_group() | {"loglik": self.by_group(self["loglik"])}
        if "influence" not in self.variables:
            return _on_chunks(self, _perturb_own, inputs, _PERTURBATIONS_PER_REFIT)
        # Margins that were fitted with the dependence keep the influence in that likelihood.
        inputs["influence"] = self.variables["influence"].transpose(..., BLOCK, COEFFICIENT)
        return _on_chunks(self, _perturb, inputs, _PERTURBATIONS_PER_REFIT)

    def first_step(self, weights: np.ndarray | None) -> tuple[Any, Observations]:
        inputs: dict[str, xr.DataArray] = {}
        # The dependence brings the maxima itself, but nothing else.
        if self.uses_thresholds or set(FURTHER_DATA) & set(self.variables):
            inputs |= self.data_for("This")
        if weights is None:
            inputs |= self.estimates_by_group()
        return self.estimator(), inputs


def side_notes(estimate: MarginEstimate) -> list[str]:
    """Sentences on what is worth knowing of a fit at every site, and is no reason for a doubt."""
    notes = []
    if "n_outside" in estimate.variables and (count := int(estimate["n_outside"].sum())):
        notes.append(f"{count:,} maxima lie outside the support of their fitted margin.")
    if LOWER in estimate.variables:
        count = int(estimate[LOWER].count())
        notes.append(f"{count:,} further blocks are known only within an interval.")
    if N_LOW in estimate.variables and (count := int(estimate[N_LOW].sum())):
        under = f"{float(estimate[LOW_THRESHOLD].max()):g}"
        under = under if estimate[N_LOW].size == 1 else "their site's threshold"
        notes.append(f"Low floods, which count only as being under {under}: {count:,}.")
    if persistence := estimate.spec.persistence:
        notes.append(f"Errors allow for a correlation of {persistence:g} from year to year.")
    return notes


def fit_site_by_site(problem: Problem, family: Family) -> SiteEstimate:
    """Fit every site. The estimate is lazy if the data is Dask-backed."""
    year = years_of(problem) if problem.has_errors_by_year else None
    outputs = site_outputs(problem)
    sizes = check_sizes(problem.blocks)
    found = map_data(problem, _fit_chunk, outputs, sizes=sizes, blocks=problem.blocks, year=year)
    return SiteEstimate.of(problem, family=family, variables=labelled_results(problem, found))


def map_data(
    problem: Problem,
    function: Callable[..., Mapping[str, np.ndarray]],
    outputs: Outputs,
    more: Observations | None = None,
    sizes: Mapping[str, int] | None = None,
    **arguments: Any,
) -> dict[str, xr.DataArray]:
    """Call `function(arrays, estimator, **arguments)` on the data of every site.

    `more` has further arrays along the sites. `sizes` has the lengths of any dimensions of the
    outputs other than those of the groups and the coefficients.
    """
    inputs = problem.data_for("This") | (more or {})
    n_coefficients = problem.parameters.size
    lengths = dict(zip(SQUARE, (len(problem.seasons), n_coefficients, n_coefficients), strict=True))
    lengths |= sizes or {}
    time = time_dim(inputs["maxima"])
    sites = tuple(dim for dim in inputs["maxima"].dims if dim != time)
    call = functools.partial(function, **arguments)
    if names := problem.spec.own_covariates:
        inputs |= series_numbers(inputs[OWN_COVARIATES])
        bare = Problem(spec=problem.spec, parameters=problem.parameters, blocks=problem.blocks)
        call = functools.partial(
            with_own_estimators,
            function=call,
            parameters=problem.parameters,
            names=names,
            estimator_of=functools.partial(_estimator_over, bare),
        )
    else:
        call = functools.partial(call, estimator=problem.estimator())
    return map_sites(call, inputs, sites, outputs, lengths)


def _estimator_over(problem: Problem, parameters: Parameters) -> Estimator:
    return problem.with_shared_covariates(parameters).estimator()


def years_of(problem: Problem) -> np.ndarray:
    """The year of each block, counted from the first."""
    return block_years(problem.blocks)


# What a fit keeps of each site.


def site_outputs(problem: Problem) -> Outputs:
    """The dimensions and types of the `site_results` that a fit of this problem keeps."""
    outputs: dict[str, Any] = {
        "loglik": ((GROUP,), float),
        "status": ((GROUP,), np.int8),
        "n": ((GROUP,), np.int32),
        "n_outside": ((GROUP,), np.int32),
        "coef": (EACH, float),
        "stderr": (EACH, float),
        "covariance": (SQUARE, float),
        "checksum": ((), np.int64),
        **check_outputs(problem.blocks),
    }
    if problem.has_sandwich:
        outputs[FREEDOM] = ((GROUP,), float)
    if problem.has_sandwich or problem.uses_thresholds or problem.spec.persistence:
        outputs[BREAD] = (SQUARE, float)
    for name in estimator_class(problem.spec).summary_names:
        outputs[name] = ((GROUP,), float)
    return outputs


def site_results(
    data: Arrays,
    estimator: Estimator,
    blocks: Blocks,
    fits: SiteFits,
    errors: Errors,
    own_fit: bool,
) -> dict[str, Any]:
    """All that is kept of some sites. `own_fit` says that none has borrowed from another."""
    variance = np.diagonal(errors.covariance, axis1=-2, axis2=-1)
    results = {
        "coef": fits.coef,
        "loglik": fits.loglik,
        "status": fits.status,
        BREAD: fits.bread,
        "covariance": errors.covariance,
        "stderr": np.sqrt(np.abs(variance)),
        "checksum": estimator.checksum(data),
        **site_statistics(data, estimator, fits.coef, blocks),
        **estimator.summarise(data, fits.coef, own_fit),
    }
    if errors.freedom is not None:
        results[FREEDOM] = errors.freedom
    return results


def labelled_results(problem: Problem, found: Mapping[str, xr.DataArray]) -> xr.Dataset:
    """The variables of an estimate, from the `site_outputs` of all sites."""
    if problem.spec.persistence:
        inflation = variance_inflation(problem.spec.persistence)
        found = dict(found)
        for name, factor in (("covariance", inflation), ("stderr", inflation**0.5)):
            found[name] = found[name].copy(data=factor * found[name].data)
    dataset = labelled_estimates(problem, found, found["loglik"].notnull())
    dataset = dataset.assign_coords({CHECK: list(STATISTICS)})
    dataset = dataset.assign(further_variables(problem))
    return dataset.assign(threshold_variables(problem) or _lost_block_variables(problem))


def further_variables(problem: Problem) -> dict[str, xr.Variable]:
    """The `FURTHER_DATA`, which a fit keeps so that a loaded one needs only its maxima again."""
    data = problem.data_for("A fit")
    time = time_dim(data["maxima"])
    kept = {}
    for name in FURTHER_DATA:
        if name in data:
            dims = [BLOCK if dim == time else dim for dim in data[name].dims]
            kept[name] = xr.Variable(dims, data[name].data)
    return kept


def labelled_estimates(
    problem: Problem, found: Mapping[str, xr.DataArray], fitted: xr.DataArray
) -> xr.Dataset:
    """Arrays of the workers as a user sees them. "coef" and "stderr" become the parameters."""
    params = problem.parameters.to_dataset(found["coef"], fitted)
    stderr = problem.parameters.stderr_variables(params, found["stderr"])
    dataset = problem.in_data_units(params.assign(stderr))
    # xarray's arithmetic can drop the attributes of coordinates, and CF axes are found by them.
    coords = found["covariance"].coords
    dataset = dataset.assign_coords({name: c.variable for name, c in coords.items()})
    for name, values in found.items():
        if name == "status":
            dataset[name] = values.assign_attrs(status.FLAGS)
        elif name not in ("coef", "stderr"):
            long_name = _LONG_NAMES.get(name, name.replace("_", " "))
            dataset[name] = values.assign_attrs(long_name=long_name)
    labels = dict.fromkeys(SQUARE[1:], problem.parameters.labels)
    return problem.label_groups(dataset.assign_coords(labels))


def threshold_variables(problem: Problem) -> dict[str, Any]:
    """The thresholds of a fit to exceedances, and what it keeps of each site's record.

    Those serve its doubts, and to find its data again. A fit to maxima has none.
    """
    sample = problem.spec.thresholds
    if sample is None:
        return {}
    data = problem.data_for("A fit")
    threshold = data["threshold"]
    if not sample.per_block:
        threshold = threshold.isel({time_dim(threshold): 0}, drop=True)
    used = (sample.sign * threshold).assign_attrs(problem.units, long_name="threshold")
    of_record = {name: array.variable for name, array in data.items() if name.startswith("site_")}
    return {"threshold_used": used, **of_record}


def _lost_block_variables(problem: Problem) -> dict[str, Any]:
    """The blocks that lazy maxima lost to gaps. Maxima in memory carry that doubt already."""
    maxima = problem.data_for("A fit")["maxima"]
    already_told = "years_left_out" in {doubt.code for doubt in carried_by(maxima)}
    if already_told or problem.spec.members or maxima.chunks is None:
        return {}
    return {name: values.variable for name, values in lost_blocks(maxima).items()}


def _fit_chunk(
    data: Arrays, estimator: Estimator, blocks: Blocks, year: np.ndarray | None
) -> dict[str, np.ndarray]:
    """The `site_results` of some sites. With the `year` of each block, errors are by year."""
    fits, errors = estimator.fit_record(data)
    if year is not None:
        errors = _errors_by_year(data, estimator, fits, year)
    return site_results(data, estimator, blocks, fits, errors, own_fit=True)


def _errors_by_year(data: Arrays, estimator: Estimator, fits: SiteFits, year: np.ndarray) -> Errors:
    """A sandwich over the years of an ensemble.

    Members of one year share its sea temperatures, so their influences are summed before they are
    squared (Liang and Zeger 1986). Each term of the longest formula takes one degree of freedom.
    """
    influence = estimator.block_influence(estimator.rows(data), fits.coef, fits.bread)
    n_terms = np.bincount(estimator.model.owner).max()
    covariances = []
    freedom = []
    for group in estimator.model.groups:
        sums = by_year(influence[:, group.times], year[group.times])
        n_years = np.count_nonzero(sums.any(axis=2), axis=1)
        factor = n_years / np.where(n_years > n_terms, n_years - n_terms, np.nan)
        covariances.append(sums.mT @ sums * factor[:, None, None])
        freedom.append(fewest_degrees(sums))
    covariance = missing_like(np.stack(covariances, axis=1), fits.bread)
    return Errors(covariance, np.stack(freedom, axis=1))


def _trace(data: Arrays, estimator: Estimator, year: np.ndarray | None) -> dict[str, np.ndarray]:
    """The penalty of the criterion along (site, group). J is over blocks, or else over years."""
    model = estimator.model
    rows = estimator.rows(data)
    scores = estimator.scores(rows, data["coef"])
    if year is not None:
        # Each block is multiplied with the sum of the scores of its year and group.
        year_and_group = year * len(model.groups) + model.group_of_time
        _, unit = np.unique(year_and_group, return_inverse=True)
        scores = by_year(scores, unit)[:, unit]
    products = estimator.block_influence(rows, data["coef"], data["bread"]) * scores
    in_likelihood = np.isin(model.owner, estimator.in_likelihood)
    return {"trace": products @ in_likelihood @ model.membership.T}


# The bootstrap.


def _on_chunks(
    estimate: MarginEstimate, function: Callable[..., Any], more: Observations, speed: int = 1
) -> Refits:
    """Replicates from a function of each chunk, which is `speed` times as fast as a refit."""
    data = estimate.data_for("The bootstrap")
    maxima = data["maxima"]
    inputs = split_like(data | more, maxima, time_dim(maxima))
    # Few sites make short tasks, and then a batch can hold more replicates.
    speed *= max(1, min(10, 100_000 // maxima.size))

    def refit(weights: np.ndarray) -> list[Observations]:
        found = []
        for rows in split_rows(len(weights), _REPLICATES_PER_TASK * speed):
            part = weights[rows]
            sizes = {REPLICATE: len(part)}
            found.append(map_data(estimate, function, REFIT_OUTPUTS, inputs, sizes, weights=part))
        return found

    label = functools.partial(labelled_refits, estimate)
    return Refits(_REPLICATES_PER_CHECKPOINT * speed, refit, label)


def labelled_refits(estimate: MarginEstimate, found: list[Observations]) -> list[xr.Dataset]:
    """Run refits that have the `REFIT_OUTPUTS`, and lay them out as one batch of replicates."""

    def joined(name: str) -> xr.DataArray:
        parts = [part[name] for part in found]
        return xr.concat(parts, REPLICATE, coords="minimal", compat="override")

    loglik = joined(ORIGINAL_LOGLIK)
    batch = estimate.parameters.to_dataset(joined("coef"), loglik.notnull())
    batch[ORIGINAL_LOGLIK] = loglik
    if (estimate.zero_probability > 0).any():
        batch[ZERO_PROBABILITY] = joined(ZERO_PROBABILITY)
    batch = estimate.label_groups(batch).transpose(REPLICATE, ...)
    batch = batch.assign_coords(estimate.params.coords)
    if estimate.data_for("The bootstrap")["maxima"].chunks is None:
        return [batch.compute()]
    return [persist("Refits", batch)[0]]


def refit_results(
    data: Arrays, estimator: Estimator, coef: np.ndarray, weights: np.ndarray
) -> dict[str, np.ndarray]:
    """The `REFIT_OUTPUTS`, given the coefficients along (site, replicate, group, p)."""
    rows = estimator.rows(data)
    logliks = [estimator.logliks(rows, coef[:, k]) for k in range(len(weights))]
    shares = [estimator.zero_shares(data, weight) for weight in weights]
    return {
        "coef": coef,
        ORIGINAL_LOGLIK: np.stack(logliks, axis=1),
        ZERO_PROBABILITY: np.stack(shares, axis=1),
    }


def _refit(data: Arrays, estimator: Estimator, weights: np.ndarray) -> dict[str, np.ndarray]:
    coef = np.stack([estimator.fit_data(data, weight).coef for weight in weights], axis=1)
    return refit_results(data, estimator, coef, weights)


def _perturb_own(data: Arrays, estimator: Estimator, weights: np.ndarray) -> dict[str, np.ndarray]:
    return _perturb({**data, "influence": estimator.influence(data)}, estimator, weights)


def _perturb(data: Arrays, estimator: Estimator, weights: np.ndarray) -> dict[str, np.ndarray]:
    model = estimator.model
    moved = []
    for k, member in enumerate(model.membership):
        step = (weights * member) @ data["influence"]
        moved.append(model.stepped(k, data["coef"][:, None, k], step))
    logliks = np.repeat(data["loglik"][:, None], len(weights), axis=1)
    sample = estimator.sample(data)
    if sample is data["maxima"]:
        shares = np.zeros(logliks.shape)
    else:
        shares = perturbed_shares(data["maxima"], sample, model.membership, weights)
    return {"coef": np.stack(moved, axis=2), ORIGINAL_LOGLIK: logliks, ZERO_PROBABILITY: shares}
