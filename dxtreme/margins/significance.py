"""Whether a term of a formula has an effect, at each site and on the map as a whole.

The estimate of a GEV's coefficient over its standard error passes any high limit several times too
often, and the control of false discoveries lives in that tail. So the model is fitted without the
term, and the scores of its years are set against the term. If it has no effect, the years could as
well have come in any other order, whatever their distribution.
"""

import functools
import re
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import dask
import numpy as np
import scipy  # It loads a subpackage on first use, and `stats` is slow to load.
import xarray as xr
from scipy.linalg import block_diag, orth
from scipy.special import ndtri, stdtr

from dxtreme.defaults import SIGNIFICANCE
from dxtreme.errors import InputError, check_share
from dxtreme.inference.discoveries import false_discovery
from dxtreme.inference.formulas.design import orthonormalise
from dxtreme.inference.formulas.parameters import COEFFICIENT
from dxtreme.inference.optimisation.tabulation import degrees_of_freedom
from dxtreme.margins.estimate import GROUP, SEASONAL, MarginEstimate, block_years
from dxtreme.margins.estimators import Estimator
from dxtreme.margins.model import Group
from dxtreme.margins.site_by_site import map_data
from dxtreme.margins.sitewise import Arrays
from dxtreme.margins.spec import Interpolated, SiteBySite, Smoothed, Surface
from dxtreme.parallel.scheduler import compute, on_a_worker, persist

_UNIT = "_unit"
_ORDERS = 999
_SITES_AT_ONCE = 4096
# Student's law bounds the tail for any scores, if the term is as even as the year is. It must be no
# more skewed than this, and have no heavier tails than the normal law.
_MOST_SKEW = 0.2
# A score is pulled in to so many standard deviations from the mean.
_OUTLIER = 2.5
# Without the data only the standard error is left. Its ratio has about the tail of Student's law
# with one degree of freedom for so many years.
_YEARS_PER_DEGREE = 6


def term_significance(
    estimate: MarginEstimate, parameter: str, term: str, level: float
) -> xr.Dataset:
    """Tests of one coefficient at every site, with control of false discoveries, and of the map."""
    check_share("level", level)
    table, field_pvalue = _tested(estimate, parameter, term)
    (table,) = compute("Significance", table)
    table = table.assign(false_discovery(table["pvalue"], level).data_vars)
    return table.assign(field_pvalue=field_pvalue)


def _tested(estimate: MarginEstimate, parameter: str, term: str) -> tuple[xr.Dataset, float]:
    """A table with each site's ``pvalue``, which may be on the workers; and that of the map."""
    label = f"{parameter}: {term}"
    if label not in estimate.parameters.labels:
        terms = ", ".join(label for label in estimate.parameters.labels if ": " in label)
        raise InputError(f"{parameter} has no term {term!r}. The fit has: {terms or 'none'}.")
    column = estimate.parameters.labels.index(label)
    chosen = {f"{parameter}_term": term}
    value = estimate.params[f"{parameter}_coef"].sel(chosen, drop=True)
    error = estimate.stderr[f"{parameter}_coef"].sel(chosen, drop=True)
    table = xr.Dataset({"estimate": value, "z": value / error})

    designs = _designs(estimate, column)
    if designs:
        return _by_scores(estimate, table, column, designs)
    (table,) = compute("Significance", table)
    ratio = table["estimate"] / _cautious_error(estimate, error.compute(), parameter)
    pvalue = 2 * stdtr(_wald_freedom(estimate, column), -np.abs(ratio.values))
    table["pvalue"] = table["z"].copy(data=pvalue)
    # The least q-value is Simes' test of the whole map.
    return table, float(false_discovery(table["pvalue"])["qvalue"].min())


def _terms(estimate: MarginEstimate, seasonal: bool) -> dict[str, tuple[str, str]]:
    """The parameter and the term of every label but the intercepts.

    Without `seasonal`, terms that only follow the seasons are left out too.
    """
    found = {}
    for label in estimate.parameters.labels:
        parameter, _, term = label.partition(": ")  # As in "location: year".
        words = set(re.findall(r"\w+", term)) & set(estimate.covariates)
        if term and term != "Intercept" and (seasonal or words - set(SEASONAL)):
            found[label] = parameter, term
    return found


def all_effects(estimate: MarginEstimate, level: float = SIGNIFICANCE) -> xr.Dataset | None:
    """The tests of every term but the intercepts, along ``effect``. None if there is no term."""
    terms = _terms(estimate, seasonal=True)
    tables = {label: term_significance(estimate, *term, level) for label, term in terms.items()}
    if not tables:
        return None
    return xr.concat(list(tables.values()), xr.Variable("effect", list(tables)), data_vars="all")


class Changes(NamedTuple):
    """At how many sites something rose and fell beyond chance, and the test of the whole map."""

    rose: int
    fell: int
    field_pvalue: float

    @classmethod
    def of(cls, estimate: MarginEstimate, change: xr.DataArray) -> Self | None:
        """Count the signs of a change, at the sites where any covariate has a significant effect.

        The result is None unless the fit is a map, with a test at each site.
        """
        if change.size == 1 or isinstance(estimate.spec.method, Surface | Interpolated):
            return None
        tests = [_tested(estimate, *term) for term in _terms(estimate, seasonal=False).values()]
        if not tests:
            return None
        tables, field_pvalues = zip(*tests, strict=True)
        rose, fell = on_a_worker(
            _count_signs, change.variable, *(t["pvalue"].variable for t in tables)
        )
        return cls(rose, fell, min(1.0, len(tests) * float(np.fmin.reduce(field_pvalues))))


def _count_signs(change: xr.Variable, *pvalues: xr.Variable) -> tuple[int, int]:
    """How many significant sites have a positive change, and how many a negative one."""
    significant = xr.Variable((), False)
    for pvalue in pvalues:
        qvalue = false_discovery(xr.DataArray(pvalue))["qvalue"].variable
        found = qvalue <= SIGNIFICANCE / len(pvalues)
        significant = significant | found.any([d for d in found.dims if d not in change.dims])
    return int((significant & (change > 0)).sum()), int((significant & (change < 0)).sum())


def _cautious_error(estimate: MarginEstimate, error: xr.DataArray, parameter: str) -> xr.DataArray:
    """Standard errors that are at least as large as is usual on the map, for a site's record.

    Where a fitted tail ends just beyond the record, the error can be far too small.
    """
    if not isinstance(estimate.spec.method, SiteBySite | Smoothed):
        return error
    unit = estimate["n"].compute().clip(1) ** -0.5
    if parameter == "location":
        coef = estimate.site_coefficients().compute()
        scale = coef.isel({COEFFICIENT: 0}, drop=True)
        scale = scale.copy(data=estimate.typical_model().mean_scale(coef.values))
        unit = unit * estimate.label_groups(scale).variable
    usual = unit * (error / unit).median()
    return error.where(~(error < usual), usual.variable)


def _wald_freedom(estimate: MarginEstimate, column: int) -> float:
    """The degrees of freedom of an estimate over its standard error."""
    if isinstance(estimate.spec.method, Surface):
        return float(degrees_of_freedom(estimate["influence"].values)[column])
    return max(len(np.unique(block_years(estimate.blocks))) / _YEARS_PER_DEGREE, 2.0)


@dataclass(frozen=True)
class _Design:
    """The term in one month or season. Its units are years, or blocks if it varies within those."""

    #: (time, unit): 1 where a block belongs to a unit.
    membership: np.ndarray
    term: np.ndarray
    #: An orthonormal basis of a constant and the formula's other terms, (unit, column).
    others: np.ndarray
    #: The year of each unit, and the number by which it is shuffled alike in all seasons.
    year: np.ndarray
    number: np.ndarray

    @classmethod
    def of(cls, estimate: MarginEstimate, times: np.ndarray, column: int) -> Self:
        matrix = estimate.time_matrix()[times]
        owner = estimate.parameters.owner
        is_other = (owner == owner[column]) & (np.arange(len(owner)) != column)
        year = block_years(estimate.blocks)[times]
        _, first, unit = np.unique(year, return_index=True, return_inverse=True)
        number = year[first]
        if not np.allclose(matrix[first, column][unit], matrix[:, column]):
            start = estimate.blocks.start[times] - estimate.blocks.start.min()
            number, first, unit = np.unique(start, return_index=True, return_inverse=True)
        membership = np.zeros((len(estimate.blocks), len(first)), np.float32)
        membership[times, unit] = 1

        means = membership[times].T @ matrix / membership.sum(axis=0)[:, None]
        sizes = np.abs(means).max(axis=0).clip(1e-300)
        means = (means - means.mean(axis=0)) / sizes
        columns = np.column_stack([np.ones(len(means)), means[:, is_other]])
        return cls(membership, means[:, column], orth(columns, 1e-10), year[first], number)

    def apart_from_others(self, values: np.ndarray) -> np.ndarray:
        """Rows along the units, less what the other terms explain of them."""
        return values - values @ self.others @ self.others.T

    @property
    def n_free(self) -> int:
        """The dimensions that the other terms leave."""
        return self.others.shape[0] - self.others.shape[1]

    @property
    def can_be_shuffled(self) -> bool:
        """False for an intercept, or for one of the columns that make up a constant."""
        own_part = float(np.linalg.norm(self.apart_from_others(self.term)))
        return self.n_free > 2 and own_part > 1e-10

    def inflation(self, persistence: float) -> float:
        """By what factor persistent years raise the variance of the test's statistic."""
        if not persistence:
            return 1.0
        term = self.apart_from_others(self.term)
        correlation = persistence ** np.abs(self.year[:, None] - self.year)
        return max(1.0, float(term @ correlation @ term / (term @ term)))


def _designs(estimate: MarginEstimate, column: int) -> list[_Design]:
    """The design of each month or season, or none if the scores cannot be tested."""
    if estimate.data is None or isinstance(estimate.spec.method, Surface):
        return []
    if estimate.spec.own_covariates:  # The years cannot be shuffled alike at all sites.
        return []
    designs = [_Design.of(estimate, times, column) for times in estimate.seasons.values()]
    return designs if all(design.can_be_shuffled for design in designs) else []


def _by_scores(
    estimate: MarginEstimate, table: xr.Dataset, column: int, designs: list[_Design]
) -> tuple[xr.Dataset, float]:
    """The table with the ``pvalue`` of each site, and that of the whole map."""
    outputs = {
        "pvalue": ((GROUP,), float),
        "statistic": ((GROUP,), float),
        "scores": ((GROUP, _UNIT), np.float32),
    }
    found = map_data(
        estimate,
        _site_tests,
        outputs,
        sizes={_UNIT: max(len(design.term) for design in designs)},
        column=column,
        designs=designs,
        persistence=estimate.spec.persistence,
    )
    shuffled = dask.delayed(_shuffled_terms)(designs)
    scores, statistic = (found[name].data for name in ("scores", "statistic"))
    pieces = [(scores, statistic)]
    if dask.is_dask_collection(scores):
        chunks = (each.to_delayed(optimize_graph=False).ravel() for each in (scores, statistic))
        pieces = list(zip(*chunks, strict=True))
    sums = [dask.delayed(_field_sums)(*piece, shuffled) for piece in pieces]
    pvalue = estimate.label_groups(found["pvalue"]).variable
    pvalue = pvalue.transpose(*table["z"].dims).where(table["estimate"].variable.notnull())
    table, *sums = persist("Significance", table.assign(pvalue=pvalue), *sums)
    count, *sums = compute(None, table["pvalue"].count(), *sums)
    return table, _field_pvalue(sums) if count else np.nan


# The test at each site.


def _site_tests(
    data: Arrays, estimator: Estimator, column: int, designs: list[_Design], persistence: float
) -> dict[str, np.ndarray]:
    """The p-values, their statistics with a variance of 1, and the scores with a length of 1."""
    reduced = _without_column(estimator, column)
    coef = reduced.fit_data(data, np.ones(len(estimator.model.matrix))).coef
    # The full model, with the term's coefficient at 0, gives the score of the term's predictor.
    coef = np.insert(coef, column, 0.0, axis=-1)
    scores = estimator.predictor_scores(estimator.rows(data), coef)
    scores = np.nan_to_num(scores[:, estimator.model.owner[column]], posinf=0, neginf=0)
    coverage = np.asarray(estimator.coverage(data), float)

    shape = coef.shape[:2]
    found = {
        "pvalue": np.empty(shape),
        "statistic": np.empty(shape),
        "scores": np.zeros((*shape, max(len(design.term) for design in designs)), np.float32),
    }
    for k, design in enumerate(designs):
        fitted = np.isfinite(coef[:, k]).all(axis=-1, keepdims=True)
        weight = np.sqrt(fitted * coverage @ design.membership)
        test = _correlate(scores @ design.membership, weight, design)
        correlation = test.correlation / np.sqrt(design.inflation(persistence))
        with np.errstate(all="ignore"):
            t = correlation * np.sqrt(test.freedom / (1 - test.correlation**2))
        freedom = test.freedom * (1 - persistence**2) / (1 + persistence**2)
        found["pvalue"][:, k] = 2 * stdtr(freedom, -np.abs(t))
        found["statistic"][:, k] = np.nan_to_num(correlation * np.sqrt(test.freedom + 1))
        found["scores"][:, k, : len(design.term)] = np.nan_to_num(test.scores)
    return found


def _without_column(estimator: Estimator, column: int) -> Estimator:
    """The estimator of the model that lacks one coefficient."""
    model = estimator.model
    predictor = model.owner[column]
    owner = np.delete(model.owner, column)
    fixed = model.fixed.copy()
    if predictor not in owner:
        fixed[predictor] = 0.0
    groups = [Group(group.times, np.delete(group.matrix, column, axis=1)) for group in model.groups]
    model = replace(model, groups=groups, owner=owner, fixed=fixed)
    bases = []
    for k, group in enumerate(groups):
        centred = group.matrix - model.centre(k)
        parts = [orthonormalise(centred[:, owner == j]) for j in np.unique(owner)]
        bases.append((np.hstack([basis for basis, _ in parts]), block_diag(*(m for _, m in parts))))
    return replace(estimator, model=model, bases=bases)


class _Correlation(NamedTuple):
    """The partial correlation of the scores with the term, at each site."""

    correlation: np.ndarray
    freedom: np.ndarray
    #: Apart from the other terms, and scaled to a length of 1.
    scores: np.ndarray


def _correlate(sums: np.ndarray, weight: np.ndarray, design: _Design) -> _Correlation:
    """`sums` has the scores of each (site, unit), and `weight` the root of their number."""
    present = weight > 0
    others = weight[..., None] * design.others
    gram = others.mT @ others + 1e-10 * np.eye(design.others.shape[1])

    def direction(values: np.ndarray) -> np.ndarray:
        explained = others @ np.linalg.solve(gram, others.mT @ values[..., None])
        rest = values - explained[..., 0]
        length = np.linalg.norm(rest, axis=-1, keepdims=True)
        is_noise = length <= 1e-9 * np.abs(values).max(axis=-1, keepdims=True)
        return rest / np.where(is_noise, np.nan, length)

    n = present.sum(axis=-1)
    term = direction(weight * design.term)
    scores = sums / np.where(present, weight, np.inf)
    scores = _trimmed(_trimmed(scores, present), present)
    skew = np.sqrt(n) * (term**3).sum(axis=-1)
    kurtosis = n * (term**4).sum(axis=-1)
    uneven = (np.abs(skew) > _MOST_SKEW) | (kurtosis > 3)
    if uneven.any():
        scores[uneven] = _normal_scores(scores[uneven], present[uneven])
    scores = direction(scores)
    freedom = n - design.others.shape[1] - 1.0
    freedom[freedom < 2] = np.nan
    return _Correlation((scores * term).sum(axis=-1).clip(-1, 1), freedom, scores)


def _trimmed(values: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Rows with their outliers pulled in, since one huge score would hide any effect."""
    n = present.sum(axis=-1, keepdims=True).clip(1)
    mean = values.sum(axis=-1, keepdims=True) / n
    spread = np.sqrt((present * (values - mean) ** 2).sum(axis=-1, keepdims=True) / n)
    return present * values.clip(mean - _OUTLIER * spread, mean + _OUTLIER * spread)


def _normal_scores(values: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The quantiles of the normal law at the ranks in each row, for which Student's law holds."""
    ranks = scipy.stats.rankdata(np.where(present, values, np.inf), axis=-1)
    n = present.sum(axis=-1, keepdims=True)
    return ndtri(np.where(present, (ranks - 0.375) / (n + 0.25), 0.5))


# The test of the whole map. The years are shuffled alike at all sites, which share their storms.


def _shuffled_terms(designs: list[_Design]) -> list[np.ndarray]:
    """For each season, the term in many orders along (unit, order)."""
    n_numbers = 1 + max(design.number.max() for design in designs)
    keys = np.random.default_rng(0).random((_ORDERS, n_numbers))
    found = []
    for design in designs:
        term = design.apart_from_others(design.term)
        rest = design.apart_from_others(term[np.argsort(keys[:, design.number])])
        length = np.linalg.norm(rest, axis=1, keepdims=True).clip(1e-300)
        found.append((np.sqrt(design.n_free) * rest / length).T.astype(np.float32))
    return found


def _field_sums(
    scores: np.ndarray, statistic: np.ndarray, shuffled: list[np.ndarray]
) -> np.ndarray:
    """Of some sites' statistics: the sum, the sum of squares and the largest size, for each order.

    The first order is the true one.
    """
    scores = scores.reshape(-1, *scores.shape[-2:])
    statistic = statistic.reshape(len(scores), len(shuffled))
    found = np.zeros((3, 1 + _ORDERS))
    for k, terms in enumerate(shuffled):
        for first in range(0, len(scores), _SITES_AT_ONCE):
            rows = slice(first, first + _SITES_AT_ONCE)
            in_other_orders = scores[rows, k, : len(terms)] @ terms
            values = np.hstack([statistic[rows, k, None], in_other_orders], dtype=np.float32)
            found[0] += values.sum(axis=0)
            found[1] += np.einsum("so,so->o", values, values)
            found[2] = np.maximum.reduce([found[2], values.max(axis=0), -values.min(axis=0)])
    return found


def _field_pvalue(parts: list[np.ndarray]) -> float:
    """The share of orders in which the map is as unusual as it is, in the most unusual way.

    The three ways are an effect of one sign, many effects of either sign, and one large effect.
    """
    total, squares, _ = functools.reduce(np.add, parts)
    largest = np.max([part[2] for part in parts], axis=0)
    rarest = scipy.stats.rankdata([np.abs(total), squares, largest], "min", axis=1).max(axis=0)
    return float(np.mean(rarest >= rarest[0]))
