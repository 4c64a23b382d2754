"""The few numbers for each site from which the checks judge a fit, and how the checks read them.

They are computed in the task that fits the site, and are stored with the estimates.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dxtreme.data.missing import _spelled_like_code, judge_codes
from dxtreme.data.time.blocks import Blocks
from dxtreme.data.time.members import count_members
from dxtreme.doubts import Doubt, at_sites
from dxtreme.errors import Advised
from dxtreme.kernels import status
from dxtreme.kernels.margins.checks import (
    cramer_von_mises,
    record_summaries,
    trend_scores,
    yearly_scores,
)
from dxtreme.kernels.raw_values import sorted_columns
from dxtreme.margins.distributions.base import Distribution
from dxtreme.margins.distributions.zeros import RESIDUE, has_atom, with_exact_zeros
from dxtreme.margins.estimate import GROUP, block_years
from dxtreme.margins.estimators import Estimator, missing_like
from dxtreme.margins.model import MarginModel
from dxtreme.margins.sitewise import Arrays, Outputs
from dxtreme.margins.spec import Spec, Surface

#: The variable of a fit that holds the statistics, and the dimension along which they stand.
CHECKS = "checks"
CHECK = "check"
#: The return period, in years, of the level that is set against the record.
PERIOD = 100
SHORTER_PERIOD = 20
#: The variables with the mean normal score of each year's residuals, and the mean of its size.
#: A fit with one block in a year lacks the second.
SCORES = "yearly_scores"
SPREADS = "yearly_spreads"
_YEAR = "check_year"

#: For minima, all of them describe the negated data.
STATISTICS = (
    "n_maxima",
    "lowest",
    "highest",
    "low_gap",  # From the lowest value to the next, over the range of the rest.
    "high_gap",
    "high_gap_pvalue",
    "code",  # A value of the data that looks like a code for a missing one, or NaN.
    "n_years",
    "trend",  # A normal score of the residuals against time.
    "annual_trend",  # The same for all months or seasons together.
    "step",  # A normal score of the largest step in the residuals of all months or seasons.
    "misfit",  # The Cramer-von Mises statistic.
    "shape",  # The tail index. This and the level are those of the mean parameters of the record.
    "level",
    "reach",  # From the lowest value to the level, over the range of the record.
    "n_beyond",  # The maxima above the level of their own block.
    "n_beyond_shorter",  # Those above the level of the shorter period.
    "zero_share",  # Of zeros that stand out, and were fitted like any other value.
)

# So many values, and their copies, stay in the processor's cache.
_VALUES_AT_ONCE = 2**17
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def check_outputs(blocks: Blocks) -> Outputs:
    """The dimensions and types of the `site_statistics`."""
    outputs = {CHECKS: ((GROUP, CHECK), np.float32), SCORES: ((_YEAR,), np.int8)}
    if len(blocks) > len(np.unique(block_years(blocks))):
        outputs[SPREADS] = ((_YEAR,), np.int8)
    return outputs


def check_sizes(blocks: Blocks) -> dict[str, int]:
    """The lengths of the dimensions that the `site_statistics` add."""
    return {CHECK: len(STATISTICS), _YEAR: int(block_years(blocks).max()) + 1}


def site_statistics(
    data: Arrays, estimator: Estimator, coef: np.ndarray, blocks: Blocks
) -> dict[str, np.ndarray]:
    """The `STATISTICS` and the yearly residuals. Zeros that are set apart do not count."""
    model = estimator.model
    maxima, bounds = estimator.known(data)
    thresholds = estimator.thresholds(data)
    sizes = check_sizes(blocks) | {GROUP: len(model.groups)}
    found = {
        name: np.empty((len(coef), *(sizes[dim] for dim in dims)), dtype)
        for name, (dims, dtype) in check_outputs(blocks).items()
    }
    size = max(1, _VALUES_AT_ONCE // len(blocks))
    with np.errstate(all="ignore"):
        for first in range(0, len(coef), size):
            rows = slice(first, first + size)
            y = np.multiply(model.sign, maxima[rows].T, dtype=float, order="C")
            threshold = None if thresholds is None else thresholds[rows].T
            ends = None if bounds is None else model.sign * bounds[:, rows].transpose(0, 2, 1)
            of_batch = _of_batch(y, threshold, ends, model, coef[rows], blocks)
            for name, values in found.items():
                values[rows] = of_batch[name]
    return found


def _of_batch(
    y: np.ndarray,
    threshold: np.ndarray | None,
    ends: np.ndarray | None,
    model: MarginModel,
    coef: np.ndarray,
    blocks: Blocks,
) -> dict[str, np.ndarray]:
    """The statistics of a few sites. `y`, `threshold` and each end run along (block, site)."""
    year = block_years(blocks)
    all_probabilities = np.empty(y.shape, np.float32)
    groups = []
    for k, group in enumerate(model.groups):
        times = group.times if len(model.groups) > 1 else slice(None)  # A slice copies nothing.
        values = y[times]
        ordered = sorted_columns(values)
        parameters = tuple(np.array(x.T, order="C") for x in model.group_parameters(k, coef))
        floor = None if threshold is None else np.array(threshold[times], float, order="C")
        probability, scattered = _probabilities(
            model.distribution, parameters, values, ordered, floor
        )
        if ends is not None:
            low, high = (
                model.distribution.probabilities(np.array(end[times], order="C"), *parameters)
                for end in ends
            )
            # Intervals are scattered over their probabilities, so that they have the usual spread.
            is_interval = ~np.isnan(ends[0, times])
            within = low + (high - low) * _even(len(low))
            probability = np.where(is_interval, within, probability)
            scattered = np.where(is_interval, within, scattered)
        all_probabilities[times] = probability

        found = dict(zip(STATISTICS, record_summaries(ordered), strict=False))
        found["code"] = _missing_code(ordered.T, found, model.sign)
        found["zero_share"] = _zero_share(values.T, found, model.sign)
        years_observed, found["trend"] = trend_scores(probability, year[times])
        found["n_years"] = years_observed * blocks.years_each
        found["misfit"] = cramer_von_mises(sorted_columns(scattered))
        per_year = len(np.unique(blocks.month[times])) / blocks.years_each
        found |= _level_statistics(model.distribution, parameters, found, probability, per_year)
        groups.append(found)
    if len(groups) > 1:
        _, annual_trend = trend_scores(all_probabilities, year)
    else:
        annual_trend = groups[0]["trend"]
    (scores, spreads), step = yearly_scores(all_probabilities, year)
    for found in groups:
        found["annual_trend"] = annual_trend
        found["step"] = step
    table = [[found[name] for name in STATISTICS] for found in groups]
    by_site = np.moveaxis(np.array(table, np.float32), -1, 0)
    return {CHECKS: by_site, SCORES: scores.T, SPREADS: spreads.T}


def _missing_code(ordered: np.ndarray, record: Arrays, sign: float) -> np.ndarray:
    """The extreme of each record that looks like a code, on the scale of the data.

    Over a large map some true maximum is exactly 999, so one that occurs only once must also
    stand far from the rest.
    """
    code = np.full(len(ordered), np.nan)
    for end, gap in (("lowest", "low_gap"), ("highest", "high_gap")):
        rows = np.flatnonzero(_spelled_like_code(record[end]))
        if not len(rows):
            continue
        at_end = ordered[rows] == record[end][rows, None]
        suspected, certain = judge_codes(sign * ordered[rows], 1)
        n_suspected = (suspected & at_end).sum(axis=1)
        stands_apart = (n_suspected == 1) & (record[gap][rows] > 2)
        rows = rows[(certain & at_end).any(axis=1) | (n_suspected > 1) | stands_apart]
        code[rows] = sign * record[end][rows]
    return code


def _zero_share(y: np.ndarray, record: Arrays, sign: float) -> np.ndarray:
    """The share of zeros in each record where they stand out, and otherwise 0."""
    share = np.zeros(len(y))
    smallest = record["lowest" if sign > 0 else "highest"]
    rows = np.flatnonzero(np.abs(smallest) <= RESIDUE)
    if len(rows):
        exact = with_exact_zeros(sign * y[rows])
        n_zeros = np.where(has_atom(exact), (exact == 0).sum(axis=1), 0)
        share[rows] = n_zeros / record["n_maxima"][rows]
    return share


def _probabilities(
    distribution: Distribution,
    parameters: tuple[np.ndarray, ...],
    y: np.ndarray,
    ordered: np.ndarray,
    threshold: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The fitted probability of each maximum, and the same with hidden ties scattered.

    A fit says nothing below its threshold, so a maximum there gets half the threshold's
    probability, and is scattered over all of it. Rounded maxima stay tied under constant
    parameters, which the test of fit allows for. Under others they are scattered over their step.
    """
    even = _even(len(y))
    probability = distribution.probabilities(y, *parameters)
    scattered = probability
    changes_in_time = any(len(parameter) > 1 for parameter in parameters)
    if changes_in_time and (step := _step(ordered.T)).any():
        scattered = distribution.probabilities(y + step * (even - 0.5), *parameters)
    if threshold is None:
        return probability, scattered
    below = distribution.probabilities(threshold, *parameters)
    censored = y <= threshold
    return np.where(censored, below / 2, probability), np.where(censored, below * even, scattered)


def _even(n: int) -> np.ndarray:
    """A column in place of uniform random numbers, which gives the same answer in any chunks."""
    return (np.arange(1, n + 1)[:, None] * _GOLDEN_RATIO % 1).astype(np.float32)


def _step(ordered: np.ndarray) -> np.ndarray:
    """The mean distance from a tied value to its nearest neighbour, or 0 without ties."""
    gaps = np.diff(ordered)
    if not (tied := gaps == 0).any():
        return np.zeros(len(ordered))
    # The nearest other value above and below each position, carried through the runs of ties.
    above = np.fmin.accumulate(np.where(gaps > 0, ordered[:, 1:], np.inf)[:, ::-1], 1)[:, ::-1]
    below = np.fmax.accumulate(np.where(gaps > 0, ordered[:, :-1], -np.inf), 1)
    nearest = np.minimum(above - ordered[:, 1:], ordered[:, 1:] - below)
    tied &= np.isfinite(nearest)
    return np.where(tied, nearest, 0).sum(axis=1) / np.maximum(tied.sum(axis=1), 1)


def _level_statistics(
    distribution: Distribution,
    parameters: tuple[np.ndarray, ...],
    record: Arrays,
    probability: np.ndarray,
    per_year: float,
) -> dict[str, np.ndarray]:
    """The 100-year level and how the record stands to it. `per_year` counts the blocks."""
    rate = -np.log1p(-1 / PERIOD) / per_year
    location, scale, shape = (parameter.mean(axis=0) for parameter in parameters)
    level = distribution.from_log_frechet(-np.log(rate), location, scale, shape)

    def n_beyond(period: int) -> np.ndarray:
        stays_under = np.float32((1 - 1 / period) ** (1 / per_year))
        return (probability > stays_under).sum(axis=0, dtype=np.int32)

    return {
        "shape": missing_like(distribution.tail_index(scale, shape), level),
        "level": level,
        "reach": (level - record["lowest"]) / (record["highest"] - record["lowest"]),
        "n_beyond": n_beyond(PERIOD),
        "n_beyond_shorter": n_beyond(SHORTER_PERIOD),
    }


class RecordFacts(NamedTuple):
    """What the checks know of a fit's data, apart from its variables."""

    first_year: int
    #: The years that the blocks cover.
    n_years: int
    #: Whether the values are amounts of rain, snow or flow.
    is_water: bool
    #: The correlation with the year of each covariate that is not seasonal.
    covariates: dict[str, float]
    #: For each year, the part of time that those covariates do not explain.
    other_time: np.ndarray


@dataclass(frozen=True)
class SiteMaps:
    """What a check reads. Arrays run along the sites, and the months or seasons if it has them."""

    #: The variables of the fit. If they are lazy, each map is fetched whenever it is read.
    dataset: xr.Dataset
    spec: Spec
    record: RecordFacts
    #: The share of the fit's sites that are here. A part of a map gets that share of each check's
    #: rate of false alarms, so that all parts together raise no more than the whole.
    share: float = 1.0

    @property
    def has_statistics(self) -> bool:
        """False for stores of format 1, and for margins that were fitted with the dependence."""
        return CHECKS in self.dataset

    @property
    def is_pooled(self) -> bool:
        """Whether all sites share one trend surface."""
        return isinstance(self.spec.method, Surface)

    @property
    def rests_on_own_maxima(self) -> bool:
        """Whether a site's own block maxima are what is fitted there.

        A surface draws on all sites, and a threshold fit on years too incomplete for a maximum.
        """
        return self.spec.thresholds is None and not self.is_pooled

    @property
    def n_members(self) -> int:
        """How many members of an ensemble each block has, or 1."""
        return count_members(self.spec.members)

    @property
    def sign(self) -> float:
        """The factor that takes a statistic back to the scale of the data."""
        return self.spec.sign

    @property
    def extremes(self) -> str:
        """The word for the values that were fitted."""
        return "minima" if self.spec.minima else "maxima"

    @functools.cached_property
    def fitted(self) -> np.ndarray:
        """True where there is an estimate."""
        return (self["n"] > 0) & np.isin(self["status"], (status.OK, status.PENALISED))

    @functools.cached_property
    def n_fitted_sites(self) -> int:
        """How many sites have an estimate in any month or season."""
        return int(self.at_any_season(self.fitted).sum())

    def yearly(self, name: str, rows: np.ndarray) -> np.ndarray:
        """`SCORES` or `SPREADS` along (site, year), at some rows of the flattened sites."""
        sizes = {dim: size for dim, size in self.dataset["n"].sizes.items() if dim != self.spec.by}
        values = self.dataset.variables[name]
        if not len(rows):
            return np.empty((0, values.sizes[_YEAR]), values.dtype)
        if not sizes:
            return values.values[None]
        positions = np.unravel_index(rows, tuple(sizes.values()))
        points = {dim: xr.Variable("_row", at) for dim, at in zip(sizes, positions, strict=True)}
        return values.isel(points).transpose("_row", _YEAR).values

    def at_any_season(self, values: np.ndarray, reduce: Callable[..., Any] = np.any) -> np.ndarray:
        """One value for each site, with the sites flattened."""
        if self.spec.by:
            values = reduce(values, axis=self.dataset["n"].get_axis_num(self.spec.by))
        return np.ravel(values)

    def in_every_season(self, of_sites: np.ndarray) -> np.ndarray:
        """The inverse of `at_any_season`, for flags."""
        like = self.dataset.variables["n"]
        sizes = {dim: size for dim, size in like.sizes.items() if dim != self.spec.by}
        flags = xr.Variable(tuple(sizes), of_sites.reshape(tuple(sizes.values())))
        return flags.set_dims(dict(like.sizes)).values

    def __contains__(self, name: str) -> bool:
        return name in self.dataset or (self.has_statistics and name in self.dataset.indexes[CHECK])

    def __getitem__(self, name: str) -> np.ndarray:
        """A statistic of the checks, or else a variable of the fit."""
        if self.has_statistics and name in (names := self.dataset.indexes[CHECK]):
            values = self.dataset.variables[CHECKS].isel({CHECK: names.get_loc(name)})
        else:
            values = self.dataset.variables[name]
        return values.set_dims(dict(self.dataset.variables["n"].sizes)).values

    def discoveries(self, pvalue: np.ndarray, level: float) -> np.ndarray:
        """The tests that Benjamini and Hochberg's rule rejects. NaN is no test.

        If no site has the fault, there is a discovery in at most the share `level` of runs, also
        where sites share their weather. Unlike `false_discovery`, it sorts only small p-values.
        """
        level *= self.share
        n_tests = np.count_nonzero(~np.isnan(pvalue))
        small = np.sort(pvalue[pvalue <= level])
        passed = small[small * n_tests <= level * np.arange(1, len(small) + 1)]
        return np.asarray(pvalue <= passed.max(initial=-1))

    def doubt(
        self,
        code: str,
        flagged: np.ndarray,
        finding: str,
        advice: str,
        advises: Sequence[Advised] = (),
    ) -> list[Doubt]:
        """A doubt whose finding follows "At 12 of 400 sites", or none if nothing is flagged."""
        if not flagged.any():
            return []
        total = int(self.sites(self["n"] > 0, code).sum())
        sites = self.sites(flagged, code)
        where = at_sites(sites.sum(), max(total, int(sites.sum()))) + self._groups(flagged)
        return [Doubt(code, f"{where} {finding}", advice, sites, advises)]

    def sites(self, flagged: np.ndarray, name: str) -> xr.DataArray:
        """A labelled map that is true where any month or season is flagged."""
        like = self.dataset["n"]
        labelled = xr.DataArray(flagged, like.coords, like.dims, name)
        if self.spec.by:
            return labelled.any(self.spec.by)
        return labelled

    def _groups(self, flagged: np.ndarray) -> str:
        """The months or seasons concerned, if they are only some."""
        by = self.spec.by
        if not by:
            return ""
        labels = self.dataset[by].values
        by_group = np.moveaxis(flagged, self.dataset["n"].get_axis_num(by), 0)
        some = labels[by_group.reshape(len(labels), -1).any(axis=1)]
        if len(some) == len(labels):
            return ""
        noun = by if len(some) == 1 else f"{by}s"
        return f", in {noun} {', '.join(map(str, some))},"


def number(value: float) -> str:
    """A value of the data for a sentence, such as 771,327 or 0.0123."""
    if 1e4 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value + 0.0:.4g}"  # Adding 0 turns -0 into 0.


def at_worst(flagged: np.ndarray) -> str:
    """The words before the figure of the worst site, if there are several."""
    return "at worst " if flagged.sum() > 1 else ""
