"""From maxima at sites to the unit Frechet field that pairwise methods work on."""

import functools
from dataclasses import dataclass
from typing import Any, Protocol, Self

import dask
import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.cluster.neighbours import check_distance
from dxtreme.cluster.parts import Parts
from dxtreme.cluster.plan import Plan, check_feasible
from dxtreme.cluster.scheduler import persist
from dxtreme.cluster.tiles import tile_series
from dxtreme.data.areas import cell_areas
from dxtreme.data.axes import check_data, time_dim
from dxtreme.data.blocks import Blocks, group_members, resolve_minima
from dxtreme.data.checksum import site_checksums
from dxtreme.data.maxima import whole_in_time
from dxtreme.data.sites import Sites
from dxtreme.errors import InputError, warn
from dxtreme.margins.gev import fit_gev
from dxtreme.margins.gev_result import GevFit, warn_outside
from dxtreme.margins.ranks import MIN_N, RankEstimator
from dxtreme.maxstable.tile import PairTile

Margins = str | GevFit


class Standardiser(Protocol):
    """Estimates margins from a resample, and applies them."""

    def standardise(self, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """log z along (site, time), with each time counted `weight` times."""


@dataclass(frozen=True)
class Request:
    """The checked arguments of a pairwise method. Making one computes nothing."""

    #: Along (*sites, time).
    maxima: xr.DataArray
    sites: Sites
    blocks: Blocks
    margins: Margins
    by: str | None
    minima: bool
    #: Those of `where`, `weights` and `regions` that were given as arrays.
    extras: dict[str, xr.DataArray]

    @classmethod
    def check(
        cls,
        maxima: xr.DataArray,
        margins: Margins,
        by: str | None,
        minima: bool | None,
        metric: str | None,
        **extras: Any,
    ) -> Self:
        """Refuse what cannot work."""
        check_data(maxima, "maxima")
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
            name: _align(name, value, arranged, arranged.dims if name == "where" else sites.dims)
            for name, value in extras.items()
            if value is not None
        }
        if "where" in aligned and aligned["where"].dtype != bool:
            raise InputError("where must be true or false. Use a comparison, such as mask > 0.")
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
        sizes = dict(zip(self.sites.dims, self.sites.shape, strict=True))
        return self.extras[name].variable.set_dims(sizes).values.ravel()

    def masked(self, values: xr.DataArray) -> xr.DataArray:
        """NaN where `where` is false."""
        if "where" not in self.extras:
            return values
        return whole_in_time(values.where(self.extras["where"]), self.time)

    def margin_data(self) -> xr.DataArray:
        """The values that margins describe. A mask does not reach a fit that users made."""
        maxima = whole_in_time(self.maxima, self.time)
        return maxima if isinstance(self.margins, GevFit) else self.masked(maxima)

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
        values = pd.Series(self.per_site("regions"))
        numbers, labels = pd.factorize(values.where(values != ""), sort=True)
        return numbers, np.array(labels.tolist())


@dataclass(frozen=True)
class Field:
    """Maxima and their standardised values, held in memory or on the workers."""

    request: Request
    #: The values from which the margins were estimated.
    maxima: xr.DataArray
    log_z: xr.DataArray
    margins: GevFit | None
    #: Of the standardised values' source, per site.
    checksum: xr.DataArray
    #: Which sites have any standardised value.
    usable: np.ndarray
    n_outside: int

    @classmethod
    def of(cls, request: Request, fitted: GevFit | None = None) -> Self:
        """Read the maxima, once, and standardise them. `fitted` spares fitting "gev" again."""
        maxima, margins = _with_margins(request, fitted)
        time, outside = request.time, xr.DataArray(0)
        if margins is not None:
            log_z, outside = margins._log_frechet(maxima)
        else:
            log_z = _without_fit(request, maxima)
        log_z, used = request.masked(log_z), request.masked(maxima)
        log_z, outside, checksum, usable, observed = persist(
            "Frechet scale",
            log_z,
            outside.sum(),
            site_checksums(used, time),
            log_z.notnull().any(time),
            used.notnull().any(time),
        )
        warn_outside(int(outside))
        if margins is None and (lost := int((observed & ~usable).sum())):
            warn(f"{lost:,} sites are left out: constant, infinite or under {MIN_N} values.")
        flat = usable.values.ravel()
        return cls(request, maxima, log_z, margins, checksum.compute(), flat, int(outside))

    @functools.cached_property
    def site_weight(self) -> np.ndarray | None:
        """Scaled to a mean of 1 over the usable sites."""
        if "weights" not in self.request.extras:
            return None
        weight = np.where(self.usable, self.request.per_site("weights").astype(float), 0)
        if not (np.isfinite(weight).all() and weight.min() >= 0 and weight.any()):
            raise InputError("weights must be finite and not negative at every site with data.")
        return weight / weight[self.usable].mean()

    def plan(self, max_distance: float | None) -> Plan:
        """Cut the usable sites into tiles."""
        region = np.where(self.usable, self.request.region_numbers()[0], -1)
        return Plan.make(self.request.sites, region, len(self.request.blocks), max_distance)

    def warn_if_lopsided(self, plan: Plan) -> None:
        """Warn where a few cells of an unweighted grid hold many of the pairs."""
        if (
            self.site_weight is not None
            or plan.sites.metric != "sphere"
            or len(plan.sites.dims) != 2
        ):
            return
        counts = np.sort(plan.neighbours[plan.neighbours > 0])
        crowded = counts[len(counts) - len(counts) // 10 :].sum() / max(counts.sum(), 1)
        if crowded > 0.4:
            warn(
                f"A tenth of the cells has {crowded:.0%} of the pairs, as happens toward a pole, "
                "and would decide the estimate. Pass weights='area'."
            )

    def tiles(self, plan: Plan, *, with_maxima: bool = False, spread: bool = False) -> Parts:
        """Build the tiles on the workers. A lone one comes here, unless work is to be `spread`."""
        log_z = tile_series(self.log_z.data, plan.tiles)
        raw = tile_series(self.maxima.data, plan.tiles) if with_maxima else [None] * len(log_z)
        limits = {"reach": plan.reach, "coincident": plan.sites.coincident}
        tasks = [
            dask.delayed(PairTile.build, name="tile")(
                values,
                maxima,
                plan.sites.points[tile.sites],
                None if self.site_weight is None else self.site_weight[tile.sites],
                n_own=tile.n_own,
                region=region,
                **limits,
            )
            for tile, region, values, maxima in zip(
                plan.tiles, plan.regions, log_z, raw, strict=True
            )
        ]
        return Parts.build(tasks, here=len(tasks) == 1 and not spread)

    def standardiser(self) -> Standardiser | None:
        """How a replicate refits its margins; None where they are known."""
        if self.margins is None:
            return _ranks(self.request) if self.request.margins == "ranks" else None
        if self.request.margins != "gev" and not self.margins._is_fit_of(self.maxima):
            raise InputError(
                "The bootstrap refits the margins, but those were fitted to other maxima than the "
                "dependence was. Fit both to the same maxima, or use margins='gev'."
            )
        return self.margins._estimator()


def _check_margins(margins: Margins, maxima: xr.DataArray, minima: bool | None) -> bool:
    """Returns whether the lower tail is modelled."""
    if isinstance(margins, GevFit):
        fitted = margins._settings["minima"]
        if minima not in (None, fitted):
            raise InputError(f"minima={minima}, but the margins were fitted with minima={fitted}.")
        return fitted or resolve_minima(maxima, minima)
    if not isinstance(margins, str) or margins not in ("gev", "ranks", "frechet"):
        raise InputError("margins must be 'gev', 'ranks', 'frechet' or the result of fit_gev.")
    if margins == "frechet" and minima:
        raise InputError("Values on the Frechet scale are maxima already. Leave out minima.")
    return resolve_minima(maxima, minima)


def _align(name: str, value: Any, maxima: xr.DataArray, dims: tuple[Any, ...]) -> xr.DataArray:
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


def _with_margins(request: Request, fitted: GevFit | None) -> tuple[xr.DataArray, GevFit | None]:
    maxima = request.margin_data()
    if isinstance(margins := request.margins, GevFit):
        # Together, since a lazy fit of these same maxima would read them again.
        maxima, dataset, own = persist("Maxima", maxima, margins._dataset, margins._maxima)
        held = margins._with(dataset)
        held._maxima = own
        return maxima, held._announced()
    (maxima,) = persist("Maxima", maxima)
    if margins != "gev":
        return maxima, None
    fitted = fitted or fit_gev(maxima, by=request.by, minima=request.minima)
    return maxima, fitted.persist()._announced()


def _ranks(request: Request) -> RankEstimator:
    groups = group_members(request.blocks.month, request.by)
    return RankEstimator(list(groups.values()), -1.0 if request.minima else 1.0)


def _without_fit(request: Request, maxima: xr.DataArray) -> xr.DataArray:
    if request.margins == "frechet":
        if wrong := int(((maxima <= 0) | (maxima == np.inf)).sum()):
            raise InputError(
                f"Unit Frechet values are positive and finite, but {wrong:,} of these are not. "
                "For maxima on their own scale use margins='gev' or 'ranks', or to_frechet."
            )
        return xr.ufuncs.log(maxima.astype(float))
    return xr.apply_ufunc(
        _ranks(request).standardise,
        maxima,
        kwargs={"weight": np.ones(len(request.blocks))},
        input_core_dims=[[request.time]],
        output_core_dims=[[request.time]],
        dask="parallelized",
        output_dtypes=[float],
    )
