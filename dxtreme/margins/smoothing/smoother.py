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
from dxtreme.inference.estimate import REPLICATE
from dxtreme.inference.formulas.parameters import COEFFICIENT
from dxtreme.inference.resampling.schemes import Refits, split_rows
from dxtreme.margins.distributions import zeros
from dxtreme.margins.estimate import EACH, GROUP, SQUARE, MarginEstimate, Observations
from dxtreme.margins.estimators import Estimator
from dxtreme.margins.site_by_site import OUTPUTS, labelled_refits, map_data, refit_results
from dxtreme.margins.sitewise import Arrays
from dxtreme.margins.smoothing.averages import (
    Coefficients,
    Rule,
    SiteEstimates,
    jackknife_terms,
    joined,
    mean_terms,
    with_errors,
)
from dxtreme.margins.smoothing.choice import (
    SCORED_PERIOD,
    candidate_reaches,
    choose,
    fold_numbers,
    given_rules,
    rule_variables,
    spread_sample,
    stored_rules,
    typical_spacing,
)
from dxtreme.margins.smoothing.neighbours import (
    FINEST,
    Neighbours,
    Tile,
    Tiling,
    Totals,
    centred,
    neighbour_sums,
)
from dxtreme.margins.smoothing.tile_fits import Incoming, TileFits, TileModel, local_values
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
            raise InputError(
                "Smoothing needs fits at two or more places. Leave out smoothing=.",
                advises=["smoothing"],
            )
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
        raise InputError(
            f"Smoothing needs the positions of the sites. {error}", advises=error.advises
        ) from None
    if np.isfinite(sites.points).all(axis=1).sum() < 2:
        raise InputError(
            "Smoothing needs two or more sites with positions. Leave out smoothing=.",
            advises=["smoothing"],
        )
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


# The rules are scored at so many series, which all the others inform.
_SCORED_SERIES = 6000


def fit_smoothed(smoother: Smoother) -> MarginEstimate:
    """The estimate, in memory if its data is, and otherwise held in the chunks of the tiles."""
    empty, separate = smoother.estimate, smoother.separate_fits()
    rules = _chosen_rules(smoother, separate)
    given, gain = _applied(smoother, separate, rules)
    variables = empty.moved(data=separate.data | given).fitted_variables()
    (variables,) = persist("Smoothing", variables)
    table = rule_variables(rules, smoother.model.coefficients, gain, smoother.tiling.sites.units)
    variables = variables.assign(table.data_vars)
    if empty.data_for("A fit")["maxima"].chunks is None:
        return empty.with_variables(variables.compute())
    return empty.with_variables(variables, data=separate.data)


def _chosen_rules(smoother: Smoother, separate: SeparateFits) -> list[Rule]:
    given = [rule for rule in smoother.given if rule is not None]
    if len(given) == len(smoother.given):
        return given
    reaches = candidate_reaches(separate.spacing, separate.extent)
    tried = [*given, *(Rule(reach, guided) for reach in reaches for guided in (False, True))]
    targets = [dask.delayed(t, traverse=False) for t in _scored_sites(smoother, separate)]
    incoming = separate.incoming(separate.fits, tried, targets)
    score = dask.delayed(_at_targets)
    parts = [score(*x, tried) for x in zip(separate.fits, targets, incoming, strict=True)]
    return compute("Choosing reaches", dask.delayed(_choose)(parts, smoother.given, reaches))[0]


def _scored_sites(smoother: Smoother, separate: SeparateFits) -> list[Tile]:
    """For each tile, its part of a sample that is spread evenly over the area."""
    tiles, tiling = separate.tiles, smoother.tiling
    points = np.concatenate([tile.points for tile in tiles])
    numbers = np.concatenate([k[t.rows] for k, t in zip(tiling.site_numbers(), tiles, strict=True)])
    # In the order of the sites, so that the sample does not depend on the tiles.
    order = np.argsort(numbers)
    size = max(500, _SCORED_SERIES // (smoother.model.n_layers * len(smoother.estimate.seasons)))
    chosen = np.isin(
        np.arange(len(points)), order[spread_sample(points[order], separate.spacing, size)]
    )
    own = np.split(chosen, np.cumsum([len(tile.rows) for tile in tiles])[:-1])
    return [Tile(np.flatnonzero(k), tile.points[k]) for k, tile in zip(own, tiles, strict=True)]


def _at_targets(
    fits: TileFits, targets: Tile, incoming: Incoming, rules: list[Rule]
) -> tuple[SiteEstimates, dict[Any, np.ndarray]]:
    return fits.sites.at(targets.rows), local_values(fits, rules, incoming, targets)


def _choose(parts: list[Any], given: list[Rule | None], reaches: list[float]) -> list[Rule]:
    local = {key: np.concatenate([own[key] for _, own in parts], axis=1) for key in parts[0][1]}
    return choose(joined([sites for sites, _ in parts]), local, given, reaches)


def _applied(
    smoother: Smoother, separate: SeparateFits, rules: list[Rule]
) -> tuple[Observations, float]:
    """The smoothed coefficients with their covariance and status, and the held-out gain."""
    estimate, size = smoother.estimate, smoother.estimate.parameters.size
    month, each = estimate.blocks.month, estimate.blocks.years_each
    per_year = np.array([len(set(month[k])) / each for k in estimate.seasons.values()])
    held_out = fold_numbers(estimate.blocks), np.log(per_year / -np.log1p(-1 / SCORED_PERIOD))
    incoming = separate.incoming(separate.fits, [*rules, *(rule.lighter() for rule in rules)])
    finish = dask.delayed(smoother.model.finished)
    done = persist(
        "Smoothing",
        *(
            finish(arrays, fits, rules, sent, held_out)
            for arrays, fits, sent in zip(separate.arrays, separate.fits, incoming, strict=True)
        ),
    )
    ours, separately = np.sum(compute("Gain", *(each[1] for each in done)), axis=0)
    sizes = {GROUP: len(estimate.seasons), "_packed": size + size * size + 1}
    packed = smoother.tiling.join([each[0] for each in done], sizes)
    dims, values = packed.dims[:-2], packed.data
    square = values[..., size:-1].reshape(*values.shape[:-1], size, size)
    given = {
        "coef": xr.DataArray(values[..., :size], dims=(*dims, *EACH)),
        "covariance": xr.DataArray(square, dims=(*dims, *SQUARE)),
        "status": xr.DataArray(values[..., -1], dims=(*dims, GROUP)),
    }
    return given, float(1 - ours / separately) if separately > 0 else np.nan


# The sums of a tile take memory in proportion to this.
_BATCH = 20


def smoothed_refits(estimate: MarginEstimate) -> Refits:
    """How the bootstrap refits a smoothed estimate."""
    smoother = Smoother.of(estimate)
    separate = smoother.separate_fits()

    def refit(weights: np.ndarray) -> list[Observations]:
        inputs = separate.data | {"refits": _resampled(smoother, separate, weights)}
        return [map_data(estimate, refit_results, OUTPUTS, inputs, weights=weights)]

    return Refits(_BATCH, refit, functools.partial(labelled_refits, estimate))


@dataclass(frozen=True)
class SmoothedStep:
    """Smoothed margins as the first step of a two-step fit, in the place of an `Estimator`."""

    estimator: Estimator
    #: The position of each resample among the "refits" of the data, by the bytes of its weights.
    positions: dict[bytes, int]

    def restandardise(self, data: Arrays, weight: np.ndarray) -> np.ndarray:
        """The maxima as log z under the margins that were smoothed for this resample."""
        coef = data["refits"][:, self.positions[weight.tobytes()]]
        p = self.estimator.zero_shares(data, weight)
        return zeros.standardise(self.estimator.model, data["maxima"], coef, p, weight)[0]


def smoothed_step(
    estimate: MarginEstimate, weights: np.ndarray
) -> tuple[SmoothedStep, Observations]:
    """The `SmoothedStep` for these resamples, with the data that it needs.

    A tile of pairs cannot smooth on its own, so the margins of all resamples are made first.
    """
    smoother = Smoother.of(estimate)
    separate = smoother.separate_fits()
    batches = [
        persist("Margins", _resampled(smoother, separate, weights[rows]))[0]
        for rows in split_rows(len(weights), _BATCH)
    ]
    refits = xr.concat(batches, REPLICATE).chunk({REPLICATE: -1})
    positions = {row.tobytes(): k for k, row in enumerate(weights)}
    labelled = refits.assign_coords(estimate.variables["checksum"].coords)
    return SmoothedStep(estimate.estimator(), positions), {"refits": labelled}


def _resampled(smoother: Smoother, separate: SeparateFits, weights: np.ndarray) -> xr.DataArray:
    """The lazy coefficients along (*sites, replicate, group, coefficient)."""
    estimate, model, rules = smoother.estimate, smoother.model, stored_rules(smoother.estimate)
    refit = dask.delayed(model.resampled)
    fits = [refit(*x, weights) for x in zip(separate.arrays, separate.fits, strict=True)]
    smooth = dask.delayed(model.smoothed_samples)
    parts = [smooth(f, rules, x) for f, x in zip(fits, separate.incoming(fits, rules), strict=True)]
    sizes = {REPLICATE: len(weights), GROUP: len(estimate.seasons)}
    return smoother.tiling.join(parts, sizes | {COEFFICIENT: estimate.parameters.size})
