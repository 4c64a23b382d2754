"""A smoothed fit: choose the rules, apply them, and check the result at every site."""

from typing import Any

import dask
import numpy as np
import xarray as xr

from dxtreme.margins.estimate import EACH, GROUP, SQUARE, MarginEstimate, Observations
from dxtreme.margins.smoothing.averages import Rule, SiteEstimates, joined
from dxtreme.margins.smoothing.choice import candidate_reaches, choose, spread_sample
from dxtreme.margins.smoothing.settings import SCORED_PERIOD, fold_numbers, rule_variables
from dxtreme.margins.smoothing.site_fits import Incoming, TileFits, local_values
from dxtreme.margins.smoothing.smoother import SeparateFits, Smoother
from dxtreme.margins.smoothing.tiles import Tile
from dxtreme.parallel.scheduler import compute, persist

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
