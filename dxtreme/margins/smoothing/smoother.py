"""The stages of smoothing as Dask graphs, with one task for each tile in each."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import dask
import numpy as np
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.space.sites import Sites
from dxtreme.errors import InputError
from dxtreme.margins.estimate import MarginEstimate, Observations
from dxtreme.margins.smoothing.averages import Rule, jackknife_terms, mean_terms, with_errors
from dxtreme.margins.smoothing.choice import typical_spacing
from dxtreme.margins.smoothing.coefficients import Coefficients
from dxtreme.margins.smoothing.lattice import FINEST, Totals
from dxtreme.margins.smoothing.settings import fold_numbers, given_rules
from dxtreme.margins.smoothing.site_fits import TileFits, TileModel
from dxtreme.margins.smoothing.tiles import Neighbours, Tile, Tiling, centred, neighbour_sums
from dxtreme.margins.spec import Smoothed
from dxtreme.parallel.scheduler import compute, persist

# The errors of a site are judged from those within so many spacings of it.
_WIDE = 16
# All that an estimator reads.
_READ = ("maxima", "records", "threshold", "share")


class SeparateFits(NamedTuple):
    """Every site's own fits to the record and its folds, held tile by tile on the workers."""

    #: In the chunks of the tiles, and for each tile as a Dask value.
    data: Observations
    arrays: list[Any]
    fits: list[Any]
    tiles: list[Tile]
    neighbours: Neighbours
    #: Of the sites that have a fit: the usual distance to the next, and their whole extent.
    spacing: float
    extent: float

    def incoming(
        self, fits: Sequence[Any], rules: Sequence[Rule], targets: Sequence[Any] | None = None
    ) -> list[dict[float, list[Any]]]:
        """For each tile and reach, the delayed sums that the other tiles add to its own."""
        terms = functools.partial(_mean_terms, any(rule.guided for rule in rules))
        reaches = sorted({rule.reach for rule in rules} - {0})
        sent = {r: self.neighbours.incoming(terms, fits, r, targets) for r in reaches}
        return [{reach: sent[reach][k] for reach in reaches} for k in range(len(fits))]


@dataclass(frozen=True)
class Smoother:
    """A marginal model and the tiles on which it is smoothed. Making one computes nothing."""

    estimate: MarginEstimate
    tiling: Tiling
    model: TileModel
    #: The user's rule for each coefficient, or None where it is to be chosen.
    given: list[Rule | None]

    @classmethod
    def of(cls, estimate: MarginEstimate) -> Self:
        """Refuse data and settings that cannot be smoothed."""
        maxima = estimate.data_for("Smoothing")["maxima"]
        sites = _located_sites(maxima)
        layers = {k: n for k, n in maxima.sizes.items() if k not in (*sites.dims, time_dim(maxima))}
        tiling = Tiling.of(sites, layers, len(estimate.seasons))
        coefficients = Coefficients.of(estimate.parameters)
        fold_numbers(estimate.blocks)
        assert isinstance(estimate.spec.method, Smoothed)
        given = given_rules(estimate.spec.method.reaches, coefficients)
        finest = 2 * FINEST * np.ptp(sites.points[np.isfinite(sites.points).all(axis=1)], 0).max()
        given = [Rule() if rule and rule.reach < finest else rule for rule in given]
        axes, count = len(tiling.dims), math.prod(layers.values())
        return cls(
            estimate, tiling, TileModel(estimate.estimator(), coefficients, axes, count), given
        )

    def separate_fits(self) -> SeparateFits:
        """Fit every site to the whole record and without each fold, and judge its errors."""
        tiling, fold = self.tiling, fold_numbers(self.estimate.blocks)
        lazy = {k: tiling.chunked(v) for k, v in self.estimate.data_for("Smoothing").items()}
        data = dict(zip(lazy, persist("Maxima", *lazy.values()), strict=True))
        split = {name: tiling.split(data[name]) for name in _READ if name in data}
        arrays = [dict(zip(split, row, strict=True)) for row in zip(*split.values(), strict=True)]
        points, weights = tiling.sites.points, (fold != np.unique(fold)[:, None]) * 1.0
        fit = dask.delayed(self.model.fit)
        tasks = [
            fit(a, points[k], weights) for a, k in zip(arrays, tiling.site_numbers(), strict=True)
        ]
        fits = persist("Separate fits", *tasks)
        summaries = compute("Sites", *(dask.delayed(_summary)(each) for each in fits))
        tiles, used = [tile for tile, _ in summaries], np.concatenate([u for _, u in summaries])
        numbers = np.concatenate(tiling.site_numbers())
        tiling.sites.check_located(np.isin(np.arange(len(points)), numbers[used]))
        fitted = np.concatenate([tile.points for tile in tiles])
        spacing = typical_spacing(fitted) if len(fitted) > 1 else np.nan
        if np.isnan(spacing):
            raise InputError("Smoothing needs fits at two or more places. Leave out smoothing=.")
        tiles = centred(tiles, tiling.sites.metric)
        fits = tuple(
            dask.delayed(_placed)(each, t.points) for each, t in zip(fits, tiles, strict=True)
        )
        extent = float(np.ptp(np.concatenate([tile.points for tile in tiles]), axis=0).max())
        neighbours = Neighbours.of(tiles)
        sent = neighbours.incoming(_jackknife_terms, fits, _WIDE * spacing)
        judge = dask.delayed(_with_errors)
        fits = persist(
            "Errors", *(judge(*x, _WIDE * spacing) for x in zip(fits, sent, strict=True))
        )
        return SeparateFits(data, arrays, list(fits), tiles, neighbours, spacing, extent)


def _located_sites(maxima: xr.DataArray) -> Sites:
    try:
        sites = Sites.of(maxima)
    except InputError as error:
        raise InputError(f"Smoothing needs the positions of the sites. {error}") from None
    if np.isfinite(sites.points).all(axis=1).sum() < 2:
        raise InputError("Smoothing needs two or more sites with positions. Leave out smoothing=.")
    return sites


def _summary(fits: TileFits) -> tuple[Tile, np.ndarray]:
    """The tile, and for each of its sites whether it has a fit in any layer."""
    known = np.isfinite(fits.coef).all(axis=-1)
    return fits.tile, known.reshape(-1, fits.sites.count.shape[1]).any(axis=1)


def _placed(fits: TileFits, points: np.ndarray) -> TileFits:
    return fits._replace(tile=fits.tile._replace(points=points))


def _mean_terms(guided: bool, fits: TileFits) -> np.ndarray:
    return mean_terms(fits.sites, guided)


def _jackknife_terms(fits: TileFits) -> np.ndarray:
    return jackknife_terms(fits.sites)


def _with_errors(fits: TileFits, incoming: list[Totals], reach: float) -> TileFits:
    sums = neighbour_sums(jackknife_terms(fits.sites), fits.tile, reach, incoming)
    return fits._replace(sites=with_errors(fits.sites, sums))
