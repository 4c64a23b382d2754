"""The arguments of a pairwise method, checked before anything is read."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.checksum import site_checksums
from dxtreme.data.entry import as_maxima
from dxtreme.data.maxima import whole_in_time
from dxtreme.data.space.areas import cell_areas
from dxtreme.data.space.sites import Sites
from dxtreme.data.time.blocks import Blocks, resolve_minima
from dxtreme.errors import InputError
from dxtreme.inference.results import Fit, estimate_of
from dxtreme.margins.estimate import MarginEstimate
from dxtreme.parallel.plan import check_feasible
from dxtreme.parallel.tiles import check_distance

#: As users give them: a word, or a marginal fit.
Margins = str | Fit[MarginEstimate]


@dataclass(frozen=True)
class PairwiseData:
    """The checked arguments of a pairwise method. Making one computes nothing."""

    #: Along (*sites, time).
    maxima: xr.DataArray
    sites: Sites
    blocks: Blocks
    margins: str | MarginEstimate
    by: str | None
    minima: bool
    #: Those of `where`, `weights` and `regions` that were given as arrays.
    extras: dict[str, xr.DataArray]

    @classmethod
    def check(
        cls,
        maxima: xr.DataArray,
        margins: Margins | MarginEstimate,
        by: str | None,
        minima: bool | None,
        metric: str | None,
        **extras: Any,
    ) -> Self:
        """Refuse what cannot work."""
        maxima = as_maxima(maxima)
        margins = estimate_of(margins) if isinstance(margins, Fit) else margins
        time = time_dim(maxima)
        sites = Sites.of(maxima, metric)
        arranged = sites.arrange(maxima, time)
        minima = _check_margins(margins, maxima, minima)
        blocks = Blocks.of(arranged, any_spacing=margins == "frechet")
        by = blocks.grouping(by)
        if isinstance(extras.get("weights"), str):
            if extras["weights"] != "area":
                raise InputError("weights must be None, 'area' or a DataArray over the sites.")
            areas = cell_areas(arranged, sites).reshape(sites.shape)
            extras["weights"] = xr.DataArray(areas, dims=sites.dims)
        aligned = {
            name: align(name, value, arranged, arranged.dims if name == "where" else sites.dims)
            for name, value in extras.items()
            if value is not None
        }
        if "where" in aligned and aligned["where"].dtype != bool:
            raise InputError("where must be true or false. Use a comparison, such as mask > 0.")
        if "where" in aligned and aligned["where"].chunks is None and not aligned["where"].any():
            raise InputError("where is false everywhere, so the mask leaves nothing to use.")
        return cls(arranged, sites, blocks, margins, by, minima, aligned)

    @property
    def time(self) -> str:
        """The name of the time dimension."""
        return str(self.maxima.dims[-1])

    def check_reach(self, max_distance: float | None) -> None:
        """Refuse a distance that gives no pair, or far too many."""
        check_distance("max_distance", max_distance)
        check_feasible(self.sites, self.region_numbers()[0], max_distance)

    def per_site(self, name: str) -> np.ndarray:
        """One of the extras, flattened like the sites."""
        return self.sites.flatten(self.extras[name])

    def masked(self, values: xr.DataArray) -> xr.DataArray:
        """The values, with NaN where the fit's argument `where` is false."""
        if "where" not in self.extras:
            return values
        return whole_in_time(values.where(self.extras["where"]), self.time)

    def margin_data(self) -> xr.DataArray:
        """The values that margins describe. A mask does not reach a fit that users made."""
        maxima = whole_in_time(self.maxima, self.time)
        return maxima if isinstance(self.margins, MarginEstimate) else self.masked(maxima)

    def matches(self, checksum: xr.DataArray, blocks: Blocks) -> bool:
        """Whether these are the values, sites and blocks that a stored fit describes."""
        own = site_checksums(self.masked(whole_in_time(self.maxima, self.time)), self.time)
        placed = all(
            own[name].variable.equals(checksum[name].variable)
            for name in self.sites.names
            if name in checksum.coords
        )
        same_blocks = np.array_equal(blocks.start, self.blocks.start)
        return placed and same_blocks and own.variable.equals(checksum.variable)

    def region_numbers(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Each site's region, -1 for none, and the labels of the regions if any were given."""
        if "regions" not in self.extras:
            return np.zeros(len(self.sites), int), None
        return label_numbers(self.per_site("regions"))


def label_numbers(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The position of each label among the sorted distinct ones, -1 for none; and those."""
    values = pd.Series(labels)
    numbers, distinct = pd.factorize(values.where(values != ""), sort=True)
    return numbers, np.array(distinct.tolist())


def _check_margins(
    margins: str | MarginEstimate, maxima: xr.DataArray, minima: bool | None
) -> bool:
    """Check `margins` against `minima`, and return whether the lower tail is modelled."""
    if isinstance(margins, MarginEstimate):
        fitted = margins.spec.minima
        if minima not in (None, fitted):
            raise InputError(f"minima={minima}, but the margins were fitted with minima={fitted}.")
        return fitted or resolve_minima(maxima, minima)
    if not isinstance(margins, str) or margins not in ("gev", "ranks", "frechet"):
        raise InputError("margins must be 'gev', 'ranks', 'frechet' or a marginal fit.")
    if margins == "frechet" and minima:
        raise InputError("Values on the Frechet scale are maxima already. Leave out minima.")
    return resolve_minima(maxima, minima)


def align(name: str, value: Any, maxima: xr.DataArray, dims: tuple[Any, ...]) -> xr.DataArray:
    """An array over some of `dims`, in the order of the maxima and without coordinates."""
    if not isinstance(value, xr.DataArray) or not set(value.dims) <= set(dims):
        raise InputError(f"{name} must be a DataArray along some of {dims}.")
    for dim in value.dims:
        try:
            if dim in value.indexes and dim in maxima.indexes:
                value = value.sel({dim: maxima[dim].variable})
            elif value.sizes[dim] != maxima.sizes[dim]:
                raise KeyError(dim)
        except KeyError:
            raise InputError(
                f"{name} does not cover the maxima along '{dim}'. Give it the same coordinates."
            ) from None
    return xr.DataArray(value.variable)
