"""A smoothed fit, as Dask graphs with one task for each tile in each stage.

Every site is fitted to its whole record and without each fold of years. Those fits choose a rule
for each coefficient, and the rules are applied. A resample is smoothed again by the same rules.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import dask
import numpy as np
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.space.sites import Sites
from dxtreme.data.time.blocks import Blocks
from dxtreme.errors import InputError, UnsupportedError
from dxtreme.inference.estimate import REPLICATE
from dxtreme.inference.family import Family
from dxtreme.inference.formulas.parameters import COEFFICIENT
from dxtreme.inference.resampling.schemes import Refits, split_rows
from dxtreme.margins.checks.statistics import check_sizes
from dxtreme.margins.estimate import EACH, GROUP, SQUARE, MarginEstimate, Observations, Problem
from dxtreme.margins.estimators import Errors, Estimator, MaximaEstimator, SiteFits
from dxtreme.margins.site_by_site import (
    REFIT_OUTPUTS,
    SiteEstimate,
    labelled_refits,
    labelled_results,
    map_data,
    refit_results,
    site_outputs,
    site_results,
)
from dxtreme.margins.sitewise import Arrays
from dxtreme.margins.smoothing import tile_maps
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
    BORROWED,
    SCORED_PERIOD,
    SMOOTHED,
    adapting,
    candidate_reaches,
    choose,
    fold_numbers,
    given_rules,
    map_order,
    rule_variables,
    smoothing_note,
    spread_sample,
    stored_rules,
    typical_spacing,
)
from dxtreme.margins.smoothing.features import SIZES, heavier
from dxtreme.margins.smoothing.neighbours import (
    FINEST,
    Frame,
    Incoming,
    Neighbours,
    Places,
    Tile,
    Tiling,
    box_around,
    neighbour_sums,
)
from dxtreme.margins.smoothing.tile_fits import HeldOut, TileFits, TileModel
from dxtreme.margins.smoothing.tile_maps import local_values
from dxtreme.margins.spec import Reaches, Smoothed
from dxtreme.parallel.scheduler import compute, delayed_call, persist

# The errors of a site are judged from those within so many spacings of it.
_WIDE = 16
# A record with fewer maxima than this is very short.
_SHORT_RECORD = 15
# All that an estimator reads.
_READ = ("maxima", "records", "threshold", "share")
# The rules are scored at so many series, which all the others inform, and at least so many sites.
_SCORED_SERIES = 6000
_FEWEST_SCORED_SITES = 500
# The resamples that are smoothed together. The sums of a tile take memory in proportion.
_BATCH = 20


class SmoothedEstimate(SiteEstimate):
    """Margins at every site, whose coefficients were drawn towards those of their neighbours."""

    def _notes(self) -> list[str]:
        return [smoothing_note(self)]

    def check_has_criterion(self) -> None:
        super().check_has_criterion()
        raise UnsupportedError(
            "A smoothed fit has no criterion. Its .smoothing has its held-out gain."
        )

    def refits(self) -> Refits:
        resample = _Resampler.of(self)

        def refit(weights: np.ndarray) -> list[Observations]:
            inputs = resample.separate.data | {"refits": resample(weights)}
            return [map_data(self, _results_of_refits, REFIT_OUTPUTS, inputs, weights=weights)]

        return Refits(_BATCH, refit, functools.partial(labelled_refits, self))

    def perturbations(self) -> Refits:
        raise UnsupportedError("A smoothed fit takes only method='resample'.")

    def first_step(self, weights: np.ndarray | None) -> tuple[Any, Observations]:
        """A tile of pairs cannot smooth on its own, so the margins of all resamples come first."""
        assert weights is not None, "A smoothed fit has no influence."
        resample = _Resampler.of(self)
        batches: list[xr.DataArray] = []
        for rows in split_rows(len(weights), _BATCH):
            batches += persist("Margins", resample(weights[rows]))
        refits = xr.concat(batches, REPLICATE).chunk({REPLICATE: -1})
        positions = {weight.tobytes(): k for k, weight in enumerate(weights)}
        step = SmoothedStep(self.estimator(), positions)
        return step, {"refits": refits.assign_coords(self.site_labels.coords)}


class SeparateFits(NamedTuple):
    """Every site's own fits to the record and its folds, held tile by tile on the workers."""

    #: The data, in the chunks of the tiles.
    data: Observations
    #: For each tile, its arrays and its `TileFits` as Dask values.
    arrays: list[Any]
    fits: list[Any]
    #: For each tile, its `Tile` as a Dask value, in the data's own axes and not yet in the `frame`.
    tiles: list[Any]
    frame: Frame
    neighbours: Neighbours
    #: Of the sites that have a fit: the usual distance to the next, and their whole extent.
    spacing: float
    extent: float

    def incoming(
        self, fits: Sequence[Any], rules: Sequence[Rule], targets: Sequence[Tile] | None = None
    ) -> list[list[Any]]:
        """For each tile, the sums that the other tiles add to its own under these rules."""
        terms = functools.partial(_mean_terms, any(rule.guided for rule in rules))
        return self.neighbours.exchange(terms, fits, [rule.reach for rule in rules], targets)

    def smoothed_folds(self, rules: Sequence[Rule]) -> list[Any]:
        """The `TileMaps` of the whole record and its folds, without features."""
        lighter = [rule.lighter() for rule in rules]
        heavy = [heavier(rule, self.spacing) for rule in rules] if _any_adapts(rules) else []
        incoming = self.incoming(self.fits, [*rules, *lighter, *heavy])
        maps = _each_tile(tile_maps.smoothed_folds, self.fits, incoming, rules=rules, heavier=heavy)
        # The sums between tiles are larger than the maps, and are freed once those are computed.
        return list(persist("Smoothing", *maps))

    def smoothed_resamples(self, fits: Sequence[Any], rules: Sequence[Rule]) -> list[Any]:
        """The `TileMaps` of the fits to some resamples, without features."""
        incoming = self.incoming(fits, rules)
        maps = _each_tile(tile_maps.smoothed_resamples, fits, incoming, rules=rules)
        return list(persist("Smoothing", *maps))

    @property
    def feature_reaches(self) -> list[float]:
        """The distances by which residuals are split."""
        return [size * self.spacing for size in SIZES]

    def with_details(self, maps: Sequence[Any]) -> list[Any]:
        """The computed maps with their residuals split by size."""
        reaches = self.feature_reaches
        incoming = self.neighbours.exchange(tile_maps.residual_terms, maps, reaches)
        tasks = _each_tile(tile_maps.with_details, maps, incoming, reaches=reaches)
        return list(persist("Features", *tasks))

    def feature_gains(self, maps: Sequence[Any], rules: Sequence[Rule]) -> list[Any]:
        """The `Gains` of each tile, from maps of the folds that have their details."""
        reaches = self.feature_reaches[1:]
        shared = {"rules": rules, "reaches": reaches}
        incoming = self.neighbours.exchange(tile_maps.moment_terms, maps, reaches)
        maps = persist("Features", *_each_tile(tile_maps.with_signals, maps, incoming, **shared))
        incoming = self.neighbours.exchange(tile_maps.signal_terms, maps, reaches)
        return _each_tile(tile_maps.feature_gains, maps, incoming, **shared)


def _any_adapts(rules: Sequence[Rule]) -> bool:
    return any(rule.adapts for rule in rules)


def _each_tile(function: Callable[..., Any], *by_tile: Sequence[Any], **shared: Any) -> list[Any]:
    """One delayed call for each tile, with its entry of each sequence."""
    with_shared = functools.partial(function, **shared)
    return [delayed_call(with_shared, *own) for own in zip(*by_tile, strict=True)]


@dataclass(frozen=True)
class Smoother:
    """A marginal model and the tiles on which it is smoothed. Making one computes nothing."""

    problem: Problem
    tiling: Tiling
    model: TileModel
    #: The user's rule for each coefficient, or None where it is to be chosen.
    given: list[Rule | None]

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """Refuse data and settings that cannot be smoothed."""
        maxima = problem.data_for("Smoothing")["maxima"]
        sites = _located_sites(maxima)
        not_layers = (*sites.dims, time_dim(maxima))
        layers = {dim: size for dim, size in maxima.sizes.items() if dim not in not_layers}
        tiling = Tiling.of(sites, layers, len(problem.seasons), len(problem.blocks))
        coefficients = Coefficients.of(problem.parameters)
        fold_numbers(problem.blocks)  # It refuses too few years.
        given = given_rules(_asked(problem), coefficients)
        # A reach that is too short for the lattice reaches no neighbour either.
        extents = np.fmax.reduce(sites.points) - np.fmin.reduce(sites.points)
        shortest = 2 * FINEST * extents.max()
        given = [Rule() if rule and rule.reach < shortest else rule for rule in given]
        n_layers = math.prod(layers.values())
        model = TileModel(_site_estimator(problem), coefficients, len(tiling.dims), n_layers)
        return cls(problem, tiling, model, given)

    def adapting(self, rules: Sequence[Rule]) -> list[Rule]:
        """The rules, each marked with whether the user asked for it to keep features."""
        return adapting(rules, _asked(self.problem), self.model.coefficients)

    def separate_fits(self) -> SeparateFits:
        """Fit every site to the whole record and without each fold, and judge its errors."""
        data, arrays = self._in_tiles()
        fits: Sequence[Any] = self._fit_folds(arrays)
        tiles = persist("Sites", *_each_tile(_tile_of, fits))
        self._check_located(fits)
        (layout,) = compute("Sites", delayed_call(_layout, list(tiles)))
        spacing, frame, boxes = layout
        extent = float((boxes[:, 1].max(axis=0) - boxes[:, 0].min(axis=0)).max())
        fits = persist("Sites", *_each_tile(_placed, fits, frame=frame))
        neighbours = Neighbours.of(persist("Sites", *_each_tile(_tile_of, fits)), boxes)
        incoming = neighbours.exchange(_jackknife_terms, fits, [_WIDE * spacing])
        judged = _each_tile(_with_errors, fits, incoming, reach=_WIDE * spacing)
        fits = persist("Errors", *judged)
        return SeparateFits(
            data, arrays, list(fits), list(tiles), frame, neighbours, spacing, extent
        )

    def _in_tiles(self) -> tuple[Observations, list[dict[str, Any]]]:
        """The data on the workers with a chunk for each tile, and each tile's delayed arrays."""
        given = self.problem.data_for("Smoothing")
        chunked = [self.tiling.chunked(values) for values in given.values()]
        data = dict(zip(given, persist("Maxima", *chunked), strict=True))
        split = {name: self.tiling.split(data[name]) for name in _READ if name in data}
        by_tile = zip(*split.values(), strict=True)
        return data, [dict(zip(split, arrays, strict=True)) for arrays in by_tile]

    def _fit_folds(self, arrays: list[dict[str, Any]]) -> list[Any]:
        fold = fold_numbers(self.problem.blocks)
        without_each_fold = (fold != np.unique(fold)[:, None]).astype(float)
        places = self.tiling.coordinates(self.problem.data_for("Smoothing")["maxima"])
        points = _each_tile(Places.points, places)
        tasks = _each_tile(self.model.fit, arrays, points, weights=without_each_fold)
        return list(persist("Separate fits", *tasks))

    def _check_located(self, fits: Sequence[Any]) -> None:
        """Refuse a site that has a fit but no position."""
        sites = self.tiling.sites
        if np.isfinite(sites.points.sum()):
            return
        parts = _each_tile(_has_fit, fits)
        no_layers = replace(self.tiling, layers={})
        (has_fit,) = compute("Sites", no_layers.join(parts, {}))
        sites.check_located(has_fit.values.ravel() > 0)


def _site_estimator(problem: Problem) -> Estimator:
    """How each site is fitted before it is smoothed.

    The likelihood's shapes from very short records are too erratic to average, so "auto" starts
    from L-moments there, if the model is one that they can fit.
    """
    estimator = problem.estimator()
    spec = problem.spec
    is_short = max(len(times) for times in problem.seasons.values()) < _SHORT_RECORD
    is_plain = spec.estimates_shape and all(value is None for value in spec.parameters.values())
    is_asked = _asked(problem) == "auto"
    is_plain &= not spec.sample.has_intervals
    if is_asked and is_short and is_plain and type(estimator) is MaximaEstimator:
        return replace(estimator, use_lmoments=True)
    return estimator


def _asked(problem: Problem) -> Reaches:
    assert isinstance(problem.spec.method, Smoothed)
    return problem.spec.method.reaches


def fit_smoothed(problem: Problem, family: Family) -> SmoothedEstimate:
    """The estimate, in memory if its data is, and otherwise held in the chunks of the tiles."""
    smoother = Smoother.of(problem)
    separate = smoother.separate_fits()
    rules = _chosen_rules(smoother, separate)
    smoothed, gain = _applied(smoother, separate, rules)
    borrowed = problem.label_groups(smoothed.pop(BORROWED))
    in_tiles = replace(problem, data=separate.data)
    outputs = site_outputs(problem)
    sizes = check_sizes(problem.blocks)
    found = map_data(in_tiles, _results_at, outputs, smoothed, sizes, blocks=problem.blocks)
    variables = labelled_results(in_tiles, found)
    variables[BORROWED] = borrowed.variable.transpose(*variables["status"].dims, SMOOTHED)
    variables[BORROWED].attrs["long_name"] = "share of the estimate that comes from other sites"
    (variables,) = persist("Smoothing", variables)
    table = rule_variables(rules, smoother.model.coefficients, gain, smoother.tiling.sites.units)
    variables = variables.assign(table.data_vars)
    if problem.data_for("A fit")["maxima"].chunks is None:
        return SmoothedEstimate.of(problem, family=family, variables=variables.compute())
    return SmoothedEstimate.of(in_tiles, family=family, variables=variables)


def gain_from_smoothing(estimate: MarginEstimate) -> float:
    """The held-out gain that ``smoothing="auto"`` would bring to a fit of separate sites."""
    smoother = Smoother.of(estimate.by_method(Smoothed()))
    separate = smoother.separate_fits()
    _, gain = _applied(smoother, separate, _chosen_rules(smoother, separate))
    return gain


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


def _chosen_rules(smoother: Smoother, separate: SeparateFits) -> list[Rule]:
    """The user's rules, and for the other coefficients those that cross-validation prefers."""
    given = [rule for rule in smoother.given if rule is not None]
    if len(given) == len(smoother.given):
        return given
    reaches = candidate_reaches(separate.spacing, separate.extent)
    tried = [*given, *(Rule(reach, guided) for reach in reaches for guided in (False, True))]
    scored = _scored_sites(smoother, separate)
    incoming = separate.incoming(separate.fits, tried, scored)
    targets = [dask.delayed(tile, traverse=False) for tile in scored]
    parts = _each_tile(_at_targets, separate.fits, targets, incoming, rules=tried)
    choose_rules = functools.partial(_choose, given=smoother.given, reaches=reaches)
    (rules,) = compute("Choosing reaches", delayed_call(choose_rules, parts))
    return smoother.adapting(rules)


def _scored_sites(smoother: Smoother, separate: SeparateFits) -> list[Tile]:
    """For each tile, its part of a sample that is spread evenly over the area."""
    series_per_site = smoother.model.n_layers * len(smoother.problem.seasons)
    size = max(_FEWEST_SCORED_SITES, _SCORED_SERIES // series_per_site)
    frame = dask.delayed(separate.frame, traverse=False)
    sample = delayed_call(_spread_over_tiles, separate.tiles, frame, separate.spacing, size)
    return compute("Sites", sample)[0]


def _applied(
    smoother: Smoother, separate: SeparateFits, rules: list[Rule]
) -> tuple[Observations, float]:
    """The smoothed coefficients with their covariance and status, and the held-out gain."""
    problem = smoother.problem
    blocks = problem.blocks
    months = [len(set(blocks.month[times])) for times in problem.seasons.values()]
    per_year = np.array(months) / blocks.years_each
    held_out = HeldOut(fold_numbers(blocks), np.log(per_year / -np.log1p(-1 / SCORED_PERIOD)))
    maps = separate.smoothed_folds(rules)
    if _any_adapts(rules):
        maps = separate.with_details(maps)
        maps = _each_tile(tile_maps.with_features, maps, separate.feature_gains(maps, rules))
    finish = smoother.model.finished
    tasks = _each_tile(finish, separate.arrays, maps, rules=rules, held_out=held_out)
    done = persist("Smoothing", *tasks)
    loss, separate_loss = np.sum(compute("Gain", *(each[1] for each in done)), axis=0)
    gain = float(1 - loss / separate_loss) if separate_loss > 0 else np.nan

    # A tile returns one array, with all of these along its last axis.
    size = problem.parameters.size
    shares_start = size + size * size
    sizes = {GROUP: len(problem.seasons), "_packed": shares_start + len(rules) + 1}
    packed = smoother.tiling.join([each[0] for each in done], sizes).data
    dims = smoother.tiling.dims
    covariance = packed[..., size:shares_start].reshape(*packed.shape[:-1], size, size)
    borrowed = packed[..., shares_start:-1].astype(np.float32)
    smoothed = {
        "coef": xr.DataArray(packed[..., :size], dims=(*dims, *EACH)),
        "covariance": xr.DataArray(covariance, dims=(*dims, *SQUARE)),
        BORROWED: xr.DataArray(borrowed, dims=(*dims, GROUP, SMOOTHED)),
        "status": xr.DataArray(packed[..., -1], dims=(*dims, GROUP)),
    }
    return smoothed, gain


# Resamples.


class _Resampler(NamedTuple):
    """Refits every site under rows of block weights, and smooths each by the fit's own rules."""

    smoother: Smoother
    separate: SeparateFits
    rules: list[Rule]
    #: For each tile the `Gains` of the fit, if it keeps features.
    gains: Sequence[Any] | None

    @classmethod
    def of(cls, estimate: MarginEstimate) -> Self:
        smoother = Smoother.of(estimate)
        separate = smoother.separate_fits()
        rules = smoother.adapting(stored_rules(estimate))
        if not _any_adapts(rules):
            return cls(smoother, separate, rules, None)
        maps = separate.with_details(separate.smoothed_folds(rules))
        gains = persist("Features", *separate.feature_gains(maps, rules))
        return cls(smoother, separate, rules, gains)

    def __call__(self, weights: np.ndarray) -> xr.DataArray:
        """The lazy coefficients along (*sites, replicate, group, coefficient)."""
        smoother, separate, rules, gains = self
        model = smoother.model
        tasks = _each_tile(model.resampled, separate.arrays, separate.fits, weights=weights)
        fits = persist("Refits", *tasks)
        maps = separate.smoothed_resamples(fits, rules)
        if gains is not None:
            maps = _each_tile(tile_maps.with_features, separate.with_details(maps), gains)
        parts = _each_tile(model.samples, maps)
        sizes = {
            REPLICATE: len(weights),
            GROUP: len(smoother.problem.seasons),
            COEFFICIENT: smoother.problem.parameters.size,
        }
        return smoother.tiling.join(parts, sizes)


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
        return self.estimator.model.standardise(data["maxima"], coef, p, weight)[0]


# The functions below run as tasks.


def _results_at(data: Arrays, estimator: Estimator, blocks: Blocks) -> dict[str, np.ndarray]:
    """The `site_results` of data that was sent with its smoothed "coef", "covariance", "status"."""
    coef = data["coef"]
    loglik = estimator.logliks(estimator.rows(data), coef)
    # A smoothed fit can leave a value outside its support, and so have no finite likelihood.
    loglik[np.isnan(loglik) & np.isfinite(coef).all(axis=-1)] = -np.inf
    fits = SiteFits(coef, data["covariance"], loglik, data["status"].astype(np.int8))
    return site_results(data, estimator, blocks, fits, Errors(data["covariance"]), own_fit=False)


def _results_of_refits(data: Arrays, estimator: Estimator, weights: np.ndarray) -> Arrays:
    return refit_results(data, estimator, data["refits"], weights)


def _tile_of(fits: TileFits) -> Tile:
    return fits.tile


def _has_fit(fits: TileFits) -> np.ndarray:
    """For each site of a tile, 1 if it has a fit in any layer."""
    known = np.isfinite(fits.coef).all(axis=-1)
    return known.reshape(-1, fits.sites.count.shape[1]).any(axis=1).astype(float)


def _layout(tiles: list[Tile]) -> tuple[float, Frame, np.ndarray]:
    """The spacing of the sites that have a fit, their frame, and the box of each tile in it."""
    points = np.concatenate([tile.points for tile in tiles])
    spacing = typical_spacing(points) if len(points) > 1 else np.nan
    if np.isnan(spacing):
        raise InputError(
            "Smoothing needs fits at two or more places. Leave out smoothing=.",
            advises=["smoothing"],
        )
    frame = Frame.of(points)
    return spacing, frame, np.array([box_around(frame.placed(tile)) for tile in tiles])


def _placed(fits: TileFits, frame: Frame) -> TileFits:
    return fits._replace(tile=frame.placed(fits.tile))


def _spread_over_tiles(tiles: list[Tile], frame: Frame, spacing: float, size: int) -> list[Tile]:
    order = map_order(np.concatenate([tile.points for tile in tiles]))
    tiles = [frame.placed(tile) for tile in tiles]
    in_order = np.concatenate([tile.points for tile in tiles])[order]
    chosen = np.zeros(len(order), bool)
    chosen[order[spread_sample(in_order, spacing, size)]] = True
    by_tile = np.split(chosen, np.cumsum([len(tile.rows) for tile in tiles])[:-1])
    return [
        Tile(np.flatnonzero(own), tile.points[own])
        for own, tile in zip(by_tile, tiles, strict=True)
    ]


def _mean_terms(guided: bool, fits: TileFits) -> np.ndarray:
    return mean_terms(fits.sites, guided)


def _jackknife_terms(fits: TileFits) -> np.ndarray:
    return jackknife_terms(fits.sites)


def _with_errors(fits: TileFits, incoming: Incoming, reach: float) -> TileFits:
    sums = neighbour_sums(jackknife_terms(fits.sites), fits.tile, reach, incoming)
    return fits._replace(sites=with_errors(fits.sites, sums))


def _at_targets(
    fits: TileFits, targets: Tile, incoming: Incoming, rules: list[Rule]
) -> tuple[SiteEstimates, dict[Any, np.ndarray]]:
    return fits.sites.at(targets.rows), local_values(fits, rules, incoming, targets).estimates


def _choose(parts: list[Any], given: list[Rule | None], reaches: list[float]) -> list[Rule]:
    sites, local = zip(*parts, strict=True)
    everywhere = {key: np.concatenate([own[key] for own in local], axis=1) for key in local[0]}
    return choose(joined(sites), everywhere, given, reaches)
