"""What happens within one tile: its sites are fitted to samples of the years, and then smoothed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dxtreme.kernels import status
from dxtreme.margins.distributions import zeros
from dxtreme.margins.estimators import Estimator
from dxtreme.margins.sitewise import Arrays, in_batches
from dxtreme.margins.smoothing.averages import (
    Coefficients,
    Rule,
    SiteEstimates,
    local_estimates,
    mean_terms,
    smoothed,
)
from dxtreme.margins.smoothing.neighbours import Tile, Totals, neighbour_sums

#: By reach, what the other tiles add to the sums of this one.
Incoming = Mapping[float, list[Totals]]


class TileFits(NamedTuple):
    """The separate fits of a tile. A series is one site in one layer."""

    tile: Tile
    sites: SiteEstimates
    #: The fit to the whole record, along (series, group, coefficient), and its status.
    coef: np.ndarray
    status: np.ndarray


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
        data, estimator = self._flat(arrays), self.estimator
        whole = in_batches(self._whole_record, data)
        coef = np.concatenate([whole["coef"][:, None], self._refits(data, weights)], axis=1)
        values = self._by_site(self.coefficients.from_model(estimator, coef))
        known = np.isfinite(values[..., :1]).all(axis=0)
        rows = np.flatnonzero(known.any(axis=(1, 2)) & np.isfinite(points).all(axis=1))
        values = np.where(np.isfinite(values).all(axis=0), values, np.nan)
        scale, count = (whole[k].reshape(known.shape) for k in ("scale", "count"))
        count = np.where(known, count, 0.0)
        sites = SiteEstimates(
            self.coefficients, np.where(known, values, 0), np.where(known, scale, 1), count, count
        )
        return TileFits(Tile(rows, points[rows]), sites.at(rows), whole["coef"], whole["status"])

    def resampled(self, arrays: Arrays, fits: TileFits, weights: np.ndarray) -> TileFits:
        """The tile's fits with their samples replaced by the resamples that `weights` gives."""
        coef = self._refits(self._flat(arrays), weights)
        values = self._by_site(self.coefficients.from_model(self.estimator, coef))
        values = np.where(np.isfinite(values).all(axis=0), values, np.nan)[:, fits.tile.rows]
        values = np.where(fits.sites.count > 0, values, 0)
        return fits._replace(sites=replace(fits.sites, values=values))

    def smoothed_samples(
        self, fits: TileFits, rules: Sequence[Rule], incoming: Incoming
    ) -> np.ndarray:
        """The model's coefficients in every sample, along (series, sample, group, coefficient)."""
        return self._to_model(
            fits, smoothed(fits.sites, rules, local_values(fits, rules, incoming))
        )

    def finished(
        self,
        arrays: Arrays,
        fits: TileFits,
        rules: Sequence[Rule],
        incoming: Incoming,
        held_out: tuple[np.ndarray, np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray]:
        """Smooth a tile. Return its coefficients, covariance and status packed, and two losses.

        The losses are those of the smoothed and of the separate fits on held-out years. The
        covariance is the jackknife's for half as much smoothing, plus the square of the gap between
        the two maps, which stands for the bias of the smoother one.
        """
        lighter = [rule.lighter() for rule in rules]
        local, own = local_values(fits, [*rules, *lighter], incoming), fits.sites.values
        filled = replace(fits.sites, values=np.where(np.isnan(own), own[..., :1], own))
        local = {key: np.where(np.isnan(v), v[..., :1], v) for key, v in local.items()}
        usual, light = (smoothed(filled, each, local) for each in (rules, lighter))
        n_folds = own.shape[-1] - 1
        spread = light[..., 1:] - light[..., 1:].mean(axis=-1, keepdims=True)
        moves = np.concatenate([spread * (1 - 1 / n_folds) ** 0.5, (light - usual)[..., :1]], -1)
        coef = self._to_model(fits, usual)
        covariance = self._covariance(fits, coef[:, 0], moves)
        code = np.where((fits.status == status.PENALISED) & (rules[0].reach > 0), 0, fits.status)
        packed = [coef[:, 0], covariance.reshape(*code.shape, -1), code[..., None]]
        data = self._flat(arrays)
        samples = coef, self._to_model(fits, filled.values[:-1])
        losses = [self._loss(data, each, *held_out) for each in samples]
        return np.concatenate(packed, axis=-1), np.array(losses)

    def _flat(self, arrays: Arrays) -> Arrays:
        return {k: v.reshape(-1, *v.shape[self.n_axes :]) for k, v in arrays.items()}

    def _whole_record(self, data: Arrays) -> Arrays:
        model = self.estimator.model
        fits = self.estimator.fit_data(data, np.ones(len(model.matrix)))
        scale = [model.group_parameters(k, fits.coef)[1].mean(-1) for k in range(len(model.groups))]
        observed = data["share"] if "share" in data else ~np.isnan(self.estimator.sample(data))
        count = np.maximum(observed @ model.membership.T, 1)
        return {
            "coef": fits.coef,
            "status": fits.status,
            "scale": np.stack(scale, 1),
            "count": count,
        }

    def _refits(self, data: Arrays, weights: np.ndarray) -> np.ndarray:
        # A site that has just enough values must keep its fit when a fold is left out.
        lenient = replace(self.estimator, min_n=max(3, int(0.75 * self.estimator.min_n)))

        def refit(part: Arrays) -> Arrays:
            return {"coef": np.stack([lenient.fit_data(part, w).coef for w in weights], axis=1)}

        return in_batches(refit, data)["coef"]

    def _by_site(self, values: np.ndarray) -> np.ndarray:
        """From (series, sample, group, k) to (k, site, layer and group, sample)."""
        ordered = values.transpose(3, 0, 2, 1)
        return ordered.reshape(len(ordered), -1, self.n_layers * values.shape[2], values.shape[1])

    def _by_series(self, fits: TileFits, values: np.ndarray, fill: float) -> np.ndarray:
        """The inverse of `_by_site`, from the sites that have an estimate to all."""
        n_series, n_groups = fits.status.shape
        full = np.full((len(values), n_series // self.n_layers, *values.shape[2:]), fill)
        full[:, fits.tile.rows] = np.where(fits.sites.count > 0, values, fill)
        return full.reshape(len(full), n_series, n_groups, -1).transpose(1, 3, 2, 0)

    def _to_model(self, fits: TileFits, values: np.ndarray) -> np.ndarray:
        by_series = self._by_series(fits, values, np.nan)
        coef = self.coefficients.to_model(self.estimator, by_series, fits.coef[:, None])
        return coef + 0 * by_series[..., :1]

    def _covariance(self, fits: TileFits, coef: np.ndarray, moves: np.ndarray) -> np.ndarray:
        working = np.zeros((len(coef), moves.shape[-1], *coef.shape[1:]))
        working[..., self.coefficients.index] = self._by_series(fits, moves, np.nan)
        groups = []
        for k in range(coef.shape[1]):
            centre = self.estimator.to_working(k, coef[:, k])[0]
            own = working[:, :, k] @ self.estimator.from_working(k, centre)[1].mT
            groups.append(own.mT @ own)
        return np.stack(groups, axis=1)

    def _loss(self, data: Arrays, coef: np.ndarray, fold: np.ndarray, log_z: np.ndarray) -> float:
        """The quantile loss of each fold's maxima, at the level that was fitted without them."""
        model, total = self.estimator.model, 0.0
        p = self.estimator.zero_shares(data, np.ones(len(fold)))
        for k, group in enumerate(model.groups):
            for number in np.unique(fold[group.times]):
                inside = fold[group.times] == number
                part = model.on_times(k, inside)
                location, scale, shape = part.group_parameters(0, coef[:, 1 + number, [k]])
                level = zeros.from_log_frechet(
                    log_z[k], location, scale, shape, p[:, [k]], model.sign
                )
                excess = model.sign * data["maxima"][:, group.times[inside]] - level
                total += np.nansum(excess * (np.exp(-np.exp(-log_z[k])) - (excess < 0)))
        return total


def local_values(
    fits: TileFits, rules: Sequence[Rule], incoming: Incoming, targets: Tile | None = None
) -> dict[tuple[float, bool], np.ndarray]:
    """The `local_estimates` that the rules need, at all sites or at those in the rows `targets`."""
    guided, found = any(rule.guided for rule in rules), {}
    terms = mean_terms(fits.sites, guided)
    here = fits.sites if targets is None else fits.sites.at(targets.rows)
    for reach in sorted({rule.reach for rule in rules} - {0}):
        sums = neighbour_sums(terms, fits.tile, reach, incoming[reach], targets)
        for way in {rule.guided for rule in rules if rule.reach == reach}:
            found[reach, way] = local_estimates(
                here, sums if way else sums[:, : len(here.values)], way
            )
    return found
