"""The estimators of Dombry et al. (section 4), and the values that they work on."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.entry import normalised
from dxtreme.data.maxima import whole_in_time
from dxtreme.data.space.sites import Sites
from dxtreme.data.time.blocks import Blocks, group_members, resolve_minima
from dxtreme.doubts import Doubt
from dxtreme.empirical.checks import tied_dominance, tied_maxima
from dxtreme.empirical.sampling import excerpt_size, some_sites
from dxtreme.errors import InputError, check_choice, check_integer
from dxtreme.kernels.concurrence import BLOCK, EXTREMAL, JACKKNIFED, PERMUTATION, dominance, kendall
from dxtreme.margins.ranks import uniform_ranks
from dxtreme.parallel.plan import Plan, check_feasible
from dxtreme.parallel.scheduler import persist
from dxtreme.parallel.tiles import check_distance

METHODS = ("kendall", "block", "permutation", "unbiased", "extremal")
# Tiles are cut as for series this short, so that their halos are not many times their size.
_TILE_TIMES = 32
# Far less than the gap between two different ranks on the uniform scale.
_TIE_BREAK = 1e-13


@dataclass(frozen=True)
class Estimator:
    """An estimator of the concurrence probability, with its options."""

    method: str
    block_size: int | None
    ties: str
    jackknife: bool
    min_n: int

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_choice("ties", self.ties, ("a", "b"))
        check_integer("min_n", self.min_n, 3)
        if self.block_size is not None:
            check_integer("block_size", self.block_size, 2)
            if self.method in ("kendall", "extremal"):
                raise InputError(
                    f"method={self.method!r} has no blocks. Leave out block_size.",
                    advises=["concurrence_probability.block_size"],
                )

    def size_for(self, n_times: int) -> int:
        """The number of times in a block: as given, or else by equation 27 of Dombry et al.

        That takes r = c = 1, as the paper advises, and p = 1 / 2, which gives the shortest blocks.
        """
        if self.block_size is not None and self.block_size > n_times:
            raise InputError(
                f"block_size={self.block_size} is more than the {n_times} times.",
                advises=["concurrence_probability.block_size"],
            )
        return self.block_size or max(2, min(round(2 * n_times ** (1 / 3)), n_times // 2))

    def of_sets(self, values: np.ndarray, *columns: np.ndarray, error: bool = True) -> np.ndarray:
        """The estimate, standard error and count for each set of sites, along (set, 3).

        Each of `columns` holds one site of every set, so two columns describe pairs.
        """
        if self.method == "kendall":
            first, second = (column.astype(np.int64) for column in columns)
            found = kendall(values, first, second, self.ties == "b", error)
        else:
            found = self._by_dominance(values, np.column_stack(columns).astype(np.int64))
        too_few = found[:, 2] < self.min_n
        found[too_few, :2] = np.nan
        return found

    def _by_dominance(self, values: np.ndarray, sets: np.ndarray) -> np.ndarray:
        """`of_sets` for the methods that ask which times have the largest values everywhere."""
        if self.method == "extremal":
            code = JACKKNIFED if self.jackknife else EXTREMAL
            size = 2  # This method has no blocks.
        else:
            code = BLOCK if self.method == "block" else PERMUTATION
            size = self.size_for(values.shape[1])
        found = dominance(np.ascontiguousarray(values, float), sets, code, size)
        if self.method == "unbiased":  # Their equation 32.
            found[:, 0] = (size * found[:, 0] - 1) / (size - 1)
            found[:, 1] = size * found[:, 1] / (size - 1)
        found[:, 0] = np.minimum(found[:, 0], 1)  # The jackknife can overshoot.
        return found

    def doubts(self, data: "Observations", used: np.ndarray) -> list[Doubt]:
        """Whether ties bias this estimator, judged from some of the sites in use."""
        n_times = len(data.blocks)
        values = data.sites.series(data.values, some_sites(used, excerpt_size(n_times)))
        if self.method == "kendall":
            return tied_maxima(values, data.groups)
        return tied_dominance(values, self.method, self.size_for(n_times))


@dataclass(frozen=True)
class Observations:
    """Maxima along (*sites, time), prepared for estimators that use only their order.

    Minima are negated. Values are ranked within each month or season, if those are kept apart.
    """

    values: xr.DataArray
    sites: Sites
    blocks: Blocks
    #: The times that are ranked together.
    groups: list[np.ndarray]

    @classmethod
    def check(
        cls,
        maxima: xr.DataArray,
        by: str | None,
        metric: str | None,
        minima: bool | None,
        method: str = "kendall",
    ) -> Self:
        """Check the arguments, and prepare the maxima without computing anything."""
        maxima = normalised(maxima, "maxima")
        time = time_dim(maxima)
        sites = Sites.of(maxima, metric)
        values = whole_in_time(sites.arrange(maxima, time), time)
        blocks = Blocks.of(values, any_spacing=True)
        groups = list(group_members(blocks.month, blocks.grouping(by)).values())
        options = {
            "groups": groups,
            # Every month has the same ranks, and only Kendall's tau-b allows for those ties.
            "shift": 0.0 if method == "kendall" else _TIE_BREAK,
            "sign": -1.0 if resolve_minima(maxima, minima) else 1.0,
        }
        ordered = xr.apply_ufunc(
            _ordered,
            values,
            kwargs=options,
            input_core_dims=[[time]],
            output_core_dims=[[time]],
            dask="parallelized",
            output_dtypes=[float],
            keep_attrs=True,
        )
        return cls(ordered, sites, blocks, groups)

    @property
    def time(self) -> str:
        """The name of the time dimension."""
        return str(self.values.dims[-1])

    def held(self) -> tuple["Observations", np.ndarray]:
        """Read the values once, and return them with a mask of the sites that have any."""
        values, used = persist("Maxima", self.values, self.values.notnull().any(self.time))
        return replace(self, values=values), used.values.ravel()

    def check_reach(self, max_distance: float | None) -> None:
        """Refuse a distance that gives no pair, or far too many."""
        check_distance("max_distance", max_distance)
        check_feasible(self.sites, np.zeros(len(self.sites), int), max_distance)

    def plan(self, used: np.ndarray, max_distance: float | None) -> Plan:
        """Tiles of the sites in use."""
        region = np.where(used, 0, -1)
        return Plan.make(self.sites, region, _TILE_TIMES, max_distance)

    def as_map(self, values: np.ndarray, *leading: str) -> xr.DataArray:
        """Label an array whose last axis runs over all sites, so that it becomes maps."""
        shaped = values.reshape(*values.shape[:-1], *self.sites.shape)
        return xr.DataArray(shaped, self.sites.coords_of(self.values), (*leading, *self.sites.dims))


def _ordered(values: np.ndarray, groups: list[np.ndarray], shift: float, sign: float) -> np.ndarray:
    """Values whose order is that of their extremeness. Several groups are each ranked apart."""
    signed = np.where(np.isinf(values), np.nan, sign * values.astype(float))
    if len(groups) > 1:
        for k, times in enumerate(groups):
            signed[..., times] = uniform_ranks(signed[..., times]) + k * shift
    return signed
