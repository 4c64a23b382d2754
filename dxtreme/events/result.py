"""The public fit of events."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import xarray as xr

from dxtreme.data.space.sites import Sites
from dxtreme.events.estimate import EventEstimate
from dxtreme.events.fields import fields_at
from dxtreme.events.source import SHORTEST_PERIOD, EventSource
from dxtreme.inference.results import Fit, asked_of, result_of
from dxtreme.io.paths import PathLike, StorageOptions
from dxtreme.io.store import Store
from dxtreme.margins.interpolation.moving import moved_to
from dxtreme.margins.results import PointProcessFit
from dxtreme.parallel.scheduler import in_memory_if_small, persist
from dxtreme.storms.margins import READINGS
from dxtreme.storms.result import Storms, storms_of
from dxtreme.storms.source import StormSettings


class EventFit(Fit[EventEstimate]):
    """A model of single events, as `dxtreme.fit_events` returns it.

    It holds the margins, and the observed fields that lend their footprints. Its `params` describe
    the events that pass a site's level of three a year. ``extent`` is the share of the other sites
    in reach that such an event hits too. ``continuation`` is the share of a site's events that
    follow one in the window before. ``dispersion`` is the variance of a site's yearly number of
    events over its mean, which is 1 without clusters. `loglik` is that of the margins.
    """

    @property
    def margins(self) -> PointProcessFit:
        """Each site's own distribution, fitted to its peaks in the windows."""
        return result_of(self._estimate.margins)

    @property
    def max_distance(self) -> float:
        """How far an event reaches from its anchor. It is infinite if that is the whole map."""
        return self._estimate.spec.reach

    def storms(
        self,
        years: int,
        *,
        period: float = 1,
        seed: int = 0,
        store: PathLike | None = None,
        overwrite: bool = False,
        storage_options: StorageOptions = None,
        at: Mapping[str, Any] | None = None,
        **values: Any,
    ) -> Storms:
        """Simulate an event set: every event that exceeds the `period`-year level somewhere.

        The first call fits the regressions between the sites. The storms themselves are lazy.

        Parameters
        ----------
        years : int
            How many years to simulate, all in one climate.
        period : float
            The mean time between two events over the threshold at one site, in years. It may be as
            short as a third.
        seed, store, overwrite, storage_options
            As in `MaxStableFit.storms`.
        at, **values
            A number for each covariate of the margins.

        Returns
        -------
        Storms

        Examples
        --------
        >>> storms = dx.fit_events(daily).storms(2000, period=0.5)
        >>> round(storms.to_matrix().nnz / 2000 / storms.sites.sizes["centroid"], 1)
        2.0
        """
        covariates = asked_of(self, at, values)
        settings = StormSettings.checked(years, period, seed, covariates, SHORTEST_PERIOD)
        target = None if store is None else Store(store, storage_options)
        return storms_of(EventSource(self._estimate, settings), target, overwrite)

    def at_sites(
        self, sites: xr.DataArray | xr.Dataset, *, using: str | Sequence[str] | None = None
    ) -> Self:
        """Move the model to other sites, such as a grid between its gauges.

        The margins are kriged. The field of each observed window is simulated at the new sites,
        given its values at the nearest gauges.

        Parameters
        ----------
        sites, using
            As in `GevFit.at_sites`.

        Returns
        -------
        EventFit
            A model whose storms are at the new sites. It has no bootstrap.

        Examples
        --------
        >>> grid = xr.Dataset(coords={"y": [0.5, 1.0, 1.5], "x": [0.5, 1.5]})
        >>> dx.fit_events(daily).at_sites(grid).storms(10).maxima.shape
        (10, 3, 2)
        """
        estimate = self._estimate
        margins = moved_to(estimate.margins, sites, using)
        has_model = margins.modelled_sites().compute()
        places = Sites.of(has_model)
        metric = places.metric if places.metric == estimate.spec.metric else "planar"
        places = Sites.of(has_model, metric)
        gauges = Sites.of(estimate.fields, metric)
        lazy = fields_at(estimate.fields, gauges, has_model, places, estimate.windows)
        fields = in_memory_if_small(persist("Fields", lazy)[0])
        reach = estimate.spec.reach * _size_of(gauges) / _size_of(estimate.sites)
        spec = replace(estimate.spec, metric=metric, reach=reach)
        variables = estimate.variables.drop_vars(READINGS, errors="ignore")
        changes = {"first_step": margins, "fields": fields, "settings": spec.as_settings()}
        return type(self)(estimate.moved(variables=variables, **changes))


def _size_of(sites: Sites) -> float:
    """A length that converts distances between two kinds of coordinates of the same sites."""
    return float(np.sqrt(np.nanvar(sites.points, axis=0).sum()))
