"""What happens within one tile: its sites are fitted, and its smoothed maps become results.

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
from dxtreme.margins.smoothing.averages import (
    Coefficients,
    Rule,
    SiteEstimates,
)
from dxtreme.margins.smoothing.features import Details, Signals
from dxtreme.margins.smoothing.neighbours import Tile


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
    #: The share of each site's own estimate in the usual one, (coefficient, site, layer).
    own_share: np.ndarray
    #: Smoothed about half as much, for the errors. Resamples have none.
    light: np.ndarray | None = None
    #: Smoothed far more, to look for features. The fields below are added on the way to those.
    heavy: np.ndarray | None = None
    details: Details | None = None
    moments: np.ndarray | None = None
    signals: Signals | None = None

    @property
    def tile(self) -> Tile:
        """The sites."""
        return self.fits.tile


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
