"""From each site's own estimates to those that borrow from its neighbours, within one tile.

Arrays of coefficients run along (coefficient, site, layer, sample). A layer is a month, a season
or an entry of a further dimension, and layers never mix. The first sample is the whole record,
and the others leave out or resample years.

Designs are orthonormal here, so the first coefficient of a formula with an intercept is the
parameter's mean over the record, and a trend can be smoothed without moving that mean. After the
coefficients comes the guide, which is the mean location. It shows coasts and mountains most
clearly, so the other coefficients can follow it by a local regression.

A site's estimate t becomes m + k (t - m), where m is the local mean and k the share that is kept. A
neighbour's weight in m grows with the length of its record, and falls with its distance. Averaging
does not remove the small-sample bias of the estimates, so that is subtracted.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from dxtreme.inference.formulas.parameters import Parameters
from dxtreme.margins.estimators import Estimator, missing_like

# Each coefficient allows for how those before it were moved, so the least certain come first.
# A threshold is not estimated, and stays as it is.
_ORDER = ("shape", "scaling", "rate", "scale", "location")


@dataclass(frozen=True)
class Coefficients:
    """The coefficients that can be smoothed, in the order in which they are smoothed."""

    #: Their positions among the coefficients of the model.
    index: tuple[int, ...]
    #: Such as "shape" or "location: year".
    labels: tuple[str, ...]
    #: Which of them have the units of the data.
    has_units: tuple[bool, ...]
    #: The position of the mean logarithm of the scale, if it is estimated.
    scale: int | None

    @classmethod
    def of(cls, parameters: Parameters) -> Self:
        """Order a model's coefficients. In location and scale, effects come before the mean."""
        constant = (np.ptp(parameters.matrix(), axis=0) == 0).tolist()
        spans = {parameter.name: parameter.span for parameter in parameters.free}
        index: list[int] = []
        names: list[str] = []
        for name in _ORDER:
            if name not in spans:
                continue
            own = list(range(spans[name].start, spans[name].stop))
            if name != "shape":
                own.sort(key=lambda k: constant[k])
            index += own
            names += [name] * len(own)
        labels = [
            name if constant[k] else parameters.labels[k]
            for name, k in zip(names, index, strict=True)
        ]
        scale = labels.index("scale") if "scale" in labels else None
        return cls(tuple(index), tuple(labels), tuple(n == "location" for n in names), scale)

    def __len__(self) -> int:
        return len(self.index)

    def from_model(self, estimator: Estimator, coef: np.ndarray) -> np.ndarray:
        """Convert coefficients along (..., group, coefficient) to this form, and add the guide.

        The guide is the location of the block maximum, averaged over the record.
        """
        groups = []
        for k in range(coef.shape[-2]):
            working = estimator.to_working(k, coef[..., k, :])[0][..., self.index]
            guide = estimator.model.group_parameters(k, coef)[0].mean(axis=-1, keepdims=True)
            guide = missing_like(guide, working[..., :1])
            groups.append(np.concatenate([working, guide], axis=-1))
        return np.stack(groups, axis=-2)

    def to_model(self, estimator: Estimator, values: np.ndarray, own: np.ndarray) -> np.ndarray:
        """The inverse of `from_model`. What is not smoothed comes from the site's `own` fit."""
        groups = []
        for k in range(own.shape[-2]):
            start = estimator.to_working(k, own[..., k, :])[0]
            working = np.broadcast_to(start, (*values.shape[:-2], start.shape[-1])).copy()
            working[..., self.index] = values[..., k, : len(self)]
            groups.append(estimator.from_working(k, working)[0])
        return np.stack(groups, axis=-2)


# A site counts for less where its estimates are this many times as variable as is usual for the
# length of its record, for which the variance of a coefficient is about 1 / n.
_ERRATIC = 4.0
# The guide counts only where its variance among neighbours is this many times its noise.
_SIGNAL = 2.0
# A regression may not take the scale below this share of the site's own.
_LEAST_SCALE = 1 / 3


class Rule(NamedTuple):
    """How one coefficient is smoothed."""

    #: 0 keeps each site's own estimate.
    reach: float = 0.0
    #: Whether the local mean gives way to a local regression on the guide.
    guided: bool = False
    #: The part of its difference from the neighbours that a site keeps.
    kept: float = 0.0
    #: Whether features that this blurs are given back, where the records show them.
    adapts: bool = False

    def lighter(self) -> "Rule":
        """The rule that smooths about half as much."""
        return self._replace(reach=self.reach / 2, kept=self.kept**0.5)


@dataclass(frozen=True)
class SiteEstimates:
    """The site-by-site fits of a tile. Where there is none, values and weights are 0."""

    coefficients: Coefficients
    #: The coefficients and then the guide, with NaN where only a sample has no fit.
    values: np.ndarray
    #: The fitted scale and the number of maxima, (site, layer, 1).
    scale: np.ndarray
    count: np.ndarray
    weight: np.ndarray
    #: How the error of each coefficient goes with those of earlier ones, in `units`. It is the
    #: unit lower triangle L of their covariance L D L', along (p, p, site, layer, 1).
    slopes: np.ndarray | None = None
    #: What to add to a mean of many sites' estimates to remove their bias, in `units`.
    correction: np.ndarray | None = None

    def __sizeof__(self) -> int:
        """The bytes of its arrays, by which a worker knows that it must move some to disk."""
        return sum(getattr(value, "nbytes", 0) for value in vars(self).values())

    @property
    def units(self) -> list[np.ndarray | float]:
        """What each coefficient is divided by to free it of the data's units."""
        return [self.scale if has else 1.0 for has in self.coefficients.has_units]

    def at(self, rows: np.ndarray) -> Self:
        """The estimates at the sites in these rows."""
        arrays = {k: v for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **{k: v[..., rows, :, :] for k, v in arrays.items()})  # type: ignore[arg-type]


def joined(parts: Sequence[SiteEstimates]) -> SiteEstimates:
    """The sites of several tiles together."""
    names = [k for k, v in vars(parts[0]).items() if isinstance(v, np.ndarray)]
    arrays: dict[str, Any] = {
        k: np.concatenate([getattr(part, k) for part in parts], axis=-3) for k in names
    }
    return replace(parts[0], **arrays)


def jackknife_terms(sites: SiteEstimates) -> np.ndarray:
    """The weighted bias and covariance of each site's estimates, when the samples are folds."""
    size = len(sites.coefficients)
    n_folds = sites.values.shape[-1] - 1
    shifts = _shifts(sites)
    centred = shifts - shifts.mean(axis=-1, keepdims=True)
    products = np.einsum("i...k,j...k->ij...", centred, centred)[np.tril_indices(size)]
    if (k := sites.coefficients.scale) is not None:  # It is averaged without its logarithm.
        shifts[k] = np.expm1(np.minimum(shifts[k], 1))
    correction = np.clip(-(n_folds - 1) * shifts.mean(axis=-1), -1, 1)
    count = sites.count[..., 0]
    weight = _weight(sites, centred)
    # Bias and covariance fall as 1 / count. Without that factor, they are alike at all sites.
    terms = weight * np.concatenate([[np.ones_like(count)], count * correction, count * products])
    return np.moveaxis(terms, 0, 1)


def with_errors(sites: SiteEstimates, sums: np.ndarray) -> SiteEstimates:
    """Add weights, slopes and corrections to the estimates of the sites.

    They follow from `sums`, the sums of `jackknife_terms` over a wide area.
    """
    size = len(sites.coefficients)
    shifts = _shifts(sites)
    means = np.moveaxis(ratio(sums[:, 1:], sums[:, :1]), 1, -1)
    covariance = np.zeros((*means.shape[:-1], size, size))
    covariance[(..., *np.tril_indices(size))] = means[..., size:]
    # Few sites and folds can leave it singular.
    covariance += np.eye(size) * (1e-3 * covariance + 1e-12)
    factor = np.linalg.cholesky(covariance)
    slopes = factor / np.diagonal(factor, axis1=-2, axis2=-1)[..., None, :]
    return replace(
        sites,
        weight=_weight(sites, shifts - shifts.mean(axis=-1, keepdims=True))[..., None],
        slopes=np.moveaxis(slopes, (-2, -1), (0, 1))[..., None],
        correction=ratio(np.moveaxis(means[..., :size], -1, 0)[..., None], sites.count),
    )


def _shifts(sites: SiteEstimates) -> np.ndarray:
    """How far leaving out each fold moves each coefficient, free of the data's units."""
    shifts = np.nan_to_num(sites.values[:-1, ..., 1:] - sites.values[:-1, ..., :1])
    return np.array([shift / unit for shift, unit in zip(shifts, sites.units, strict=True)])


def _weight(sites: SiteEstimates, centred: np.ndarray) -> np.ndarray:
    """The length of each record, reduced where the `centred` shifts show erratic estimates."""
    count = sites.count[..., 0]
    variance = (centred**2).sum(axis=-1).mean(axis=0)
    return count / np.maximum(1, count * variance / _ERRATIC)


def mean_terms(sites: SiteEstimates, guided: bool) -> np.ndarray:
    """What each site adds to the sums of `local_estimates`, along (site, term, layer, sample).

    The terms are the weight, and the weight times each coefficient. If `guided`, there follow the
    weight times the guide, times each product with the guide, and times the guide's own noise.
    """
    n_values = len(sites.values)
    found = ~np.isnan(sites.values[0])
    values = np.where(found, sites.values, 0)
    if (k := sites.coefficients.scale) is not None:
        # For rain it is the scale, and not its logarithm, that is linear in the location.
        values[k] = np.exp(values[k])
    weight = sites.weight * found
    n_averaged = n_values if guided else n_values - 1
    n_terms = 2 * n_values + 2 if guided else n_values
    terms = np.empty((len(sites.count), n_terms, *values.shape[2:]))
    by_term = np.moveaxis(terms, 1, 0)
    by_term[0] = weight
    weighted = by_term[1 : 1 + n_averaged]
    np.multiply(weight, values[:n_averaged], out=weighted)
    if guided:
        np.multiply(weighted, values[-1], out=by_term[1 + n_averaged : -1])
        by_term[-1] = weight * ratio(sites.scale**2, sites.count)
    return terms


def local_estimates(sites: SiteEstimates, sums: np.ndarray, guided: bool) -> np.ndarray:
    """The coefficients of each site's neighbourhood, from the sums of `mean_terms` around it.

    Unguided, they are weighted means. Guided, they follow a weighted regression on the location
    (the guided filter of He, Sun and Tang 2013), which keeps coasts and mountains.
    """
    assert sites.correction is not None
    n = len(sites.values)
    sums = np.moveaxis(sums, 1, 0)
    means = np.multiply(sums[1:], ratio(1.0, sums[0]), order="C")
    local = means[: n - 1]
    if guided:
        guide = means[n - 1]
        products = means[n:-1]
        noise = means[-1]
        variance = products[-1] - guide**2
        # One over the variance, damped to 0 where the guide varies no more than its noise.
        damped_inverse = np.maximum(0, variance - _SIGNAL * noise) * ratio(1.0, variance**2)
        covariance = products[:-1] - local * guide
        local += covariance * (damped_inverse * (sites.values[-1] - guide))
    if (k := sites.coefficients.scale) is not None:
        floor = _LEAST_SCALE * np.minimum(sites.scale, ratio(sums[k + 1], sums[0]))
        with np.errstate(divide="ignore"):
            local[k] = np.log(np.maximum(local[k], floor))
    scale = sites.scale if k is None else np.exp(local[k])
    for j, has_units in enumerate(sites.coefficients.has_units):
        local[j] += sites.correction[j] * (scale if has_units else 1.0)
    return local


def smoothed(
    sites: SiteEstimates, rules: Sequence[Rule], local: Mapping[tuple[float, bool], np.ndarray]
) -> np.ndarray:
    """The coefficients under these rules, given `local_estimates` by reach and use of the guide."""
    done: list[np.ndarray] = []
    for rule in rules:
        own = adjusted(sites, sites.values, 0.0, rules, done)
        if rule.reach:
            near = adjusted(sites, local[rule.reach, rule.guided], rule.reach, rules, done)
            own = near + rule.kept * (own - near)
        done.append(own)
    return np.array(done)


def adjusted(
    sites: SiteEstimates,
    start: np.ndarray,
    reach: float,
    rules: Sequence[Rule],
    done: Sequence[np.ndarray],
) -> np.ndarray:
    """The next coefficient of `start`, given the earlier ones that were smoothed further.

    Errors of the coefficients are correlated, so a site whose shape is moved must move its scale
    and location too, as it would if it were refitted with that shape.
    """
    used = [rule.reach > reach for rule in rules[: len(done)]]
    return start[len(done)] + explained(sites, done, start, used)


def explained(
    sites: SiteEstimates, first: Sequence[np.ndarray], second: np.ndarray, used: Sequence[bool]
) -> np.ndarray | float:
    """The difference in the next coefficient that goes with `first - second` in earlier ones.

    The differences of those that are `used` are split into independent parts by `slopes`.
    """
    assert sites.slopes is not None
    parts: dict[int, np.ndarray] = {}
    for j in np.flatnonzero(used).tolist():
        gap = (first[j] - second[j]) / sites.units[j]
        parts[j] = gap - sum(sites.slopes[j, i] * part for i, part in parts.items())
    k = len(first)
    return sites.units[k] * sum(sites.slopes[k, i] * part for i, part in parts.items())


def ratio(top: np.ndarray | float, bottom: np.ndarray) -> np.ndarray:
    """Divide, with 0 as the result where the denominator is not positive."""
    return top / np.where(bottom > 0, bottom, np.inf)
