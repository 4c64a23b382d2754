"""The observed fields on the Laplace scale, with values drawn for gaps and for ungauged places.

A value that was not observed is simulated from its nearest neighbours in the same window, as a
Gaussian field given those (conditioning by kriging; Journel and Huijbregts 1978). A plain
interpolation would be too smooth, and would make near sites too alike.
"""

import itertools
from dataclasses import dataclass
from typing import Any, Self

import dask
import dask.array as da
import numpy as np
import xarray as xr
from scipy.spatial import KDTree
from scipy.special import ndtr, ndtri, owens_t

from dxtreme.data.space.sites import Sites
from dxtreme.events.record import WINDOW, Windows, tile_chunks
from dxtreme.kernels.events import LOWEST, STEP
from dxtreme.margins.estimate import MarginEstimate
from dxtreme.margins.ranks import to_laplace, uniform_ranks
from dxtreme.storms.margins import site_sizes

#: The code of a site that has no model.
NO_MODEL = 0

_YEAR = "_year"
_AXIS = "_axis"
_NEIGHBOURS = 12
# For each order, the polynomial that multiplies exp(-h) in Matern's correlation.
_MATERN = ([1], [1, 1], [1 / 3, 1, 1], [1 / 15, 2 / 5, 1, 1])
_NUGGETS = (0.001, 0.005, 0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3, 0.5)
_CLASSES = 30
# The waves that make up a simulated field, and how many of them stand for its nugget.
_WAVES = 384
_NUGGET_WAVES = 128
# So many sites of a tile decide its correlation, and so many are ranked at once.
_SITES_FOR_CORRELATION = 300
_SITES_AT_ONCE = 128


def encoded(uniform: np.ndarray) -> np.ndarray:
    """Probabilities as codes of the Laplace scale."""
    laplace = to_laplace(np.clip(uniform, 1e-9, 1 - 1e-7))
    return np.clip(np.rint((laplace - LOWEST) / STEP), NO_MODEL + 1, 255).astype(np.uint8)


def decoded(codes: np.ndarray) -> np.ndarray:
    """Codes as values on the Laplace scale."""
    return LOWEST + STEP * codes


def last_code_below(level: float) -> int:
    """The highest code that does not exceed a value on the Laplace scale."""
    return round((level - LOWEST) / STEP - 0.5)


def laplace_fields(
    peaks: xr.DataArray, margins: MarginEstimate, sites: Sites, windows: Windows
) -> xr.DataArray:
    """The lazy codes of every site and window. Any change of the margins is taken out first."""
    has_model = margins.modelled_sites()
    location = scale = xr.DataArray(np.ones(len(margins.blocks)), dims=_YEAR)
    if margins.covariates:
        observed = {
            name: xr.DataArray(margins.table[name].to_numpy(), dims=_YEAR)
            for name in margins.covariates
        }
        natural = margins.at(observed)
        location, scale, _ = xr.broadcast(natural["location"], natural["scale"], scale)
    chunks: dict[Any, Any] = {**peaks.chunksizes, _YEAR: -1, _AXIS: -1}
    inputs = [has_model.variable, location.variable, scale.variable, _points(sites)]
    inputs = [each.chunk({dim: chunks[dim] for dim in each.dims}) for each in inputs]
    codes = xr.apply_ufunc(
        _codes_of_tile,
        peaks.variable,
        *inputs,
        kwargs={"sign": margins.sign, "windows": windows},
        input_core_dims=[[WINDOW], [], [_YEAR], [_YEAR], [_AXIS]],
        output_core_dims=[[WINDOW]],
        dask="parallelized",
        output_dtypes=[np.uint8],
    )
    return xr.DataArray(codes, peaks.coords, name="fields")


def _points(sites: Sites) -> xr.Variable:
    return xr.Variable((*sites.dims, _AXIS), sites.points.reshape(*sites.shape, -1))


def _codes_of_tile(
    peaks: np.ndarray,
    has_model: np.ndarray,
    location: np.ndarray,
    scale: np.ndarray,
    points: np.ndarray,
    sign: float,
    windows: Windows,
) -> np.ndarray:
    shape = peaks.shape[:-1]
    used = np.broadcast_to(has_model, shape)

    def of_used(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, (*shape, values.shape[-1]))[used]

    values, location, scale, points = map(of_used, (peaks, location, scale, points))
    uniform = np.empty(values.shape, np.float32)
    for first in range(0, len(values), _SITES_AT_ONCE):
        rows = slice(first, first + _SITES_AT_ONCE)
        anomaly = sign * values[rows] - location[rows][:, windows.year]
        uniform[rows] = uniform_ranks(anomaly / scale[rows][:, windows.year])
    if np.isnan(uniform).any():
        uniform = _with_gaps_filled(uniform, points, windows)
    codes = np.full(peaks.shape, NO_MODEL, np.uint8)
    codes[used] = encoded(uniform)
    return codes


def _with_gaps_filled(uniform: np.ndarray, points: np.ndarray, windows: Windows) -> np.ndarray:
    scores = ndtri(uniform)
    field = _GaussianField.of(scores, points, windows)
    noise = field.draw(points, len(windows))
    _, nearest = KDTree(points).query(points, list(range(1, min(_NEIGHBOURS + 1, len(points)) + 1)))
    filled = uniform.copy()
    for site in np.flatnonzero(np.isnan(scores).any(axis=1)):
        gaps = np.flatnonzero(np.isnan(scores[site]))
        near = nearest[site]
        misses = (scores[near][:, gaps] - noise[near][:, gaps]).T
        is_present = ~np.isnan(misses)
        pattern = is_present @ (1 << np.arange(len(near)))
        _, example, which = np.unique(pattern, return_index=True, return_inverse=True)
        weights = field.weights(points[site], points[near], is_present[example])[which]
        filled[site, gaps] = ndtr(noise[site, gaps] + np.nansum(weights * misses, axis=1))
    return filled


@dataclass(frozen=True)
class _GaussianField:
    """A field with a nugget and Matern's correlation, whose smoothness is `order` + 1/2."""

    nugget: float
    range: float
    order: int

    @classmethod
    def of(cls, scores: np.ndarray, points: np.ndarray, windows: Windows) -> Self:
        """The field in which neighbours pass the level of events together as often as observed.

        The correlation of all windows would mostly describe calm weather.
        """
        if len(points) < 2:
            return cls(1.0, 1.0, 0)
        chance = np.exp(-windows.level()) / 2
        level = -ndtri(chance)
        by_position = np.lexsort(points.T)
        chosen = by_position[:: -(-len(points) // _SITES_FOR_CORRELATION)]
        # The nearest site is the site itself.
        ranks = list(range(2, min(_NEIGHBOURS + 1, len(points)) + 1))
        distance, nearest = KDTree(points).query(points[chosen], ranks)
        is_above = scores > level
        both = np.empty(distance.shape)
        either = np.empty(distance.shape)
        for k, site in enumerate(chosen):
            partners = nearest[k][:, None], np.flatnonzero(is_above[site])
            both[k] = is_above[partners].sum(axis=1)
            either[k] = (~np.isnan(scores[partners])).sum(axis=1)
        # Pairs at like distances are pooled.
        classes = np.array_split(np.argsort(distance, axis=None), min(_CLASSES, distance.size))
        count = np.array([either.flat[each].sum() for each in classes])
        chi = np.array([both.flat[each].sum() for each in classes]) / count.clip(1)
        apart = np.array([distance.flat[each].mean() for each in classes])

        def misfit(field: "_GaussianField") -> float:
            rho = field.correlation(apart)
            implied = 1 - 2 * owens_t(level, np.sqrt((1 - rho) / (1 + rho))) / chance
            return float(count @ (chi - implied) ** 2)

        ranges = max(float(np.median(distance)), 1e-9) * 2.0 ** np.arange(-3, 9, 0.125)
        candidates = itertools.product(_NUGGETS, ranges, range(len(_MATERN)))
        return min(itertools.starmap(cls, candidates), key=misfit)

    def correlation(self, distance: np.ndarray) -> np.ndarray:
        """Of two different sites."""
        h = distance / self.range
        return (1 - self.nugget) * np.polyval(_MATERN[self.order], h) * np.exp(-h)

    def draw(self, points: np.ndarray, n: int) -> np.ndarray:
        """`n` fields along (site, field), as sums of random waves. Only a site's place matters."""
        rng = np.random.default_rng(0)
        # The spectrum of Matern's correlation is Student's law.
        frequency = rng.standard_normal((points.shape[1], _WAVES))
        frequency /= np.sqrt(rng.chisquare(2 * self.order + 1, _WAVES))
        frequency[:, :_NUGGET_WAVES] *= 1e6
        variance = np.full(_WAVES, (1 - self.nugget) / (_WAVES - _NUGGET_WAVES))
        variance[:_NUGGET_WAVES] = self.nugget / _NUGGET_WAVES
        phase = points @ frequency / self.range
        waves = np.hstack([np.cos(phase), np.sin(phase)]) * np.sqrt(np.tile(variance, 2))
        return (waves @ rng.standard_normal((n, 2 * _WAVES)).T).astype(np.float32)

    def weights(self, target: np.ndarray, near: np.ndarray, is_present: np.ndarray) -> np.ndarray:
        """The weights of simple kriging along (..., neighbour), with 0 for those not present."""
        apart = np.linalg.norm(near[..., :, None, :] - near[..., None, :, :], axis=-1)
        among = self.correlation(apart) * is_present[..., :, None] * is_present[..., None, :]
        among = np.where(np.eye(near.shape[-2], dtype=bool), 1.0, among)
        to_target = self.correlation(np.linalg.norm(near - target[..., None, :], axis=-1))
        return np.linalg.solve(among, (to_target * is_present)[..., None])[..., 0]


# Places without a gauge


def fields_at(
    fields: xr.DataArray, gauges: Sites, has_model: xr.DataArray, places: Sites, windows: Windows
) -> xr.DataArray:
    """The lazy codes at other places. `has_model` is a map of those."""
    sizes = site_sizes(has_model, places)
    chunks = tile_chunks(sizes, len(windows))
    n_layers = fields.size // len(gauges) // len(windows)
    by_layer = fields.chunk().data.reshape(n_layers, len(gauges), len(windows))
    points = _points(places).chunk({dim: chunks[dim] for dim in places.dims}).data
    used = has_model.transpose(*sizes).values.reshape(n_layers, *places.shape)
    layers = []
    for codes, is_used in zip(by_layer, used, strict=True):
        network = dask.delayed(_Network.of)(
            codes, gauges.points, dask.delayed(windows, traverse=False)
        )
        layer = da.map_blocks(
            _codes_between,
            points,
            da.from_array(is_used[..., None], (*points.chunks[:-1], 1)),
            network,
            chunks=(*points.chunks[:-1], (len(windows),)),
            meta=np.empty((0,) * points.ndim, np.uint8),
        )
        layers.append(layer)
    codes = da.stack(layers) if len(sizes) > len(places.dims) else layers[0]
    return xr.DataArray(codes, has_model.coords, (*sizes, WINDOW), name="fields")


@dataclass(frozen=True)
class _Network:
    """The gauges of one variable, and by how much a simulated field misses them."""

    field: _GaussianField
    points: np.ndarray
    misses: np.ndarray

    @classmethod
    def of(cls, codes: np.ndarray, points: np.ndarray, windows: Windows) -> Self:
        has_model = codes[:, 0] != NO_MODEL
        laplace = decoded(np.arange(256))
        score_of_code = -np.sign(laplace) * ndtri(np.exp(-np.abs(laplace)) / 2)
        scores = score_of_code.astype(np.float32)[codes[has_model]]
        points = points[has_model]
        field = _GaussianField.of(scores, points, windows)
        return cls(field, points, scores - field.draw(points, len(windows)))


def _codes_between(points: np.ndarray, has_model: np.ndarray, network: _Network) -> np.ndarray:
    n_windows = network.misses.shape[1]
    codes = np.full((*points.shape[:-1], n_windows), NO_MODEL, np.uint8)
    used = has_model[..., 0]
    places = points[used]
    ranks = list(range(1, min(_NEIGHBOURS, len(network.points)) + 1))
    _, nearest = KDTree(network.points).query(places, ranks)
    weights = network.field.weights(places, network.points[nearest], np.ones(nearest.shape, bool))
    scores = network.field.draw(places, n_windows)
    for gauge, weight in zip(nearest.T, weights.T.astype(np.float32), strict=True):
        scores += weight[:, None] * network.misses[gauge]
    codes[used] = encoded(ndtr(scores))
    return codes
