"""What a store holds, opened for the report."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.space.site_lookup import describe
from dxtreme.data.space.sites import Sites
from dxtreme.errors import InputError
from dxtreme.io.store import Store
from dxtreme.loading import GROUPS, load_group, stored_maxima
from dxtreme.margins.ranks import MIN_N

#: What the report computes from the maxima, it computes at so many central sites.
MAX_SITES = 2500


@dataclass(frozen=True)
class Contents:
    """The finished parts of one result. A part that it lacks is None."""

    store: Store
    maxima: xr.DataArray | None
    margins: Any
    maxstability: Any
    dependence: Any
    conditional: Any
    heatwaves: Any
    bootstrap: Any

    @classmethod
    def of(cls, store: Store) -> "Contents":
        """Reads the estimates, and leaves the maxima lazy."""
        maxima = stored_maxima(store)
        parts = {g: load_group(store, g, maxima, True) if store.has(g) else None for g in GROUPS}
        return cls(store, maxima, **parts)

    @property
    def fits(self) -> list[Any]:
        """In the order in which they rest on each other."""
        return list(filter(None, (self.margins, self.dependence, self.conditional, self.heatwaves)))

    def table(self, group: str) -> xr.Dataset | None:
        """One of the further groups that a study wrote."""
        return self.store.read(group) if self.store.has(group) else None

    def bootstrap_of(self, fit: Any) -> Any:
        """The replicates, if they are of this fit."""
        return (
            self.bootstrap if self.bootstrap and self.bootstrap.fit._group == fit._group else None
        )

    @functools.cached_property
    def excerpt(self) -> xr.DataArray | None:
        """The maxima at the central sites that have enough of them."""
        if self.maxima is None or self.dependence is None:
            return None
        sites, time = self.dependence._sites, time_dim(self.maxima)
        arranged = sites.arrange(self.maxima, time)
        usable = (arranged.count(time) >= MIN_N) & (arranged.max(time) > arranged.min(time))
        position = np.unravel_index(_central(sites, usable.values.ravel())[:MAX_SITES], sites.shape)
        index = {dim: xr.Variable("site", k) for dim, k in zip(sites.dims, position, strict=True)}
        return arranged.isel(index).compute()


def has_positions(values: xr.DataArray) -> bool:
    """Whether an array over the sites can be drawn as a map."""
    try:
        sites = Sites.of(values)
    except InputError:
        return False
    return 1 < len(sites) == values.size and bool(np.isfinite(sites.points).all(axis=1).any())


def central_site(usable: xr.DataArray) -> dict[str, Any] | None:
    """A selector of the usable site nearest to the middle; None for a single series."""
    usable = usable.compute()
    if usable.size == 1:
        return None
    if not has_positions(usable):
        position = np.unravel_index(usable.values.argmax(), usable.shape)
        return {
            str(d): usable[d].values[k].item() for d, k in zip(usable.dims, position, strict=True)
        }
    sites = Sites.of(usable)
    return describe(usable, sites, int(_central(sites, sites.flatten(usable))[0]))


def _central(sites: Sites, usable: np.ndarray) -> np.ndarray:
    """The numbers of the usable sites, from the middle outward."""
    numbers = np.flatnonzero(usable & np.isfinite(sites.points).all(axis=1))
    if not len(numbers):
        raise InputError("No site has an estimate.")
    points = sites.points[numbers]
    centre = points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()]
    return numbers[np.linalg.norm(points - centre, axis=1).argsort(kind="stable")]


def typical(fit: Any, *leave_out: str) -> dict[str, float]:
    """Values for a fit's covariates: the last year, and the median of any other."""
    table, names = fit._table, (name for name in fit._covariates if name not in leave_out)
    return {
        k: float(table[k].max() if k == "year" else np.sort(table[k])[len(table) // 2])
        for k in names
        if k in table
    }


def in_words(at: dict[str, Any]) -> str:
    """Covariates or a selector, to end a sentence with."""
    each = (f"{k} {v:.5g}" if isinstance(v, float) else f"{k} {v}" for k, v in at.items())
    return f" ({', '.join(each)})" if at else ""


def last_case(values: Any, keep: Any) -> Any:
    """The last entry along every dimension but those to keep, such as the longest period."""
    return values.isel({dim: -1 for dim in values.dims if dim not in keep})
