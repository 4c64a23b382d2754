"""What the shared machinery needs to know of a kind of fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.doubts import Doubt
from dxtreme.inference.resampling.schemes import Refits, Scheme, Years
from dxtreme.io.store import Store

#: The entry of a basis of comparison that says which sites have an estimate.
FITTED_SITES = "sites that have a fit"


class Description(NamedTuple):
    """A result in words, as its repr, the terminal and the report show it."""

    title: str
    table: pd.DataFrame | None
    notes: list[str]


def whole_years(estimate: Any, block: int | str | None) -> Scheme:
    """The usual way to resample: runs of `block` whole years, and single years by default."""
    return Years.of(estimate.blocks, 1 if block is None else block)


@dataclass(frozen=True, kw_only=True, repr=False)
class Family:
    """One kind of fit, declared as plain functions of its estimate.

    Saving, loading, the bootstrap and the comparison of models know a fit only through this.
    `dxtreme.families` lists them all.
    """

    #: The public class. Its name marks the family in a store, and so can never change.
    result: type
    #: The group that holds such a fit in a store.
    group: str
    #: Reads an estimate of the given family from a store, without its data.
    read: Callable[["Family", Store], Any]
    #: Gives a loaded estimate its data back, or returns None if the data is not what was fitted.
    #: The last argument says that the data is trusted, so that checksums need not be compared.
    attach: Callable[[Any, xr.DataArray, bool], Any]
    #: Runs the checks that an estimate allows, with or without its data.
    find_doubts: Callable[[Any], list[Doubt]]
    describe: Callable[[Any], Description]
    #: What fits must share for their criteria to be comparable, under plural nouns for messages.
    basis_of_comparison: Callable[[Any], dict[str, Any]]
    #: The name and the values of the criterion by which `compare` ranks a fit.
    criterion: Callable[[Any], tuple[str, Any]]
    #: For fits with a criterion at each site: (estimates by name, period, at) -> their ranking.
    ranked_at_sites: Callable[[Any, float, Any], xr.Dataset] | None = None
    #: False if the fit has no likelihood of its own, so that its bootstrap has no criterion.
    has_criterion: bool = True
    #: How resamples are drawn, given the argument `block`. Refuses one that does not suit.
    scheme: Callable[[Any, int | str | None], Scheme] = whole_years
    #: Returns the estimate with its data at hand, or says why it cannot be resampled.
    for_resampling: Callable[[Any], Any]
    #: How to refit estimates under the given rows of block weights, which the scheme drew.
    #: It gets one estimate, or several comparable ones if they `share_refits`.
    refits: Callable[[Sequence[Any], np.ndarray, Scheme], Refits]
    #: Whether comparable estimates are refitted in one go, to refit their margins only once.
    share_refits: Callable[[Any], bool] | None = None
    #: What "auto" stands for in the limits of parameters, and in those of other statistics.
    interval_methods: tuple[str, str] = ("basic", "basic")
    #: The names of the family's own statistics that count something, and so stay positive.
    counts: tuple[str, ...] = ()
    #: For method="reweight", which is then the default: like `refits`, with the margins held.
    reweights: Callable[[Sequence[Any], np.ndarray, Scheme], Refits] | None = None
    #: For method="normal": how to add each block's influence, times a weight, to the estimate.
    perturbations: Callable[[Any], Refits] | None = None
    #: For a fit that has storms: the `StormSource` of an estimate, for given `StormSettings`.
    storm_source: Callable[[Any, Any], Any] | None = None

    @property
    def name(self) -> str:
        """The name in a store, such as "GevFit"."""
        return self.result.__name__

    def __repr__(self) -> str:
        return f"<Family {self.name}>"
