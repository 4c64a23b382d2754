"""The data of a pairwise method: its checked arguments, and the maxima on the Frechet scale."""

import functools
from dataclasses import dataclass
from typing import Any, Self

import dask
import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.checksum import site_checksums
from dxtreme.data.entry import as_maxima
from dxtreme.data.maxima import whole_in_time
from dxtreme.data.space.areas import cell_areas
from dxtreme.data.space.positions import with_positions
from dxtreme.data.space.sites import Sites
from dxtreme.data.time.blocks import Blocks, group_members, resolve_minima
from dxtreme.defaults import MIN_N
from dxtreme.doubts import Doubt, announce, carried_by
from dxtreme.errors import InputError
from dxtreme.inference.results import Fit, estimate_of
from dxtreme.margins.checks.statuses import outside_support
from dxtreme.margins.estimate import MarginEstimate, Observations
from dxtreme.margins.fit import fit_gev
from dxtreme.margins.frechet import at_sites_of, is_fit_of, to_log_frechet
from dxtreme.margins.ranks import RankEstimator
from dxtreme.maxstable.fitting.likelihood import PairTile
from dxtreme.maxstable.models import MaxStableModel
from dxtreme.parallel.parts import LocalPartitions, Partitions
from dxtreme.parallel.plan import Plan, check_feasible
from dxtreme.parallel.scheduler import persist, thread_count
from dxtreme.parallel.tiles import check_distance, tile_arrays, tile_terms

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
        aligned = _checked_extras(extras, arranged, sites)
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
        if isinstance(self.margins, MarginEstimate):
            return maxima
        return self.masked(maxima)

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
    """Number the labels in their sorted order, with -1 for NaN and "".

    Returns the number of each, and the distinct labels.
    """
    values = pd.Series(labels)
    numbers, distinct = pd.factorize(values.where(values != ""), sort=True)
    return numbers, np.array(distinct.tolist())


def _checked_extras(
    extras: dict[str, Any], maxima: xr.DataArray, sites: Sites
) -> dict[str, xr.DataArray]:
    """Those of `where`, `weights` and `regions` that were given, aligned with the maxima."""
    given = {name: value for name, value in extras.items() if value is not None}
    if isinstance(given.get("weights"), str):
        if given["weights"] != "area":
            raise InputError("weights must be None, 'area' or a DataArray over the sites.")
        areas = cell_areas(maxima, sites).reshape(sites.shape)
        given["weights"] = xr.DataArray(areas, dims=sites.dims)
    aligned = {}
    for name, value in given.items():
        allowed_dims = maxima.dims if name == "where" else sites.dims
        aligned[name] = align(name, value, maxima, allowed_dims)
    if "where" in aligned:
        where = aligned["where"]
        if where.dtype != bool:
            raise InputError("where must be true or false. Use a comparison, such as mask > 0.")
        if where.chunks is None and not where.any():
            raise InputError("where is false everywhere, so the mask leaves nothing to use.")
    return aligned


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
    value = with_positions(value)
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


@dataclass(frozen=True)
class Field:
    """Maxima and their standardised values, held in memory or on the workers."""

    request: PairwiseData
    #: The values from which the margins were estimated.
    maxima: xr.DataArray
    log_z: xr.DataArray
    margins: MarginEstimate | None
    #: For each site, a checksum of the maxima that the mask `where` leaves.
    checksum: xr.DataArray
    #: Which sites have any standardised value.
    usable: np.ndarray
    n_outside: int
    #: How many sites have values, but too few or too poor to rank.
    n_unranked: int

    @classmethod
    def of(cls, request: PairwiseData, fitted: MarginEstimate | None = None) -> Self:
        """Read the maxima, once, and standardise them. `fitted` spares fitting "gev" again."""
        maxima, margins = _with_margins(request, fitted)
        if margins is None:
            log_z = _without_fit(request, maxima)
            outside = xr.DataArray(0)
        else:
            log_z, outside = to_log_frechet(margins, maxima)
        log_z = request.masked(log_z)
        used = request.masked(maxima)
        log_z, n_outside, checksum, usable, observed = persist(
            "Frechet scale",
            log_z,
            outside.sum(),
            site_checksums(used, request.time),
            log_z.notnull().any(request.time),
            used.notnull().any(request.time),
        )
        return cls(
            request=request,
            maxima=maxima,
            log_z=log_z,
            margins=margins,
            checksum=checksum.compute(),
            usable=usable.values.ravel(),
            n_outside=int(n_outside),
            n_unranked=0 if margins else int((observed & ~usable).sum()),
        )

    @property
    def doubts(self) -> list[Doubt]:
        """The doubts about the maxima and their standardisation, apart from the margins' own."""
        n_maxima = int(self.usable.sum()) * len(self.request.blocks)
        found = [*carried_by(self.request.maxima), *outside_support(self.n_outside, n_maxima)]
        return [*found, *unranked_sites(self.n_unranked)]

    def announced(self) -> Self:
        """Warn of the doubts, for a method that returns no fit to hold them."""
        told = self.margins.doubts if self.margins else []
        announce(doubt for doubt in self.doubts if doubt not in told)
        return self

    @functools.cached_property
    def site_weight(self) -> np.ndarray | None:
        """The weight of each site, scaled to a mean of 1 over the usable ones; None if unset."""
        if "weights" not in self.request.extras:
            return None
        weight = np.where(self.usable, self.request.per_site("weights").astype(float), 0)
        if not (np.isfinite(weight).all() and weight.min() >= 0 and weight.any()):
            raise InputError("weights must be finite and not negative at every site with data.")
        return weight / weight[self.usable].mean()

    def plan(self, max_distance: float | None) -> Plan:
        """Cut the usable sites into tiles."""
        plan = self._plans.get((max_distance, tile_terms()))
        if plan is None:
            region, _ = self.request.region_numbers()
            region = np.where(self.usable, region, -1)
            plan = Plan.make(self.request.sites, region, len(self.request.blocks), max_distance)
            self._plans.clear()
            self._plans[plan.max_distance, tile_terms()] = plan
        return plan

    @functools.cached_property
    def _plans(self) -> dict[Any, Plan]:
        """The last plan, which the bootstrap of a fit asks for again."""
        return {}

    def tiles(
        self,
        plan: Plan,
        *models: MaxStableModel,
        data: Observations | None = None,
        spread: bool = False,
    ) -> Partitions:
        """Build the tiles that these models need, on the workers, with `data` for the margins.

        A single tile is built in this process, unless it is to be `spread` to the workers.
        """
        uses_height = any(model.elevation != 0 for model in models)
        height = plan.sites.elevations(plan.neighbours > 0) if uses_height else None
        arrays = {"log_z": self.log_z, **(data or {})}
        by_tile = tile_arrays(arrays, plan.sites.dims, plan.tiles)
        here = len(plan.tiles) == 1 and not spread
        # Dask would take longer over one tile in memory than its pairs do.
        at_once = here and all(array.chunks is None for array in arrays.values())
        build = PairTile.build if at_once else dask.delayed(PairTile.build, name="tile")
        tasks = (
            build(
                values,
                plan.sites.points[tile.sites],
                None if self.site_weight is None else self.site_weight[tile.sites],
                None if height is None else height[tile.sites],
                n_own=tile.n_own,
                region=region,
                all_pairs=plan.radius is not None,
                reach=plan.reach,
                coincident=plan.sites.coincident,
            )
            for tile, region, values in zip(plan.tiles, plan.regions, by_tile, strict=True)
        )
        if at_once:
            return LocalPartitions([tuple(tasks)], thread_count())
        return Partitions.build(tasks, here=here)

    def first_step(self, weights: np.ndarray | None = None) -> tuple[Any, Observations]:
        """What fits the margins again, and the data that it needs at these sites.

        The first is None for maxima that were given on the Frechet scale.
        """
        if self.margins is None:
            if self.request.margins == "ranks":
                return _ranks(self.request), {"maxima": self.maxima}
            return None, {}
        self.check_same_data()
        estimator, data = self.margins.first_step(weights)
        # The maxima may be one row of the margins' grid, and then lack that dimension.
        dropped_dims = set(self.margins.site_dims) - set(self.request.sites.dims)
        at_own_sites = {}
        for name, values in data.items():
            placed = at_sites_of(self.margins, values, self.maxima)
            at_own_sites[name] = placed.squeeze(dropped_dims & set(placed.dims))
        return estimator, at_own_sites | {"maxima": self.maxima}

    @functools.cached_property
    def shares_data(self) -> bool:
        """Whether any fitted margins come from the very blocks of these maxima."""
        if self.margins is None or isinstance(self.request.margins, str):
            return True
        return is_fit_of(self.margins, self.maxima)

    def check_same_data(self) -> None:
        """Refuse to carry the uncertainty of margins that come from elsewhere."""
        if not self.shares_data:
            raise InputError(
                "The bootstrap and the Godambe covariance follow each block through both steps, "
                "but the margins were fitted to other maxima or blocks than the dependence was. "
                "Fit both to the same, or use margins='gev'.",
                advises=["margins"],
            )


def unranked_sites(count: int) -> list[Doubt]:
    """A doubt that counts the sites which have values but no ranks, if there are any."""
    if not count:
        return []
    finding = f"{count:,} sites are left out: constant, infinite or under {MIN_N} values."
    return [Doubt("sites_left_out", finding, "Check their records, or drop them.")]


def _with_margins(
    request: PairwiseData, fitted: MarginEstimate | None
) -> tuple[xr.DataArray, MarginEstimate | None]:
    """Read the maxima into memory, and compute their marginal fit if they have one."""
    maxima = request.margin_data()
    if isinstance(request.margins, MarginEstimate):
        # Both at once, since a lazy fit of these same maxima would read them again.
        margins, maxima = request.margins.persisted_with(maxima)
        return maxima, margins.announced()
    (maxima,) = persist("Maxima", maxima)
    if request.margins != "gev":
        return maxima, None
    if fitted is None:
        fitted = estimate_of(fit_gev(maxima, by=request.by, minima=request.minima))
    (margins,) = fitted.persisted_with()
    return maxima, margins.announced()


def _ranks(request: PairwiseData) -> RankEstimator:
    groups = group_members(request.blocks.month, request.by)
    return RankEstimator(list(groups.values()), -1.0 if request.minima else 1.0)


def _without_fit(request: PairwiseData, maxima: xr.DataArray) -> xr.DataArray:
    """log z of maxima that are on the Frechet scale already, or else from their ranks."""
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
