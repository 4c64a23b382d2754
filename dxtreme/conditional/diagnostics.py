"""Setting a conditional fit against its data (Simpson and Wadsworth, 4.1 to 4.3)."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.conditional.events import distance_in, model_chi
from dxtreme.conditional.simulation import EVENT, Simulating
from dxtreme.data.space.site_lookup import Selector
from dxtreme.empirical.chi import chi
from dxtreme.errors import InputError, check_integer, check_seed
from dxtreme.inference.formulas.models import specs_of, with_specs
from dxtreme.inference.formulas.parameters import labelled
from dxtreme.margins.ranks import to_laplace, uniform_ranks
from dxtreme.parallel.pair_tables import PAIR, check_bins

_BAND = [0.025, 0.975]


class Diagnosing(Simulating):
    """A fit that can be checked."""

    def chi(
        self,
        distance: Any,
        lag: Any = 0,
        *,
        quantile: Any = None,
        direction: Any = None,
        at: Mapping[str, Any] | None = None,
        **values: Any,
    ) -> xr.DataArray:
        """The fitted chance of an exceedance, given one a distance and some days away.

        Parameters
        ----------
        distance, lag, quantile : float, list or DataArray
            Lists become dimensions. The quantile is the fitted one, or higher.
        direction : float, list or DataArray, optional
            Radians anticlockwise from east. By default `distance` is the model's own, ``|A h|``.
        at, **values
            As in `simulate`.

        Returns
        -------
        xarray.DataArray

        Examples
        --------
        >>> sea_fit.chi([1, 2, 3], [0, 1], quantile=0.99).dims
        ('distance', 'lag')
        """
        model = self.model_at(at, **values)
        quantile = labelled(
            "quantile", self._settings["quantile"] if quantile is None else quantile
        )
        level = quantile.copy(data=np.vectorize(self._level)(quantile.values))
        bearing = labelled(
            "direction", -specs_of(model)["angle"] if direction is None else direction
        )
        east, north = (labelled("distance", distance) * f(bearing) for f in (np.cos, np.sin))
        place = east, north, labelled("lag", lag), level
        found = xr.apply_ufunc(model_chi, *place, kwargs={"model": model}, keep_attrs=False)
        return found.rename("chi").assign_attrs(long_name="chi")

    def check_chi(
        self,
        quantile: float | None = None,
        *,
        lags: Iterable[int] | None = None,
        bins: Any = 8,
        at: Mapping[str, Any] | None = None,
        **values: Any,
    ) -> xr.Dataset:
        """Empirical against fitted chi, by distance and lag (Figs. 2 and 3). Needs the data.

        Parameters
        ----------
        quantile : float, optional
            The fitted one, or higher.
        lags : iterable of int, optional
            By default those within a block.
        bins : int or list
            Bins of the model's own distance, or their edges. A site with itself has its own.
        at, **values
            As in `simulate`.

        Returns
        -------
        xarray.Dataset
            Along ``distance`` and ``lag``: ``empirical`` and ``fitted``, both means over the same
            pairs, ``lower`` and ``upper``, between which 95% of the pairs lie, and ``n_pairs``.

        Examples
        --------
        >>> check = sea_fit.check_chi(bins=3)
        >>> bool(abs(check.empirical - check.fitted).max() < 0.1)
        True
        """
        check_bins(bins)
        settings, model = self._settings, self.model_at(at, **values)
        level, quantile = self._level(quantile), quantile or settings["quantile"]
        lags = np.arange(settings["days"]) if lags is None else self._lags(lags)[0]
        options = {name: settings[name] for name in ("metric", "minima")}
        options |= {"max_distance": self.max_distance, "same_site": True, "by": None}
        table = chi(self._request.series, quantile, lags=np.union1d(lags, -lags), **options)
        # The model is symmetric in time, so each pair counts in both of its orders.
        both = [table["chi"].sel(lag=sign * lags).transpose(PAIR, "lag").values for sign in (1, -1)]
        empirical, distance = (
            np.mean(both, axis=0),
            distance_in(model, table.east.values, table.north.values),
        )
        distinct, which = np.unique(distance.astype("f4"), return_inverse=True)
        fitted = model_chi(
            distinct[:, None].astype(float), 0.0, lags, level, with_specs(model, ratio=1, angle=0)
        )
        result = _binned(distance, empirical, fitted[which], bins)
        result["distance"].attrs = table["distance"].attrs
        return result.assign_coords(lag=lags, quantile=quantile)

    def check_events(
        self,
        origin: Selector,
        *,
        n: int | None = None,
        lags: Iterable[int] | None = None,
        seed: int | None = None,
        at: Mapping[str, Any] | None = None,
        **values: Any,
    ) -> xr.Dataset:
        """Observed against simulated events and residuals (Figs. 4 and 5). Needs the data.

        Parameters
        ----------
        origin, lags, seed, at, **values
            As in `simulate`.
        n : int, optional
            The number of simulated events; by default that of the observed ones.

        Returns
        -------
        xarray.Dataset
            ``value`` on the Laplace scale and its ``residual``, along ``source`` (observed and
            simulated), ``event``, ``lag`` and the sites, which have a ``distance`` from the origin.

        Examples
        --------
        >>> sea_fit.check_events({"x": 1, "y": 1}, seed=0).residual.dims
        ('source', 'event', 'lag', 'y', 'x')
        """
        (chosen, site), (wanted, lags) = self._neighbourhood(origin), self._lags(lags)
        events, day = (
            self._event_model(chosen, lags, {**(at or {}), **values}),
            int(lags.searchsorted(0)),
        )
        observed = self._observed_events(chosen, site, lags)
        check_integer("n", n := len(observed) if n is None else n, 1)
        rng = np.random.default_rng(check_seed(seed))
        tables = [
            xr.Dataset(
                {
                    name: self._on_sites(x, chosen, {"lag": lags}).assign_attrs(long_name=name)
                    for name, x in (
                        ("value", fields),
                        ("residual", events.residuals(fields, site, day)),
                    )
                },
                {EVENT: np.arange(len(fields))},
            )
            for fields in (observed, events.draw(site, day, n, self._level(None), rng))
        ]
        source = xr.Variable("source", ["observed", "simulated"])
        table = xr.concat(tables, source, data_vars="all", join="outer").sel(lag=wanted)
        apart = np.linalg.norm(events.points - events.points[site], axis=1)
        distance = self._on_sites(apart[None, None], chosen, {"lag": [0]})[0, 0].variable
        distance.attrs = {"units": self._settings["units"]}
        return table.assign_coords(distance=distance)

    def _observed_events(self, chosen: np.ndarray, site: int, lags: np.ndarray) -> np.ndarray:
        request = self._request
        uniform = uniform_ranks(request.record.sign * request.sites.series(request.series, chosen))
        step = request.daily.step
        wanted = step[uniform[site] > request.record.quantile, None] + lags
        if not len(wanted):
            raise InputError("The origin has no exceedances. Choose another site.")
        time = np.searchsorted(step, wanted).clip(max=len(step) - 1)
        return np.where((step[time] == wanted)[..., None], to_laplace(uniform).T[time], np.nan)


def _binned(
    distance: np.ndarray, empirical: np.ndarray, fitted: np.ndarray, bins: Any
) -> xr.Dataset:
    edges = np.histogram_bin_edges(distance[distance > 0], bins)
    index = np.where(distance > 0, np.searchsorted(edges[1:-1], distance, side="right"), -1)
    inside = (distance == 0) | ((distance >= edges[0]) & (distance <= edges[-1]))
    inside &= ~np.isnan(empirical).any(axis=1)
    groups = [np.flatnonzero(inside & (index == k)) for k in np.unique(index[inside])]
    band = np.array([np.quantile(empirical[own], _BAND, axis=0) for own in groups])
    columns = {
        "empirical": [empirical[own].mean(axis=0) for own in groups],
        "fitted": [fitted[own].mean(axis=0) for own in groups],
        "lower": band[:, 0],
        "upper": band[:, 1],
    }
    table = xr.Dataset({name: (("distance", "lag"), np.array(v)) for name, v in columns.items()})
    table["n_pairs"] = "distance", [len(own) for own in groups]
    return table.assign_coords(distance=[distance[own].mean() for own in groups])
