"""Simulating a conditional fit, and the way between its Laplace scale and the data's."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.conditional.core import ConditionalCore
from dxtreme.conditional.events import EventModel
from dxtreme.conditional.fitting.request import placement
from dxtreme.data.space.site_lookup import Selector, locate
from dxtreme.doubts import Doubt, announce, carrying
from dxtreme.errors import InputError, check_integer, check_seed, check_share
from dxtreme.margins.ranks import from_laplace, to_laplace, uniform_ranks

EVENT = "event"
#: One simulation factorises the correlations of so many sites.
MAX_SITES = 3000
_BATCH_VALUES = 2**20
_LAPLACE = {"long_name": "value on the Laplace scale", "units": "1"}


class Simulating(ConditionalCore):
    """A fit that can draw events. That needs no data."""

    def simulate(
        self,
        n: int,
        *,
        origin: Selector,
        quantile: float | None = None,
        seed: int | None = None,
        lags: Iterable[int] | None = None,
        at: Mapping[str, Any] | None = None,
        **values: Any,
    ) -> xr.DataArray:
        """Simulate events, given an extreme at one site (Simpson and Wadsworth, 3.3).

        Parameters
        ----------
        n : int
            The number of events.
        origin : mapping
            The site, such as ``{"lat": -41, "lon": 150}``.
        quantile : float, optional
            The level that the origin exceeds at lag 0: the fitted one, or higher.
        seed : int, optional
            The same seed gives the same events.
        lags : iterable of int, optional
            Days before and after; by default as many as a block holds, on each side.
        at, **values
            A number for each covariate of the formulas.

        Returns
        -------
        xarray.DataArray
            Along ``event``, ``lag`` and the sites, on the Laplace scale; see `from_laplace`.
            With `max_distance` it is cut to the origin's neighbourhood.

        Examples
        --------
        >>> sea_fit.simulate(100, origin={"x": 1, "y": 1}, seed=0).sizes
        Frozen({'event': 100, 'lag': 9, 'y': 3, 'x': 4})
        """
        check_integer("n", n, 1)
        level, rng = self._level(quantile), np.random.default_rng(check_seed(seed))
        chosen, site = self._neighbourhood(origin)
        wanted, drawn = self._lags(lags)
        events = self._event_model(chosen, drawn, {**(at or {}), **values})
        day = np.searchsorted(drawn, 0)
        fields = [events.draw(site, day, size, level, rng) for size in _batches(n, events)]
        labelled = self._on_sites(np.concatenate(fields), chosen, {"lag": drawn})
        return labelled.sel(lag=wanted).rename("simulated")

    def expectation(
        self,
        g: Callable[[xr.DataArray], Any],
        *,
        quantile: float,
        n: int = 10_000,
        seed: int | None = None,
        sites: Sequence[Selector] | None = None,
        days: int | None = None,
        batched: bool = False,
        at: Mapping[str, Any] | None = None,
        **values: Any,
    ) -> xr.DataArray:
        """The mean of a function of the field, given an extreme anywhere in it (3.4).

        Parameters
        ----------
        g : callable
            Maps one field on the Laplace scale, along ``day`` and the sites, to a number or a
            DataArray. Sites outside the domain are NaN.
        quantile : float
            Some site exceeds this on some day. It is the fitted one, or higher.
        n, seed
            As in `simulate`.
        sites : list of mappings, optional
            The domain; by default all the sites.
        days : int, optional
            Its length; by default that of the fit's blocks.
        batched : bool
            Call `g` on many fields along ``event``, which it must keep. That is far faster.
        at, **values
            As in `simulate`.

        Returns
        -------
        xarray.DataArray
            Its coordinates are ``stderr``, the Monte Carlo error, and ``probability``, the chance
            of such an extreme in the domain.

        Examples
        --------
        >>> count = lambda field: (field > -np.log(2 * 0.01)).sum(("day", "y", "x"))
        >>> mean = sea_fit.expectation(count, quantile=0.99, seed=0, batched=True)
        >>> bool(mean > 1), bool(mean.stderr < 0.05 * mean)
        (True, True)
        """
        days = self._settings["days"] if days is None else days
        check_integer("n", n, 2)
        check_integer("days", days, 1)
        level, rng = self._level(quantile), np.random.default_rng(check_seed(seed))
        chosen = np.flatnonzero(self._usable) if sites is None else self._located(sites)
        events = self._event_model(chosen, np.arange(days), {**(at or {}), **values})
        announce(doubts := self._extrapolation(chosen))
        found, weights = [], []
        for size in _batches(n, events):
            origins = rng.integers(len(chosen), size=size), rng.integers(days, size=size)
            fields = events.draw(*origins, size, level, rng)
            weights.append(1 / np.maximum((fields > level).sum(axis=(1, 2)), 1))
            found.append(_applied(g, self._on_sites(fields, chosen, {"day": events.lags}), batched))
        outcome, weight = xr.concat(found, EVENT), xr.DataArray(np.concatenate(weights), dims=EVENT)
        share = weight / weight.sum()
        mean = (outcome * share).sum(EVENT, skipna=False)
        error = ((share * (outcome - mean)) ** 2).sum(EVENT, skipna=False) ** 0.5
        chance = min(len(chosen) * days * (1 - quantile) * float(weight.mean()), 1.0)
        mean = mean.assign_coords(stderr=error.variable, probability=chance)
        return carrying(mean.drop_attrs(deep=False).rename("expectation"), doubts)

    def to_laplace(self) -> xr.DataArray:
        """The fitted days on the Laplace scale, by ranks. Minima are negated. Needs the data.

        Examples
        --------
        >>> round(float(sea_fit.to_laplace().median()), 6)
        0.0
        """
        request = self._request
        time, usable = request.daily.time, self._inputs["usable"].variable
        laplace = xr.apply_ufunc(
            _ranked,
            request.record.sign * request.series.where(usable),
            input_core_dims=[[time]],
            output_core_dims=[[time]],
            dask="parallelized",
            output_dtypes=[float],
        )
        return laplace.transpose(time, ...).drop_attrs(deep=False).assign_attrs(_LAPLACE)

    def from_laplace(self, laplace: xr.DataArray) -> xr.DataArray:
        """Values on the scale of the data. Needs the data.

        Within the record this inverts the ranks. Above it, it follows a generalised Pareto tail
        that is fitted by L-moments to the site's exceedances. Below it, it stops at the lowest.

        Parameters
        ----------
        laplace : xarray.DataArray
            At some or all of the fit's sites, such as the result of `simulate`.

        Returns
        -------
        xarray.DataArray

        Examples
        --------
        >>> bool(abs(sea_fit.from_laplace(sea_fit.to_laplace()) - sea).max() < 1e-9)
        True
        """
        request, dims = self._request, self._sites.dims
        series = request.series.rename({request.daily.time: "_record"})
        try:
            series = _indexed(series, dims).sel({dim: laplace[dim].variable for dim in dims})
        except KeyError:
            raise InputError(f"laplace must lie along the fit's own sites, {dims}.") from None
        others, sign = [dim for dim in laplace.dims if dim not in dims], request.record.sign
        values = xr.apply_ufunc(
            from_laplace,
            laplace.compute(),
            sign * series.variable.compute(),
            kwargs={"quantile": request.record.quantile},
            input_core_dims=[others, ["_record"]],
            output_core_dims=[others],
            vectorize=True,
        )
        values = (sign * values).transpose(*laplace.dims).drop_attrs(deep=False)
        return values.assign_attrs(series.attrs)

    def _level(self, quantile: float | None) -> float:
        fitted = self._settings["quantile"]
        check_share("quantile", quantile := fitted if quantile is None else quantile)
        if quantile < fitted:
            raise InputError(
                f"quantile={quantile:g} is below the fitted level, {fitted:g}, where the model "
                "says nothing. Raise it, or fit at a lower quantile."
            )
        return float(to_laplace(quantile))

    def _lags(self, lags: Iterable[int] | None) -> tuple[np.ndarray, np.ndarray]:
        """Those asked for, and the same in order and with 0."""
        days = self._settings["days"]
        wanted = np.arange(1 - days, days) if lags is None else np.array(list(lags))
        if wanted.dtype.kind not in "iu" or wanted.ndim != 1:
            raise InputError(f"lags are whole numbers of days, such as (0, 1, 2), not {lags!r}.")
        return wanted, np.union1d(wanted, 0)

    def _located(self, sites: Sequence[Selector] | Selector) -> np.ndarray:
        selectors = [sites] if isinstance(sites, Mapping) else list(sites)
        found = [locate(self._inputs, self._sites, each, self._usable) for each in selectors]
        if not found or len(set(found)) < len(found):
            raise InputError("sites must list one site or more, and none twice.")
        return np.array(found)

    def _neighbourhood(self, origin: Selector) -> tuple[np.ndarray, int]:
        """The numbers of its sites, and the origin's place among them."""
        sites, (number,) = self._sites, self._located([origin])
        apart = np.linalg.norm(sites.points - sites.points[number], axis=1)
        chosen = np.flatnonzero(self._usable & (apart <= sites.reach(self.max_distance)))
        return chosen, int(np.searchsorted(chosen, number))

    def _extrapolation(self, chosen: np.ndarray) -> list[Doubt]:
        """A doubt if these sites are further apart than any that the fit saw together."""
        points = self._sites.points[chosen]
        widest = max(np.linalg.norm(points - point, axis=1).max() for point in points)
        finding = (
            f"These sites are up to {widest:.4g} apart, so the fit is extrapolated beyond its "
            f"max_distance of {self.max_distance:.4g}."
        )
        doubt = Doubt("beyond_max_distance", finding, "Fit again with a longer max_distance=.")
        return [doubt] if widest > self._sites.reach(self.max_distance) else []

    def _event_model(self, chosen: np.ndarray, lags: np.ndarray, at: dict[str, Any]) -> EventModel:
        if len(chosen) > MAX_SITES:
            raise InputError(
                f"A simulation takes up to {MAX_SITES:,} sites. Choose some with sites=."
            )
        points = placement(self._sites, self._usable, self._given)[chosen]
        return EventModel(self.model_at(at), points, lags)

    def _on_sites(
        self, fields: np.ndarray, chosen: np.ndarray, days: dict[str, Any]
    ) -> xr.DataArray:
        """Label (event, day, site), in the smallest box of the grid that holds the sites."""
        sites, usable = self._sites, self._inputs["usable"]
        position, box = np.unravel_index(chosen, sites.shape), {}
        if len(chosen) < self._usable.sum():
            cuts = [np.unique(index, return_inverse=True) for index in position]
            box = {dim: cut[0] for dim, cut in zip(sites.dims, cuts, strict=True)}
            position, usable = tuple(cut[1] for cut in cuts), _indexed(usable, sites.dims)
        grid = usable.transpose(*sites.dims).isel(box)
        values = np.full((*fields.shape[:2], *grid.shape), np.nan)
        values[:, :, *position] = fields  # type: ignore[index]
        coords = {**sites.coords_of(grid), **days}
        return xr.DataArray(values, coords, (EVENT, *days, *sites.dims), attrs=_LAPLACE)


def _batches(n: int, events: EventModel) -> Iterator[int]:
    size = max(1, _BATCH_VALUES // (len(events.lags) * len(events.points)))
    return (min(size, n - done) for done in range(0, n, size))


def _applied(g: Any, fields: xr.DataArray, batched: bool) -> xr.DataArray:
    if batched:
        if EVENT not in getattr(found := g(fields), "dims", ()):
            raise InputError("With batched=True, g must keep the dimension 'event'.")
        return found.astype(float)
    first = fields[0]
    found = [g(first.copy(deep=False, data=field)) for field in fields.values]
    like = xr.DataArray(found[0]).expand_dims({EVENT: len(found)})
    return like.copy(data=np.array(found, float))


def _indexed(values: xr.DataArray, dims: tuple[str, ...]) -> xr.DataArray:
    """With labels along every dimension of the sites, by which a part of them is found again."""
    return values.assign_coords({dim: values[dim].variable for dim in dims})


def _ranked(values: np.ndarray) -> np.ndarray:
    return to_laplace(uniform_ranks(values))
