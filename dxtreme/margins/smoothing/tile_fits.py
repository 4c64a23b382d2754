"""What happens within one tile: its sites are fitted to samples of the years, and then smoothed.

Two layouts meet here. Estimators work along (series, sample, group, coefficient), where a series
is one site in one layer. Averages work along (coefficient, site, layer, sample), where each group
counts as a further layer, and only sites that have a fit are present.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dxtreme.kernels import status
from dxtreme.margins.estimators import Estimator, missing_like
from dxtreme.margins.sitewise import Arrays, in_batches
from dxtreme.margins.smoothing import features
from dxtreme.margins.smoothing.averages import (
    Coefficients,
    Rule,
    SiteEstimates,
    local_estimates,
    mean_terms,
    ratio,
    smoothed,
)
from dxtreme.margins.smoothing.neighbours import Incoming, Tile, neighbour_sums, own_weight


class TileFits(NamedTuple):
    """The separate fits of a tile."""

    tile: Tile
    sites: SiteEstimates
    #: The fit to the whole record, along (series, group, coefficient), and its status.
    coef: np.ndarray
    status: np.ndarray


class TileMaps(NamedTuple):
    """The smoothed coefficients of a tile, in the layout of the averages."""

    fits: TileFits
    usual: np.ndarray
    #: Smoothed about half as much, for the errors. Resamples have none.
    light: np.ndarray | None
    #: The share of each site's own estimate in the usual one, (coefficient, site, layer).
    own_share: np.ndarray
    #: What the usual map lacks of the sites' own estimates, once that has been split by size.
    details: features.Details | None = None

    @property
    def tile(self) -> Tile:
        """The sites."""
        return self.fits.tile

    @property
    def units(self) -> np.ndarray:
        """What frees the residuals of the data's units."""
        return features.units_of(self.fits.sites, self.usual)

    @property
    def residuals(self) -> np.ndarray:
        """What the usual map lacks of the sites' own estimates."""
        return features.residuals_of(self.fits.sites, self.usual, self.units)


class HeldOut(NamedTuple):
    """How the gain of smoothing is scored."""

    #: The fold of each block.
    fold: np.ndarray
    #: For each group, log z of the level whose quantile loss counts.
    log_z: np.ndarray


@dataclass(frozen=True)
class TileModel:
    """The estimator and the layout of coefficients, which all tiles share."""

    estimator: Estimator
    coefficients: Coefficients
    #: How many leading axes of a tile's arrays are sites and layers, and how many layers there are.
    n_axes: int
    n_layers: int

    def fit(self, arrays: Arrays, points: np.ndarray, weights: np.ndarray) -> TileFits:
        """Fit the whole record, and then the samples that the rows of `weights` give."""
        data = self._by_flat_series(arrays)
        whole = in_batches(self._whole_record, data)
        coef = np.concatenate([whole["coef"][:, None], self._refits(data, weights)], axis=1)
        values = self._for_averages(coef)
        has_fit = np.isfinite(values[0, ..., :1])
        scale = np.where(has_fit, whole["scale"].reshape(has_fit.shape), 1)
        count = np.where(has_fit, whole["count"].reshape(has_fit.shape), 0.0)
        values = np.where(has_fit, values, 0)
        sites = SiteEstimates(self.coefficients, values, scale, count, weight=count)
        rows = np.flatnonzero(has_fit.any(axis=(1, 2)) & np.isfinite(points).all(axis=1))
        return TileFits(Tile(rows, points[rows]), sites.at(rows), whole["coef"], whole["status"])

    def resampled(self, arrays: Arrays, fits: TileFits, weights: np.ndarray) -> TileFits:
        """The tile's fits with their samples replaced by the resamples that `weights` gives."""
        coef = self._refits(self._by_flat_series(arrays), weights)
        values = self._for_averages(coef)[:, fits.tile.rows]
        values = np.where(fits.sites.count > 0, values, 0)
        return fits._replace(sites=replace(fits.sites, values=values))

    def samples(self, maps: TileMaps) -> np.ndarray:
        """The model's coefficients in every sample, along (series, sample, group, coefficient)."""
        return self._to_model(maps.fits, maps.usual)

    def finished(
        self, arrays: Arrays, maps: TileMaps, rules: Sequence[Rule], held_out: HeldOut
    ) -> tuple[np.ndarray, np.ndarray]:
        """A tile's coefficients, covariance, borrowed shares and status packed; and two losses.

        The losses are those of the smoothed and of the separate fits on held-out years. The
        covariance is the jackknife's for half as much smoothing, plus the square of the gap between
        the two maps, which stands for the bias of the smoother one.
        """
        fits = maps.fits
        usual = maps.usual
        light = maps.light
        assert light is not None
        folds = light[..., 1:]
        spread = (folds - folds.mean(axis=-1, keepdims=True)) * (1 - 1 / folds.shape[-1]) ** 0.5
        bias = (light - usual)[..., :1]
        coef = self._to_model(fits, usual)
        covariance = self._covariance(fits, coef[:, 0], np.concatenate([spread, bias], axis=-1))
        code = fits.status
        if rules[0].reach > 0:  # Its neighbours, and no longer a prior, hold the shape of a site.
            code = np.where(code == status.PENALISED, status.OK, code)
        borrowed = self._for_estimators(fits, 1 - maps.own_share[..., None])[:, 0]
        packed = [coef[:, 0], covariance.reshape(*code.shape, -1), borrowed, code[..., None]]

        data = self._by_flat_series(arrays)
        separate_coef = self._to_model(fits, fits.sites.values[:-1])
        losses = [self._loss(data, coef, held_out), self._loss(data, separate_coef, held_out)]
        return np.concatenate(packed, axis=-1), np.array(losses)

    def _whole_record(self, data: Arrays) -> Arrays:
        model = self.estimator.model
        fits = self.estimator.fit_data(data, np.ones(len(model.matrix)))
        count = np.maximum(self.estimator.coverage(data) @ model.membership.T, 1)
        scale = model.mean_scale(fits.coef)
        return {"coef": fits.coef, "status": fits.status, "scale": scale, "count": count}

    def _refits(self, data: Arrays, weights: np.ndarray) -> np.ndarray:
        # A site that has just enough values must keep its fit when a fold is left out.
        lenient = replace(self.estimator, min_n=max(3, int(0.75 * self.estimator.min_n)))

        def refit(part: Arrays) -> Arrays:
            coef = [lenient.fit_data(part, weight).coef for weight in weights]
            return {"coef": np.stack(coef, axis=1)}

        return in_batches(refit, data)["coef"]

    def _covariance(self, fits: TileFits, coef: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """The sum of the squares of `moves`, converted to the user's coefficients at `coef`."""
        working = np.zeros((len(coef), moves.shape[-1], *coef.shape[1:]))
        working[..., self.coefficients.index] = self._for_estimators(fits, moves)
        groups = []
        for k in range(coef.shape[1]):
            centre, _ = self.estimator.to_working(k, coef[:, k])
            _, jacobian = self.estimator.from_working(k, centre)
            own = working[:, :, k] @ jacobian.mT
            groups.append(own.mT @ own)
        return np.stack(groups, axis=1)

    def _loss(self, data: Arrays, coef: np.ndarray, held_out: HeldOut) -> float:
        """The quantile loss of each fold's maxima, at the level that was fitted without them."""
        model = self.estimator.model
        p = self.estimator.zero_shares(data, np.ones(len(held_out.fold)))
        total = 0.0
        for k, group in enumerate(model.groups):
            log_z = held_out.log_z[k]
            probability = np.exp(-np.exp(-log_z))
            for fold in np.unique(held_out.fold[group.times]):
                inside = held_out.fold[group.times] == fold
                without_fold = coef[:, 1 + fold, [k]]
                location, scale, shape = model.on_times(k, inside).group_parameters(0, without_fold)
                level = model.with_zeros.from_log_frechet(log_z, location, scale, shape, p[:, [k]])
                excess = model.sign * data["maxima"][:, group.times[inside]] - level
                total += np.nansum(excess * (probability - (excess < 0)))
        return total

    # Between the layouts.

    def _by_flat_series(self, arrays: Arrays) -> Arrays:
        """The arrays with their sites and layers along one first axis."""
        return {name: x.reshape(-1, *x.shape[self.n_axes :]) for name, x in arrays.items()}

    def _for_averages(self, coef: np.ndarray) -> np.ndarray:
        """The model's coefficients in the form that is smoothed, still at all sites."""
        values = self.coefficients.from_model(self.estimator, coef)
        _, n_samples, n_groups, size = values.shape
        values = values.transpose(3, 0, 2, 1).reshape(size, -1, self.n_layers * n_groups, n_samples)
        return np.where(np.isfinite(values).all(axis=0), values, np.nan)

    def _for_estimators(self, fits: TileFits, values: np.ndarray) -> np.ndarray:
        """Values in the layout of the averages, laid out by series with NaN where no fit is."""
        n_series, n_groups = fits.status.shape
        full = np.full((len(values), n_series // self.n_layers, *values.shape[2:]), np.nan)
        full[:, fits.tile.rows] = np.where(fits.sites.count > 0, values, np.nan)
        return full.reshape(len(full), n_series, n_groups, -1).transpose(1, 3, 2, 0)

    def _to_model(self, fits: TileFits, values: np.ndarray) -> np.ndarray:
        """The inverse of `_for_averages`."""
        by_series = self._for_estimators(fits, values)
        coef = self.coefficients.to_model(self.estimator, by_series, fits.coef[:, None])
        return missing_like(coef, by_series[..., :1])


def _without_failed_folds(values: np.ndarray) -> np.ndarray:
    """Samples along the last axis, with the whole record's value where a fold has none."""
    return np.where(np.isnan(values), values[..., :1], values)


class LocalValues(NamedTuple):
    """What the sums over some reaches give."""

    #: The `local_estimates`, by reach and use of the guide.
    estimates: dict[tuple[float, bool], np.ndarray]
    #: By reach, the sum of the weights in the whole record, along (site, layer).
    weights: dict[float, np.ndarray]


def local_values(
    fits: TileFits, rules: Sequence[Rule], incoming: Incoming, targets: Tile | None = None
) -> LocalValues:
    """What the rules need, at all sites or at those in the rows `targets`."""
    terms = mean_terms(fits.sites, any(rule.guided for rule in rules))
    sites = fits.sites if targets is None else fits.sites.at(targets.rows)
    found = LocalValues({}, {})
    for reach in sorted({rule.reach for rule in rules} - {0}):
        sums = neighbour_sums(terms, fits.tile, reach, incoming, targets)
        found.weights[reach] = sums[:, 0, :, 0].copy()
        for guided in {rule.guided for rule in rules if rule.reach == reach}:
            # A plain mean needs only the first of the sums.
            needed = sums if guided else sums[:, : len(sites.values)]
            found.estimates[reach, guided] = local_estimates(sites, needed, guided)
    return found


def smoothed_folds(fits: TileFits, incoming: Incoming, rules: Sequence[Rule]) -> TileMaps:
    """Apply the rules, and lighter ones, to the whole record and its folds."""
    lighter = [rule.lighter() for rule in rules]
    local = local_values(fits, [*rules, *lighter], incoming)
    estimates = {key: _without_failed_folds(values) for key, values in local.estimates.items()}
    sites = replace(fits.sites, values=_without_failed_folds(fits.sites.values))
    return TileMaps(
        fits._replace(sites=sites),
        usual=smoothed(sites, rules, estimates),
        light=smoothed(sites, lighter, estimates),
        own_share=_own_shares(fits, rules, local),
    )


def smoothed_resamples(fits: TileFits, incoming: Incoming, rules: Sequence[Rule]) -> TileMaps:
    """Apply the rules to resamples."""
    local = local_values(fits, rules, incoming)
    usual = smoothed(fits.sites, rules, local.estimates)
    return TileMaps(fits, usual, light=None, own_share=_own_shares(fits, rules, local))


def _own_shares(fits: TileFits, rules: Sequence[Rule], local: LocalValues) -> np.ndarray:
    """What a site keeps, and its own weight in the rest."""
    shares = np.ones((len(rules), *fits.sites.count.shape[:2]))
    for k, rule in enumerate(rules):
        if rule.reach:
            in_mean = ratio(_own_weight(fits, rule.reach), local.weights[rule.reach])
            shares[k] = rule.kept + (1 - rule.kept) * in_mean
    return shares


def _own_weight(fits: TileFits, reach: float) -> np.ndarray:
    return own_weight(fits.tile.points, reach)[:, None] * fits.sites.weight[..., 0]


# The steps that give features back. `reaches` are the `features.SIZES` as distances.


def residual_terms(maps: TileMaps) -> np.ndarray:
    """What the sites spread for `with_details`."""
    return features.residual_terms(maps.fits.sites, maps.residuals)


def with_details(maps: TileMaps, incoming: Incoming, reaches: Sequence[float]) -> TileMaps:
    """Split the residuals by size."""
    residuals = maps.residuals
    terms = features.residual_terms(maps.fits.sites, residuals)
    sums = [neighbour_sums(terms, maps.tile, reach, incoming) for reach in reaches]
    own_weights = [_own_weight(maps.fits, reach) for reach in reaches]
    return maps._replace(details=features.split_by_size(residuals, sums, own_weights))


def evidence_terms(maps: TileMaps) -> np.ndarray:
    """What the sites spread for `feature_gains`."""
    assert maps.details is not None
    return features.evidence_terms(maps.fits.sites, maps.details)


def feature_gains(
    maps: TileMaps, incoming: Incoming, rules: Sequence[Rule], reaches: Sequence[float]
) -> features.Gains:
    """Judge the details of the whole record by those of its folds."""
    assert maps.details is not None
    sites = maps.fits.sites
    terms = evidence_terms(maps)
    sums = [neighbour_sums(terms, maps.tile, reach, incoming) for reach in reaches]
    return features.Gains.of(features.Evidence.of(sites, maps.details, sums), sites, rules)


def with_features(maps: TileMaps, gains: features.Gains) -> TileMaps:
    """Add the share of each detail that is no noise."""
    details = maps.details
    assert details is not None
    units = maps.units
    usual = maps.usual + units * details.taken(gains.usual)
    regained = (gains.usual * details.own_share).sum(axis=0)
    own_share = maps.own_share + (1 - maps.own_share) * regained
    if maps.light is None:
        return TileMaps(maps.fits, usual, None, own_share)
    # Where the finest details return, a site has its own estimate in either map.
    lighter_by = (1 - gains.light[0, ..., None]) * (maps.light - maps.usual)
    light = maps.usual + lighter_by + units * details.taken(gains.light)
    return TileMaps(maps.fits, usual, light, own_share)
