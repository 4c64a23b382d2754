"""From maxima at sites to the unit Frechet field that pairwise methods work on."""

import functools
from dataclasses import dataclass
from typing import Self

import dask
import numpy as np
import xarray as xr

from dxtreme.cluster.parts import Parts
from dxtreme.cluster.plan import Plan
from dxtreme.cluster.scheduler import persist
from dxtreme.cluster.tiles import tile_series
from dxtreme.data.blocks import group_members
from dxtreme.data.checksum import site_checksums
from dxtreme.errors import InputError, warn
from dxtreme.margins.gev import fit_gev
from dxtreme.margins.gev_result import GevFit, warn_outside
from dxtreme.margins.ranks import MIN_N, RankEstimator
from dxtreme.maxstable.models import MaxStableModel
from dxtreme.maxstable.request import Request
from dxtreme.maxstable.tile import PairTile, Standardiser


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

    def tiles(
        self, plan: Plan, *models: MaxStableModel, with_maxima: bool = False, spread: bool = False
    ) -> Parts:
        """Build the tiles that these models need, on the workers.

        A lone tile comes here, unless work is to be `spread`.
        """
        sloped = any(model.elevation != 0 for model in models)
        height = plan.sites.elevations(plan.neighbours > 0) if sloped else None
        log_z = tile_series(self.log_z.data, plan.tiles)
        raw = tile_series(self.maxima.data, plan.tiles) if with_maxima else [None] * len(log_z)
        limits = {"reach": plan.reach, "coincident": plan.sites.coincident}
        tasks = [
            dask.delayed(PairTile.build, name="tile")(
                values,
                maxima,
                plan.sites.points[tile.sites],
                None if self.site_weight is None else self.site_weight[tile.sites],
                None if height is None else height[tile.sites],
                n_own=tile.n_own,
                region=region,
                all_pairs=plan.radius is not None,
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
