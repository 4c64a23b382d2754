"""What follows from simulating a fitted max-stable field."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.space.site_lookup import Selector, locate
from dxtreme.data.space.sites import Sites, offsets
from dxtreme.errors import InputError, check_integer, check_share
from dxtreme.inference.optimisation.searched import SearchedFit
from dxtreme.inference.optimisation.tabulation import REGION
from dxtreme.inference.resampling.envelopes import qq_envelope
from dxtreme.margins.gev.distribution import from_log_frechet
from dxtreme.margins.gev.model import DOMAINS
from dxtreme.maxstable.fitting.request import align, label_numbers
from dxtreme.maxstable.pairwise_result import PairwiseFit
from dxtreme.maxstable.simulation.exact import Simulator, keep_fields


class FittedField(PairwiseFit, SearchedFit):
    """A fit that describes all of its sites with one model."""

    def extremal_coefficient_map(
        self, origin: Selector, at: Mapping[str, Any] | None = None, **values: Any
    ) -> xr.DataArray:
        """The fitted extremal coefficient between one site and every other.

        Parameters
        ----------
        origin : mapping
            A site, such as ``{"station": "013816"}`` or ``{"lat": -41, "lon": 150}``.
        at, **values
            Values of the covariates, as in `at`.

        Returns
        -------
        xarray.DataArray

        Examples
        --------
        >>> fit = dx.fit_maxstable(maxima, dx.BrownResnick())
        >>> float(fit.extremal_coefficient_map({"x": 2, "y": 3}).sel(x=2, y=3))
        1.0
        """
        distance, direction, up = self._seen_from(origin)
        return self.extremal_coefficient(distance, direction, at, height_difference=up, **values)

    def concurrence_map(
        self, origin: Selector, at: Mapping[str, Any] | None = None, **values: Any
    ) -> xr.DataArray:
        """The fitted concurrence probability around a site. Like `extremal_coefficient_map`.

        Examples
        --------
        >>> dx.fit_maxstable(maxima, dx.BrownResnick()).concurrence_map({"x": 2, "y": 3}).dims
        ('y', 'x')
        """
        distance, direction, up = self._seen_from(origin)
        return self.concurrence(distance, direction, at, height_difference=up, **values)

    def simulate(
        self,
        n: int | None = None,
        *,
        seed: int | None = None,
        frechet: bool = False,
        at: Mapping[str, Any] | None = None,
        **values: Any,
    ) -> xr.DataArray:
        """Simulate maxima at the fit's sites, on the scale of the data. Needs no data.

        The limits are those of `dxtreme.simulate`. Sites that the fit left out are NaN.

        Parameters
        ----------
        n : int, optional
            The number of independent fields at the covariates given. By default a record like
            the fitted one, in which each block has its own covariates.
        seed : int, optional
            As in `dxtreme.simulate`.
        frechet : bool
            Stay on the unit Frechet scale.
        at, **values
            With `n`, a number for each covariate of the margins and of the dependence.

        Returns
        -------
        xarray.DataArray

        Examples
        --------
        >>> fit = dx.fit_maxstable(maxima, dx.BrownResnick())
        >>> fit.simulate(seed=1).sizes == maxima.sizes, fit.simulate(5).shape
        (True, (5, 6, 6))
        """
        at = {**(at or {}), **values}
        margins = None if frechet or self._settings["margins"] == "frechet" else self._gev()
        if n is None:
            if at:
                raise InputError("A record has its own covariates. Give n to simulate at others.")
            log_z = self._draw(self._natural_by_block(), len(self._blocks), seed)
            time = time_dim(self._inputs)
            stamps = {k: c.variable for k, c in self._inputs.coords.items() if time in c.dims}
            log_z = log_z.drop_vars("time").rename(time=time).assign_coords(stamps)
            result = margins._from_log_frechet(log_z) if margins else xr.ufuncs.exp(log_z)
        else:
            check_integer("n", n, 1)
            if any(np.ndim(value) for value in at.values()):
                raise InputError("Give one value for each covariate here, not a list.")
            natural, gev = self._both_at(at, margins)
            log_z = self._draw({str(k): v.values for k, v in natural.items()}, n, seed)
            result = xr.ufuncs.exp(log_z)
            if margins:
                result = margins._sign * xr.apply_ufunc(from_log_frechet, log_z, *gev)
                result = result.assign_coords(log_z.coords)
        units = margins._settings["units"] if margins else "1"
        attrs = {"long_name": "simulated from a fit"} | ({"units": units} if units else {})
        return result.rename("simulated").drop_attrs(deep=False).assign_attrs(attrs)

    def check_group_maxima(
        self,
        groups: xr.DataArray | None = None,
        *,
        n: int = 1000,
        confidence: float = 0.9,
        seed: int | None = None,
    ) -> xr.Dataset:
        """Check the model beyond pairs, by the QQ plots of Shang et al. (6.2).

        The maximum over each group of sites, on the Gumbel scale, is set against `n` simulated
        records with the same gaps. The bands take the margins as known.

        Parameters
        ----------
        groups : xarray.DataArray, optional
            A label for each site, or NaN or "" for none. By default all sites are one group.
        n : int
            The number of simulated records.
        confidence : float
            Of the bands.
        seed : int, optional
            As in `dxtreme.simulate`.

        Returns
        -------
        xarray.Dataset
            Along ``group`` and ``rank``: ``observed``, the ``model``'s median, the pointwise band
            ``lower`` to ``upper``, and ``simultaneous_lower`` to ``simultaneous_upper``, which
            holds whole records. ``pvalue`` is the share of records that stray as far.

        Examples
        --------
        >>> fit = dx.fit_maxstable(maxima, dx.BrownResnick())
        >>> halves = xr.where(maxima.x < 3, "west", "east")
        >>> dict(fit.check_group_maxima(halves, n=100, seed=1).sizes)
        {'group': 2, 'rank': 60}
        """
        check_integer("n", n, 20)
        check_share("confidence", confidence)
        sites, log_z, usable = self._sites, self._field.log_z, self._usable()
        given = (
            xr.DataArray("all") if groups is None else align("groups", groups, log_z, sites.dims)
        )
        numbers, labels = label_numbers(sites.flatten(given))
        natural = {
            k: np.repeat(v, n) if np.ndim(v) else v for k, v in self._natural_by_block().items()
        }
        checks = []
        for k, label in enumerate(labels.tolist()):
            if not len(chosen := usable[numbers[usable] == k]):
                raise InputError(f"The group {label!r} has no site that the fit uses.")
            total = n * len(self._blocks)
            simulator = Simulator.of(self._given, natural, sites, chosen, total, seed)
            values = sites.series(log_z, chosen).T
            finish = functools.partial(_group_maximum, present=~np.isnan(values), repeats=n)
            records = simulator.run(finish).reshape(-1, n).T
            checks.append(qq_envelope(np.fmax.reduce(values, axis=1), records, confidence))
        return xr.concat(checks, xr.Variable("group", labels), data_vars="all", join="outer")

    @property
    def _sites(self) -> Sites:
        return Sites.of(self._inputs["checksum"], self._settings["metric"])

    def _seen_from(self, origin: Selector) -> list[xr.DataArray]:
        """Maps of distance, direction and difference in height. Unused sites are NaN."""
        sites, usable = self._sites, self._inputs["usable"]
        k = locate(usable, sites, origin, sites.flatten(usable))
        east, north = offsets(sites.points[k : k + 1], sites.points)
        height = sites.elevations(False) if self._given.elevation != 0 else np.zeros(len(sites))
        maps = np.hypot(east, north), np.arctan2(north, east), height - height[k]
        return [usable.copy(data=values.reshape(sites.shape)).where(usable) for values in maps]

    def _check_one_region(self) -> None:
        if REGION in self._dataset.dims:
            raise InputError("There is one model per region. Choose one with .sel(region=...).")

    def _usable(self) -> np.ndarray:
        """The numbers of the sites that this model describes."""
        self._check_one_region()
        if self._parameters.coefficients(self.params).isnull().all() and self._parameters.size:
            raise InputError("This region has no pairs, and so no model.")
        usable = self._inputs["usable"]
        if REGION in self._dataset.coords:
            usable = usable & (self._inputs["regions"] == self._dataset[REGION].item())
        return np.flatnonzero(self._sites.flatten(usable))

    def _gev(self) -> Any:
        if self.margins is None:
            raise InputError(
                "This fit has no marginal model, so it knows only the Frechet scale. "
                "Fit it with margins='gev', or for simulation pass frechet=True."
            )
        return self.margins

    def _natural_by_block(self, table: pd.DataFrame | None = None) -> dict[str, np.ndarray]:
        self._check_one_region()
        table = self._parameters.table if table is None else table
        at = {
            k: xr.DataArray(table[k].to_numpy(), dims="block") for k in self._parameters.variables
        }
        return {str(name): value.values for name, value in self.at(at).items()}

    def _both_at(self, at: dict[str, Any], margins: Any) -> tuple[xr.Dataset, list[xr.DataArray]]:
        """The dependence parameters, and the GEV's at each site, at given covariates."""
        self._check_one_region()
        own, theirs = set(self._covariates), set()
        if self.margins:
            theirs = {*self.margins._covariates, self.margins._settings["by"]} - {None}
        natural = self.at({k: v for k, v in at.items() if k in own or k not in theirs})
        if margins is None:
            return natural, []
        if (by := margins._settings["by"]) and by not in at:
            raise InputError(f"The margins differ by {by}. Pass {by}= as well.")
        gev = margins._gev_at({k: v for k, v in at.items() if k in theirs}).compute()
        here = self._inputs["checksum"]
        maps = (margins._at_sites_of(gev[k], here).reset_coords(drop=True) for k in DOMAINS)
        return natural, [values.broadcast_like(here) for values in maps]

    def _draw(self, natural: Mapping[str, Any], n: int, seed: int | None) -> xr.DataArray:
        sites, chosen = self._sites, self._usable()
        simulator = Simulator.of(self._given, natural, sites, chosen, n, seed)
        log_z = np.full((n, len(sites)), np.nan)
        log_z[:, chosen] = simulator.run(keep_fields)
        coords = {**self._inputs["checksum"].coords, "time": np.arange(n)}
        return xr.DataArray(log_z.reshape(n, *sites.shape), coords, ("time", *sites.dims))


def _group_maximum(
    numbers: np.ndarray, log_z: np.ndarray, events: np.ndarray, present: np.ndarray, repeats: int
) -> np.ndarray:
    return np.fmax.reduce(np.where(present[numbers // repeats], log_z, np.nan), axis=1)
