"""The steps by which one tile is smoothed. Each gets the sums that the other tiles have sent."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dxtreme.margins.smoothing import features
from dxtreme.margins.smoothing.averages import Rule, local_estimates, mean_terms, ratio, smoothed
from dxtreme.margins.smoothing.features import Details, Gains, Signals, local_means, weighted_terms
from dxtreme.margins.smoothing.neighbours import Incoming, Tile, neighbour_sums, own_weight
from dxtreme.margins.smoothing.tile_fits import TileFits, TileMaps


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


def smoothed_folds(
    fits: TileFits, incoming: Incoming, rules: Sequence[Rule], heavier: Sequence[Rule]
) -> TileMaps:
    """Apply the rules, lighter ones and any `heavier` ones to the whole record and its folds."""
    lighter = [rule.lighter() for rule in rules]
    local = local_values(fits, [*rules, *lighter, *heavier], incoming)
    estimates = {key: _without_failed_folds(values) for key, values in local.estimates.items()}
    sites = replace(fits.sites, values=_without_failed_folds(fits.sites.values))
    return TileMaps(
        fits._replace(sites=sites),
        usual=smoothed(sites, rules, estimates),
        own_share=_own_shares(fits, rules, local),
        light=smoothed(sites, lighter, estimates),
        heavy=smoothed(sites, heavier, estimates) if heavier else None,
    )


def _without_failed_folds(values: np.ndarray) -> np.ndarray:
    """Samples along the last axis, with the whole record's value where a fold has none."""
    return np.where(np.isnan(values), values[..., :1], values)


def smoothed_resamples(fits: TileFits, incoming: Incoming, rules: Sequence[Rule]) -> TileMaps:
    """Apply the rules to resamples."""
    local = local_values(fits, rules, incoming)
    usual = smoothed(fits.sites, rules, local.estimates)
    return TileMaps(fits, usual, _own_shares(fits, rules, local))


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


def _residuals(maps: TileMaps) -> np.ndarray:
    """The residuals of each coefficient, followed by its contrast if there is a heavy map."""
    sites = maps.fits.sites
    units = features.units_of(sites, maps.usual)
    smoothed_maps = [each for each in (maps.usual, maps.heavy) if each is not None]
    return np.concatenate([features.residuals_of(sites, each, units) for each in smoothed_maps])


def residual_terms(maps: TileMaps) -> np.ndarray:
    """What the sites spread for `with_details`."""
    return weighted_terms(maps.fits.sites, _residuals(maps))


def with_details(maps: TileMaps, incoming: Incoming, reaches: Sequence[float]) -> TileMaps:
    """Split the residuals by size. With a heavy map, also take the moments of the probes."""
    values = _residuals(maps)
    terms = weighted_terms(maps.fits.sites, values)
    means = [values]
    own_shares = [np.ones(values.shape[1:3])]
    for reach in reaches:
        sums = neighbour_sums(terms, maps.tile, reach, incoming)
        means.append(local_means(sums))
        own_shares.append(ratio(_own_weight(maps.fits, reach), sums[:, 0, :, 0]))
    size = len(maps.usual)
    of_residuals = [mean[:size] for mean in means]
    maps = maps._replace(details=Details.of(of_residuals, own_shares))
    if maps.heavy is None:
        return maps
    moments = features.probe_moments(of_residuals, values[size:], means[2][size:])
    return maps._replace(heavy=None, moments=moments)


def moment_terms(maps: TileMaps) -> np.ndarray:
    """What the sites spread for `with_signals`."""
    assert maps.moments is not None
    sites = maps.fits.sites
    return weighted_terms(sites, features.moment_rows(sites, maps.moments))


def with_signals(
    maps: TileMaps, incoming: Incoming, rules: Sequence[Rule], reaches: Sequence[float]
) -> TileMaps:
    """Judge the probes of the whole record by those of its folds."""
    assert maps.moments is not None
    means = _means_over(moment_terms(maps), maps.tile, reaches, incoming)
    signals = Signals.of(maps.fits.sites, rules, maps.moments, means)
    return maps._replace(moments=None, signals=signals)


def signal_terms(maps: TileMaps) -> np.ndarray:
    """What the sites spread for `feature_gains`."""
    assert maps.signals is not None
    return weighted_terms(maps.fits.sites, maps.signals.rows)


def feature_gains(
    maps: TileMaps, incoming: Incoming, rules: Sequence[Rule], reaches: Sequence[float]
) -> Gains:
    """How much of each detail to give back."""
    assert maps.signals is not None
    means = _means_over(signal_terms(maps), maps.tile, reaches, incoming)
    return Gains.of(maps.signals, rules, means)


def _means_over(
    terms: np.ndarray, tile: Tile, reaches: Sequence[float], incoming: Incoming
) -> list[np.ndarray]:
    return [local_means(neighbour_sums(terms, tile, reach, incoming)) for reach in reaches]


def with_features(maps: TileMaps, gains: Gains) -> TileMaps:
    """Add the share of each detail that is no noise."""
    details = maps.details
    assert details is not None
    units = features.units_of(maps.fits.sites, maps.usual)
    usual = maps.usual + units * details.taken(gains.usual)
    regained = (gains.usual * details.own_share).sum(axis=0)
    own_share = maps.own_share + (1 - maps.own_share) * regained
    if maps.light is None:
        return TileMaps(maps.fits, usual, own_share)
    # Where the finest details return, a site has its own estimate in either map.
    lighter_by = (1 - gains.light[0, ..., None]) * (maps.light - maps.usual)
    light = maps.usual + lighter_by + units * details.taken(gains.light)
    return TileMaps(maps.fits, usual, own_share, light)
