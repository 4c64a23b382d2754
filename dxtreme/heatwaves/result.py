"""The result of `fit_heatwaves`, and the chances of heat waves that follow from it."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.time.coverage import month_flags
from dxtreme.doubts import Doubt, announce
from dxtreme.errors import InputError, check_integer, check_seed
from dxtreme.heatwaves import closed_forms, seasons
from dxtreme.heatwaves.core import LEVEL_QUANTILE, WITHIN_SEASON
from dxtreme.heatwaves.model import check_days
from dxtreme.heatwaves.posterior import DRAWS, Posterior
from dxtreme.inference.formulas.parameters import labelled
from dxtreme.kernels import status
from dxtreme.margins.site_status import tally
from dxtreme.margins.sitewise import map_sites, site_numbers

At = Mapping[str, Any] | None
_MARGINS = ("below", "scale", "shape")


class HeatwaveFit(Posterior):
    """The heat-wave model at every site, as `dxtreme.fit_heatwaves` returns it.

    With MCMC, closed forms are posterior medians, and simulations share out the draws.
    """

    def probability(
        self, days: Any, *, level: Any = None, quantile: Any = None, at: At = None, **values: Any
    ) -> xr.DataArray:
        """The chance that so many given consecutive days all exceed a level, by (2.12).

        It counts windows, of which one heat wave can fill several. See `return_period` for years.

        Parameters
        ----------
        days : int or list
            Up to 14.
        level : float, list or DataArray, optional
            On the scale of the data, and not below the threshold. Sites where it is are NaN.
        quantile : float or list, optional
            In its place, this quantile of each site's days over the whole record. It is exact at
            multiples of 0.001, and interpolated between them.
        at, **values
            Values of the covariates, such as ``year=2010, day=46``. All the days share them.

        Returns
        -------
        xarray.DataArray

        Examples
        --------
        >>> heat_fit.probability([2, 4], quantile=0.97, year=2020).dims
        ('days',)
        """
        fit, lengths = self.compute(), labelled("days", days)
        check_days(lengths)
        excess, at = fit._excess(level, quantile), {**(at or {}), **values}
        found = fit._median(lambda each: each._probability(lengths, excess, at))
        return _described(found, "probability", "chance of a run of exceedances")

    def probability_ratio(
        self,
        days: Any,
        *,
        years: Sequence[float],
        level: Any = None,
        quantile: Any = None,
        at: At = None,
        **values: Any,
    ) -> xr.DataArray:
        """`probability` in the second of two years over that in the first, whose log10 is (3.2).

        Parameters
        ----------
        years : pair of numbers
        days, level, quantile, at, **values
            As in `probability`, without ``year``.

        Returns
        -------
        xarray.DataArray
            Infinite where the level lies beyond the first year's support, and 1 if beyond both.

        Examples
        --------
        >>> bool(heat_fit.probability_ratio(4, years=(1981, 2020), quantile=0.95) > 0)
        True
        """
        if np.shape(years) != (2,):
            raise InputError(f"years is a pair such as (1979, 2010), not {years!r}.")
        fit, lengths = self.compute(), labelled("days", days)
        check_days(lengths)
        excess, at = fit._excess(level, quantile), {**(at or {}), **values}

        def ratio(each: HeatwaveFit) -> xr.DataArray:
            first, last = (each._probability(lengths, excess, at | {"year": y}) for y in years)
            return (last / first).where(last != first, 1.0)

        return _described(
            fit._median(ratio), "ratio", f"chance in {years[1]:g} over that in {years[0]:g}"
        )

    def extremal_coefficient(self, lag: Any, at: At = None, **values: Any) -> xr.DataArray:
        """Of two days, by (2.9).

        Parameters
        ----------
        lag : float or list
            In days.
        at, **values
            Values of the covariates. Those that change within a season may be left out.

        Returns
        -------
        xarray.DataArray

        Examples
        --------
        >>> heat_fit.extremal_coefficient([1, 2, 3], year=2020).dims
        ('lag',)
        """
        at = {name: self._table[name].iloc[0] for name in self._daily_covariates} | {
            **(at or {}),
            **values,
        }

        def theta(each: HeatwaveFit) -> xr.DataArray:
            natural, options = each.at(at), {"markov": self._given._markov}
            arguments = abs(labelled("lag", lag)), natural["alpha"], natural["gamma"]
            return xr.apply_ufunc(closed_forms.extremal_coefficient, *arguments, kwargs=options)

        return _described(self.compute()._median(theta).clip(1, 2), "theta", "extremal coefficient")

    def quantile(self, quantile: Any, at: At = None, **values: Any) -> xr.DataArray:
        """The level that one day stays below with this chance (Fig. 6).

        Parameters
        ----------
        quantile : float or list
        at, **values
            Values of the covariates.

        Returns
        -------
        xarray.DataArray
            NaN where it lies under the threshold, of which the model says nothing.

        Examples
        --------
        >>> heat_fit.quantile([0.97, 0.99], year=[1981, 2020]).dims
        ('quantile', 'year')
        """
        fit, tail = self.compute(), 1 - labelled("quantile", quantile)
        if not ((tail > 0) & (tail < 1)).all():
            raise InputError("quantile lies between 0 and 1, such as 0.99.")

        def excess(each: HeatwaveFit) -> xr.DataArray:
            natural = each.at(at, **values)
            return xr.apply_ufunc(seasons.excess_at, tail, *(natural[name] for name in _MARGINS))

        found = fit._median(excess)
        return fit._in_data_units(found.where(found >= 0), "level")

    def simulate(
        self, n: int, *, seed: int | None = None, at: At = None, **values: Any
    ) -> xr.DataArray:
        """Whole seasons, for any other definition of a heat wave. Sites are independent.

        Parameters
        ----------
        n : int
            The number of seasons.
        seed : int, optional
            The same seed gives the same seasons.
        at, **values
            Values of the covariates, but for those that run through the season.

        Returns
        -------
        xarray.DataArray
            Along the sites, ``season`` and ``day``, on the scale of the data. A day that does not
            exceed stands at the threshold, so a mean over days is an upper bound. Months that
            a site never observes are NaN.

        Examples
        --------
        >>> heat_fit.simulate(100, seed=0, year=2020).sizes
        Frozen({'season': 100, 'day': 92})
        """
        fit = self.compute()
        outputs = {"excess": (("season", "day"), float)}
        found = fit._simulated(
            seasons.simulate_sites, outputs, {}, n, seed, {**(at or {}), **values}
        )
        excess = found["excess"].assign_coords(day=np.arange(found["excess"].sizes["day"]) + 1)
        return fit._in_data_units(excess, "simulated")

    def heatwaves_per_season(
        self,
        days: Any,
        *,
        level: Any = None,
        quantile: Any = None,
        n: int = 10_000,
        seed: int | None = None,
        at: At = None,
        **values: Any,
    ) -> xr.DataArray:
        """The expected number of unbroken runs above a level that last at least so many days.

        The season of a site consists of the months that it observes.

        Parameters
        ----------
        days, level, quantile
            As in `probability`, without a limit on `days`.
        n, seed, at, **values
            As in `simulate`.

        Returns
        -------
        xarray.DataArray
            Its coordinate ``stderr`` is the Monte Carlo error.

        Examples
        --------
        >>> round(float(heat_fit.heatwaves_per_season(1, quantile=0.95, seed=0, year=2000)))
        3
        """
        fit, lengths = self.compute(), labelled("days", days)
        for length in lengths.values.ravel().tolist():
            check_integer("days", length, 1, int(self._table["day"].max()))
        count = functools.partial(seasons.count_runs, days=lengths.values.ravel())
        outputs, more = (
            dict.fromkeys(("count", "stderr"), (("_case",), float)),
            {"excess": fit._excess(level, quantile)},
        )
        found = fit._simulated(count, outputs, more, n, seed, {**(at or {}), **values})
        mean, error = (
            x.isel(_case=lengths.copy(data=site_numbers(lengths).values)) for x in found.values()
        )
        return _described(mean, "heatwaves", "heat waves per season").assign_coords(
            stderr=error.variable
        )

    def return_period(self, days: Any, **arguments: Any) -> xr.DataArray:
        """The mean years between heat waves: one over `heatwaves_per_season`, with its arguments.

        Examples
        --------
        >>> heat_fit.return_period([3, 5], quantile=0.95, seed=0, year=2020).units
        'year'
        """
        count = self.heatwaves_per_season(days, **arguments)
        period = (1 / count).assign_coords(stderr=(count["stderr"] / count**2).variable)
        return _described(period, "return_period", "return period").assign_attrs(units="year")

    @property
    def _daily_covariates(self) -> list[str]:
        return [name for name in WITHIN_SEASON if name in self._covariates]

    def _probability(self, days: xr.DataArray, excess: xr.DataArray, at: dict[str, Any]) -> Any:
        natural, options = self.at(at), {"markov": self._given._markov}
        tail = xr.apply_ufunc(seasons.tail_probability, excess, *(natural[k] for k in _MARGINS))
        arguments = tail, days, natural["alpha"], natural["gamma"]
        return xr.apply_ufunc(closed_forms.run_probability, *arguments, kwargs=options)

    def _excess(self, level: Any, quantile: Any) -> xr.DataArray:
        """How far a level lies above each site's threshold."""
        if (level is None) == (quantile is None):
            raise InputError("Give either level or quantile, and not both.")
        given = (
            labelled("level", level)
            if quantile is None
            else self._level_of(labelled("quantile", quantile))
        )
        try:
            given, threshold = xr.align(given, self.threshold, join="exact")
        except ValueError as error:
            raise InputError(f"level is not on the sites of the fit: {error}") from None
        excess = self._sign * (given - threshold)
        sites, fitted = (
            self._dataset["checksum"].dims,
            self.status.isin((status.OK, status.PENALISED)),
        )
        fitted = fitted.any(set(fitted.dims) - set(sites))  # In any replicate.
        low = (excess < -1e-6 * abs(threshold)) & fitted
        if (low | ~fitted).all(sites).any() and low.any():
            raise InputError(
                f"The level is below the threshold, which is {float(threshold.min()):.6g} or more, "
                "and the model says nothing there. Raise it, or fit with a lower quantile."
            )
        if low.any():
            finding = (
                f"The level is below the threshold in {int(low.sum()):,} cases, which are NaN."
            )
            advice = "Raise it, or fit with a lower quantile=."
            announce([Doubt("level_below_threshold", finding, advice, low)])
        return excess.clip(min=0).where(~low)

    def _level_of(self, quantile: xr.DataArray) -> xr.DataArray:
        known = self._dataset[LEVEL_QUANTILE].values
        if not ((quantile >= known[0]) & (quantile <= 1)).all():
            raise InputError(f"quantile is below the threshold. It runs from {known[0]:g} to 1.")
        position = quantile.copy(data=np.interp(quantile, known, np.arange(len(known))).round(9))
        levels = self._dataset["levels"].drop_vars(LEVEL_QUANTILE)
        low, high = (
            levels.isel({LEVEL_QUANTILE: f(position).astype(int)}) for f in (np.floor, np.ceil)
        )
        return low + position % 1 * (high - low)

    def _in_data_units(self, excess: xr.DataArray, name: str) -> xr.DataArray:
        units = {"units": self._settings["units"]} if self._settings["units"] else {}
        return _described(self._sign * excess + self.threshold, name, name).assign_attrs(units)

    def _simulated(
        self,
        function: Any,
        outputs: Any,
        more: dict[str, Any],
        n: int,
        seed: Any,
        at: dict[str, Any],
    ) -> dict[str, xr.DataArray]:
        """Apply a function of `seasons` to the parameters of every day of a season."""
        check_integer("n", n, 1)
        if clash := sorted(set(at) & set(WITHIN_SEASON)):
            raise InputError(f"A season runs through all its days, so leave out {clash[0]}.")
        season = self._table.drop_duplicates("day").sort_values("day")
        through = {k: xr.DataArray(season[k].to_numpy(), dims="day") for k in WITHIN_SEASON}
        natural = (self if self._posterior is None else self.draws).at(
            at | {k: through[k] for k in self._daily_covariates}
        )
        if self._posterior is None:
            natural = natural.expand_dims("_sample")
        else:
            natural = natural.drop_vars(DRAWS).stack(_sample=DRAWS, create_index=False)
        observed = self._observes(season["month"].to_numpy())
        natural = natural.assign(scale=natural["scale"].where(observed))
        arrays = (
            {str(k): v for k, v in natural.items()}
            | more
            | {"number": site_numbers(self._dataset["checksum"])}
        )
        core = {"_sample": natural.sizes["_sample"], "day": len(season)}
        inputs = dict(zip(arrays, xr.broadcast(*arrays.values(), exclude=list(core)), strict=True))
        sites = inputs["number"].dims
        for name in natural:
            sizes = dict(inputs["number"].sizes) | core
            inputs[str(name)] = xr.DataArray(
                inputs[str(name)].variable.set_dims(sizes), inputs[str(name)].coords
            )
        options = {"n": n, "markov": self._given._markov, "seed": check_seed(seed)}
        return map_sites(functools.partial(function, **options), inputs, sites, outputs, {})

    def _observes(self, month: np.ndarray) -> xr.DataArray:
        """Along the sites and ``day``: whether a site observes the month of each day."""
        bits = self._dataset.variables.get("site_months", xr.Variable((), 0))
        # No bit is set at a site that observes the whole season.
        flags = month_flags(bits.values) | (bits.values == 0)[..., None]
        return xr.DataArray(flags[..., month.astype(int) - 1], dims=(*bits.dims, "day"))

    def _summary(self) -> tuple[str, pd.DataFrame | None, list[str]]:
        settings, sizes = (
            self._settings,
            ", ".join(f"{k}: {n}" for k, n in self.status.sizes.items()),
        )
        title = (
            f"Heat-wave fit ({settings['method']}, {settings['model']['weights']} weights) to "
            f"{len(set(self._blocks.start))} seasons{f' at ({sizes})' if sizes else ''}"
        )
        if self.status.chunks is not None:
            return title, None, ["Lazy: call .compute() to see the estimates."]
        notes = [f"Status: {tally(self.status)}"]
        if self.status.ndim:
            return title, self._spread(), notes
        columns = {"estimate": self.params, "stderr": self.stderr}
        if self._posterior is not None:
            columns |= {"r_hat": self.r_hat, "ess": self.ess}
            notes.append(
                f"Posterior medians and deviations. Mean deviance {float(self.deviance):.1f}"
            )
        return title, self._parameters.tabulate(columns), notes


def _described(values: xr.DataArray, name: str, long_name: str) -> xr.DataArray:
    return values.drop_attrs(deep=False).rename(name).assign_attrs(long_name=long_name)
