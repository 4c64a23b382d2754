"""The public event set, which every source of storms returns."""

import functools
from collections.abc import Iterable
from typing import Self

import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from dxtreme.data.time.running import Length
from dxtreme.defaults import CONFIDENCE
from dxtreme.doubts import Doubt
from dxtreme.inference.family import Description
from dxtreme.inference.resampling.result import Bootstrap
from dxtreme.inference.results import Result
from dxtreme.io.paths import PathLike
from dxtreme.io.store import Groups, Store
from dxtreme.storms import backtest, event_set, loss_models, losses, tables
from dxtreme.storms.event_set import EventSet
from dxtreme.storms.portfolio import Amount, Damage, Terms
from dxtreme.storms.source import StormSource
from dxtreme.storms.stored import STORMS, StoredSource, draw_into, event_groups


class Storms(Result):
    """The storms of many simulated years (an event set).

    `EventFit.storms` returns single events, and `MaxStableFit.storms` storms that stand for years.

    The set is lazy: every method draws the same storms again, unless they were kept with `persist`
    or in a store. A storm has values only at the sites where it exceeds the threshold, which is
    each site's `period`-year level.
    """

    _group = STORMS

    def __init__(self, events: EventSet) -> None:
        self._events = events

    @property
    def years(self) -> int:
        """How many years are simulated. Each storm has the frequency ``1 / years``."""
        return self._events.years

    @property
    def period(self) -> float:
        """The return period of the threshold at every site."""
        return self._events.period

    @property
    def doubts(self) -> list[Doubt]:
        """The doubts of the fit, and any about its storms, such as that they are too large."""
        return list(self._events.doubts)

    @property
    def catalogue(self) -> xr.Dataset:
        """One row for each storm, in the order of the years, which count from 0.

        Each row has the storm's ``year``. It has the position, the value (``peak``) and the
        ``return_period`` of the site where the storm is rarest. ``area`` and ``n_sites`` say how
        much of the domain exceeds the threshold. Storms from `dxtreme.fit_events` also have the
        ``date`` and the ``duration`` of the observed event that they follow. They fall on that day
        and month of their own year.

        ``storm`` counts the storms from 0, and ``event_id`` counts them from 1. Footprints, losses
        and `to_table` have both numbers too, so either one joins them. A catalogue of over a
        million storms or so stays on the workers, and is Dask-backed.
        """
        return tables.catalogue_of(self._events.margins, self._peaks)

    @property
    def maxima(self) -> xr.DataArray:
        """Each year's maximum at every site, Dask-backed. It is NaN under the threshold."""
        return event_set.yearly_maxima(self._events)

    @property
    def sites(self) -> xr.Dataset:
        """The positions of the sites that have a model, in the order of `to_matrix`."""
        margins = self._events.margins
        columns = margins.site_columns()
        return xr.Dataset(
            {name: ("centroid", values[margins.numbers]) for name, values in columns.items()}
        )

    def persist(self) -> Self:
        """Draw the storms now, and keep them in the memory of the workers.

        Examples
        --------
        >>> storms = dx.fit_maxstable(maxima, dx.BrownResnick()).storms(100).persist()
        >>> storms.maxima.shape
        (100, 6, 6)
        """
        return type(self)(self._events.persisted())

    def footprint(self, i: int) -> xr.DataArray:
        """The map of one storm on the scale of the data. It is NaN under the threshold.

        Parameters
        ----------
        i : int
            The number ``storm`` in the `catalogue`, which counts from 0.

        Returns
        -------
        xarray.DataArray

        Examples
        --------
        >>> storms = dx.fit_maxstable(maxima, dx.BrownResnick()).storms(100)
        >>> int(storms.footprint(3).count()) == int(storms.catalogue.n_sites[3])
        True
        """
        return tables.footprint_of(self._events, self._peaks, i)

    def area_share(
        self, period: float, *, weights: str | xr.DataArray | None = "area"
    ) -> xr.DataArray:
        """For each year, the share of the sites whose maximum is over their `period`-year level.

        Parameters
        ----------
        period : float
            The return period in years. It may not be shorter than that of the threshold.
        weights : "area", None or xarray.DataArray
            The weight of each site. With "area", a station stands for the part of the network's
            convex hull that is nearest to it. None gives all sites the same weight. A map, such as
            one of population, is joined to the sites like the exposure in `loss`.

        Returns
        -------
        xarray.DataArray
            The share along ``year``.

        Examples
        --------
        >>> storms = dx.fit_maxstable(maxima, dx.BrownResnick()).storms(5000)
        >>> round(float(storms.area_share(10).mean()), 2)
        0.1
        """
        return event_set.area_shares(self._events, period, weights)

    def loss(
        self,
        exposure: Amount,
        damage: Damage,
        *,
        deductible: Amount | None = None,
        limit: Amount | None = None,
        by: str | xr.DataArray | None = None,
    ) -> xr.DataArray:
        """The loss of each storm: the sum over sites of exposure times damage.

        Parameters
        ----------
        exposure : float or xarray.DataArray
            The value at risk: one number for every site, the value in each cell of any grid, or
            values at points. It is joined to the sites by position, and its total is kept. Value
            that meets no site with a model raises a doubt.
        damage : callable, xarray.DataArray or mapping
            A function from an array of values, in the units of the data, to the fractions of the
            exposure that are lost. If it takes a second argument, it gets the position of each
            value's site in `sites`. A DataArray lists the fractions along ``intensity``, and may
            differ from site to site. For several variables, give a mapping from their names to
            such curves, whose fractions are added up to at most 1. Damage under the threshold is
            not counted, and raises a doubt.
        deductible, limit : float or xarray.DataArray, optional
            The part of a risk's damage in one storm that is not paid, and the most that is. A risk
            is one point of the exposure, or for a number or a grid, one site.
        by : str or xarray.DataArray, optional
            The labels of regions, along the exposure or the sites, or the name of such a
            coordinate. The result gets a dimension of that name. What has no label is left out.

        Returns
        -------
        xarray.DataArray
            The loss along ``storm``, with the coordinate ``year``.

        Examples
        --------
        >>> storms = dx.fit_events(daily).storms(100)
        >>> storms.loss(1e6, lambda x: np.clip((x - 50) / 50, 0, 1), deductible=1e4, by="y").dims
        ('storm', 'y')
        """
        return losses.storm_losses(self._events, Terms(exposure, damage, deductible, limit, by))

    def year_losses(
        self,
        exposure: Amount,
        damage: Damage,
        *,
        deductible: Amount | None = None,
        limit: Amount | None = None,
        by: str | xr.DataArray | None = None,
    ) -> xr.Dataset:
        """The losses of every simulated year, also of those without any.

        Parameters
        ----------
        exposure, damage, deductible, limit, by
            As in `loss`.

        Returns
        -------
        xarray.Dataset
            The loss of the ``largest_event`` and the ``yearly_total``, along ``year``.

        Examples
        --------
        >>> storms = dx.fit_events(daily).storms(100)
        >>> years = storms.year_losses(1e6, lambda x: np.clip((x - 50) / 50, 0, 1))
        >>> bool((years.largest_event <= years.yearly_total).all()), years.sizes["year"]
        (True, 100)
        """
        return losses.year_losses(self._events, Terms(exposure, damage, deductible, limit, by))

    def loss_curves(
        self,
        exposure: Amount,
        damage: Damage,
        periods: ArrayLike | None = None,
        *,
        deductible: Amount | None = None,
        limit: Amount | None = None,
        by: str | xr.DataArray | None = None,
        bootstrap: Bootstrap | None = None,
        confidence: float = CONFIDENCE,
    ) -> xr.Dataset:
        """The losses that are exceeded with probability ``1 / period`` in a year.

        Parameters
        ----------
        exposure, damage, deductible, limit, by
            As in `loss`.
        periods : list of float, optional
            The return periods in years. By default, they run from 2 to a fifth of the simulated
            years, and to at most 1,000.
        bootstrap : Bootstrap, optional
            A bootstrap of the same fit, to get limits. Each replicate draws an event set of its
            own, so the time grows with their number. The limits include the errors of both the fit
            and the simulation.
        confidence : float
            The confidence level of the limits, between 0 and 1.

        Returns
        -------
        xarray.Dataset
            The loss of a year's ``largest_event`` and the ``yearly_total``, along ``period`` and
            ``dependence``. The dependence is "fitted" for the model, "none" for independent sites,
            and "total" for storms that are equally rare everywhere. ``largest_event_tail_mean`` and
            ``yearly_total_tail_mean`` are the means of the years beyond those losses, and
            ``average_annual_loss`` is the mean of all yearly totals. With a bootstrap, the fitted
            values have limits along ``bound``, in variables such as ``yearly_total_limits``.

        Examples
        --------
        >>> storms = dx.fit_events(daily).storms(2000)
        >>> curves = storms.loss_curves(1.0, lambda x: np.clip((x - 50) / 200, 0, 1), [200])
        >>> largest = curves.largest_event.sel(period=200, dependence=["none", "fitted", "total"])
        >>> bool((largest.diff("dependence") > 0).all())
        True
        """
        terms = Terms(exposure, damage, deductible, limit, by)
        return losses.loss_curves(self._events, terms, periods, bootstrap, confidence)

    def check_events(
        self,
        daily: xr.DataArray | xr.Dataset,
        *,
        window: Length | None = None,
        months: Iterable[int] | None = None,
        start_month: int | None = None,
        confidence: float = CONFIDENCE,
    ) -> xr.Dataset:
        """Set the storms against the events of a record, and raise a doubt if they are unlike.

        Both sides get the same levels and gaps, at up to 400 of the sites. The levels of 1 and 5
        years come from the record's annual maxima. For the losses, all sites are worth the same,
        and damage grows from nothing at the 2-year level to all at three standard deviations of
        the maxima above it. No level lies under the threshold of the storms.

        Parameters
        ----------
        daily : xarray.DataArray or xarray.Dataset
            The series at the sites of the storms. Years that were not fitted are the harder test.
        window, months, start_month
            How the record is cut into events and years, as in `dxtreme.fit_events`. By default
            they are those of that fit, and for other storms three days and calendar years.
        confidence : float
            That of the observed values' sampling band, which comes from resampling the years.

        Returns
        -------
        xarray.Dataset
            Along ``source``, which is "observed" or "simulated", and ``level``: the ``events`` a
            year, the mean ``share`` of the sites that one hits, and the chance ``chi_near`` and
            ``chi_far`` that it hits a near or a far site too. ``largest_event``, ``yearly_total``
            and ``average_annual_loss`` are in per cent of the value. Each has its band in
            ``<name>_limits``. ``<name>_rank`` is the share of simulated records that lie below the
            observed one.

        Examples
        --------
        >>> check = dx.fit_events(daily).storms(1000).check_events(daily)
        >>> check["events"].dims
        ('source', 'level')
        """
        return backtest.check_events(self._events, daily, window, months, start_month, confidence)

    def to_climada(
        self,
        path: PathLike,
        *,
        hazard_type: str,
        variable: str | None = None,
        baseline: float | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write the HDF5 file that CLIMADA opens with ``Hazard.from_hdf5``.

        Parameters
        ----------
        path : str or path
            A local file.
        hazard_type : str
            CLIMADA's name of the peril, such as "WS". Its impact functions must have the same.
        variable : str, optional
            Which of several variables to write. The events have the same numbers in each file.
        baseline : float, optional
            Write how far each value lies beyond this harmless one. CLIMADA gives a site that a
            storm misses the intensity 0, so minima and negative values need it.
        overwrite : bool
            Whether to replace an existing file, once the new one is whole.

        Examples
        --------
        >>> storms = dx.fit_events(daily.rename(x="lon", y="lat")).storms(100)
        >>> storms.to_climada(folder / "rain.h5", hazard_type="RF")
        """
        loss_models.write_climada(self._events, path, hazard_type, variable, baseline, overwrite)

    def to_oasis(
        self,
        folder: PathLike,
        *,
        bins: int | ArrayLike,
        variable: str | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write the footprints, events and occurrences of an Oasis model as CSV files.

        The folder also gets the edges of the bins, the place of each area and the number of years.

        Parameters
        ----------
        folder : str or path
            A local folder, which is made if it does not exist.
        bins : int or list of float
            The rising edges of the intensity bins, or a number of equal bins. A value that is
            milder than all is left out, and one that is more extreme goes into the nearest.
        variable, overwrite
            As in `to_climada`.

        Examples
        --------
        >>> storms = dx.fit_events(daily.rename(x="lon", y="lat")).storms(100)
        >>> storms.to_oasis(folder / "oasis", bins=50)
        >>> (folder / "oasis" / "footprint.csv").read_text().splitlines()[0]
        'event_id,areaperil_id,intensity_bin_id,probability'
        """
        loss_models.write_oasis(self._events, folder, bins, variable, overwrite)

    def to_matrix(self) -> sparse.csr_matrix:
        """The values as a sparse matrix of storms by `sites`, like the intensity of CLIMADA.

        Examples
        --------
        >>> storms = dx.fit_maxstable(maxima, dx.BrownResnick()).storms(100)
        >>> storms.to_matrix().shape == (storms.catalogue.sizes["storm"], 36)
        True
        """
        return tables.sparse_matrix(self._events)

    def to_table(self) -> xr.Dataset:
        """One row for each storm and site over the threshold, as `dxtreme export` writes it.

        Its ``storm`` and ``event_id`` are those of the `catalogue`.

        Examples
        --------
        >>> list(dx.fit_maxstable(maxima, dx.BrownResnick()).storms(100).to_table())
        ['event_id', 'event_year', 'frequency', 'centroid', 'x', 'y', 'intensity', 'storm']
        """
        return tables.whole_table(self._events)

    @functools.cached_property
    def _peaks(self) -> xr.Dataset:
        return tables.peaks_of(self._events)

    def _known_doubts(self) -> list[Doubt]:
        return self._events.doubts_if_checked

    def _own_groups(self) -> Groups:
        return event_groups(self._events)

    def _describe(self) -> Description:
        source = self._events.source
        title = (
            f"Simulated {source.name} storms: {self.years:,} years at "
            f"{len(source.margins.numbers):,} sites, over the {self.period:g}-year level, seed "
            f"{source.settings.seed}"
        )
        notes = ["See .catalogue, .area_share() and .loss_curves()."]
        if source.stands_for_years:
            notes.insert(0, "They stand for years, and not for single events.")
        return Description(title, None, notes)


def storms_of(source: StormSource, store: Store | None = None, overwrite: bool = False) -> Storms:
    """The event set of a source. It is lazy, unless it is drawn into a store, which can resume."""
    if store is None:
        return Storms(EventSet.of(source))
    return Storms(draw_into(source, store, overwrite))


def read_storms(store: Store) -> Storms:
    """The event set of a store, whose parts stay there until they are needed."""
    return storms_of(StoredSource(store))
