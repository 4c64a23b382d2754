"""From maxima at sites to the unit Frechet field that pairwise methods work on."""

import functools
from dataclasses import dataclass
from typing import Any, Self

import dask
import numpy as np
import xarray as xr

from dxtreme.data.checksum import site_checksums
from dxtreme.data.time.blocks import group_members
from dxtreme.doubts import Doubt, announce, carried_by
from dxtreme.errors import InputError
from dxtreme.inference.results import estimate_of
from dxtreme.margins.checks.statuses import outside_support
from dxtreme.margins.estimate import MarginEstimate, Observations
from dxtreme.margins.families import first_step
from dxtreme.margins.fit import fit_gev
from dxtreme.margins.frechet import at_sites_of, is_fit_of, to_log_frechet
from dxtreme.margins.ranks import MIN_N, RankEstimator
from dxtreme.maxstable.fitting.data import PairwiseData
from dxtreme.maxstable.fitting.tile import PairTile
from dxtreme.maxstable.models.base import MaxStableModel
from dxtreme.parallel.parts import Partitions
from dxtreme.parallel.plan import Plan
from dxtreme.parallel.scheduler import persist
from dxtreme.parallel.tiles import tile_arrays, tile_terms


@dataclass(frozen=True)
class Field:
    """Maxima and their standardised values, held in memory or on the workers."""

    request: PairwiseData
    #: The values from which the margins were estimated.
    maxima: xr.DataArray
    log_z: xr.DataArray
    margins: MarginEstimate | None
    #: Of the standardised values' source, per site.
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
        time, outside = request.time, xr.DataArray(0)
        if margins is not None:
            log_z, outside = to_log_frechet(margins, maxima)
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
        lost = 0 if margins else int((observed & ~usable).sum())
        flat = usable.values.ravel()
        return cls(request, maxima, log_z, margins, checksum.compute(), flat, int(outside), lost)

    @property
    def doubts(self) -> list[Doubt]:
        """The doubts about the maxima and their standardisation, apart from the margins' own."""
        found = [*carried_by(self.request.maxima), *outside_support(self.n_outside)]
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
        if (plan := self._plans.get((max_distance, tile_terms()))) is None:
            region = np.where(self.usable, self.request.region_numbers()[0], -1)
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

        A lone tile comes here, unless work is to be `spread`.
        """
        sloped = any(model.elevation != 0 for model in models)
        height = plan.sites.elevations(plan.neighbours > 0) if sloped else None
        arrays = {"log_z": self.log_z, **(data or {})}
        limits = {"reach": plan.reach, "coincident": plan.sites.coincident}
        tasks = (
            dask.delayed(PairTile.build, name="tile")(
                values,
                plan.sites.points[tile.sites],
                None if self.site_weight is None else self.site_weight[tile.sites],
                None if height is None else height[tile.sites],
                n_own=tile.n_own,
                region=region,
                all_pairs=plan.radius is not None,
                **limits,
            )
            for tile, region, values in zip(
                plan.tiles,
                plan.regions,
                tile_arrays(arrays, plan.sites.dims, plan.tiles),
                strict=True,
            )
        )
        return Partitions.build(tasks, here=len(plan.tiles) == 1 and not spread)

    def first_step(self, weights: np.ndarray | None = None) -> tuple[Any, Observations]:
        """The margins as in `margins.families.first_step`, on these sites; None if known."""
        own = {"maxima": self.maxima}
        if self.margins is None:
            return (_ranks(self.request), own) if self.request.margins == "ranks" else (None, {})
        self.check_same_data()
        estimator, data = first_step(self.margins, weights)
        placed = {k: at_sites_of(self.margins, v, self.maxima) for k, v in data.items()}
        single = set(self.margins.site_dims) - set(self.request.sites.dims)
        return estimator, {k: v.squeeze(single & set(v.dims)) for k, v in placed.items()} | own

    @functools.cached_property
    def shares_data(self) -> bool:
        """Whether any fitted margins come from the very blocks of these maxima."""
        margins, fitted_here = self.margins, isinstance(self.request.margins, str)
        return margins is None or fitted_here or is_fit_of(margins, self.maxima)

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
    finding = f"{count:,} sites are left out: constant, infinite or under {MIN_N} values."
    return [Doubt("sites_left_out", finding, "Check their records, or drop them.")] if count else []


def _with_margins(request: PairwiseData, fitted: Any) -> tuple[xr.DataArray, MarginEstimate | None]:
    maxima = request.margin_data()
    if isinstance(margins := request.margins, MarginEstimate):
        # Together, since a lazy fit of these same maxima would read them again.
        held, maxima = margins.persisted_with(maxima)
        return maxima, held.announced()
    (maxima,) = persist("Maxima", maxima)
    if margins != "gev":
        return maxima, None
    fitted = fitted or estimate_of(fit_gev(maxima, by=request.by, minima=request.minima))
    return maxima, fitted.persisted_with()[0].announced()


def _ranks(request: PairwiseData) -> RankEstimator:
    groups = group_members(request.blocks.month, request.by)
    return RankEstimator(list(groups.values()), -1.0 if request.minima else 1.0)


def _without_fit(request: PairwiseData, maxima: xr.DataArray) -> xr.DataArray:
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
