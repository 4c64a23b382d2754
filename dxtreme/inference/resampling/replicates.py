"""The replicates of an estimate, as one value."""

import functools
from dataclasses import dataclass
from typing import Any

import xarray as xr

from dxtreme.doubts import Doubt
from dxtreme.errors import InputError
from dxtreme.inference.estimate import ORIGINAL_LOGLIK, REPLICATE, Estimate
from dxtreme.inference.resampling.checkpoints import complete_replicates
from dxtreme.inference.results import result_of
from dxtreme.inference.stored import result_groups
from dxtreme.io.store import Groups

#: The group that holds replicates in a store.
BOOTSTRAP = "bootstrap"


@dataclass(frozen=True, eq=False, repr=False)
class Replicates:
    """What a bootstrap found."""

    estimate: Estimate
    #: The parameters and ``original_loglik``, along ``replicate``.
    variables: xr.Dataset
    #: The block, the seed and the method, which decide what each replicate is.
    settings: dict[str, Any]
    #: The replicates that these are the mirror image of, if they are one.
    original: "Replicates | None" = None

    @functools.cached_property
    def fit(self) -> Any:
        """The public fit to the original data."""
        return result_of(self.estimate)

    @property
    def is_normal(self) -> bool:
        """Whether they were drawn from the asymptotic normal law, without refitting."""
        return self.settings.get("method") == "normal"

    @property
    def failed(self) -> Any:
        """How many replicates failed: a number, or one per site or region."""
        fitted = self.estimate["loglik"].notnull()
        count = (self.variables[ORIGINAL_LOGLIK].isnull() & fitted).sum(REPLICATE).rename("failed")
        return count if count.ndim else int(count)

    @property
    def clic(self) -> Any:
        """The bootstrap criterion of Koh et al. (18), over the replicates that succeeded."""
        if self.is_normal:
            raise InputError("The bootstrap criterion needs replicates with method='resample'.")
        mean = self.variables[ORIGINAL_LOGLIK].mean(REPLICATE)
        value = (2 * self.estimate["loglik"] - 4 * mean).drop_attrs(deep=False).rename("clic")
        return value if value.ndim else float(value)

    @functools.cached_property
    def own_doubts(self) -> list[Doubt]:
        """The doubt about replicates that failed, if any did."""
        failed, n = xr.DataArray(self.failed).compute(), self.variables.sizes[REPLICATE]
        if not failed.any():
            return []
        count, sites = f"{int(failed.max())} of {n} replicates failed", None
        if failed.ndim:
            count, sites = f"Up to {count}, in {int((failed > 0).sum())} fits", failed > 0
        finding = f"{count}. They are NaN in .replicates, and intervals rest on the others."
        advice = "If they are many, the limits are too narrow: fix a parameter, or use more years."
        return [Doubt("failed_replicates", finding, advice, sites)]

    @functools.cached_property
    def of_margins(self) -> xr.Dataset:
        """The replicates of the margins. They are large and cheap, so they are not stored."""
        if self.original is not None:
            return self.estimate.margins.reflected(self.original.of_margins)
        n = self.variables.sizes[REPLICATE]
        return complete_replicates([self.estimate.margins], n, self.settings, [])[0]

    @functools.cached_property
    def reflected(self) -> "Replicates":
        """Each replicate mirrored about the estimate.

        A replicate is to the estimate what the estimate is to the truth, so these are values that
        the truth may have.
        """
        return Replicates(
            self.estimate, self.estimate.reflected(self.variables), self.settings, self
        )

    @property
    def n_units(self) -> int:
        """How many runs of years, or stretches of days, one resample has."""
        block, blocks = self.settings["block"], self.estimate.blocks
        if isinstance(block, str):
            return max(round(len(blocks) / int(block[:-1])), 2)
        return int(blocks.resampling_units(block).max()) + 1

    def fit_at(self, index: Any) -> Any:
        """The public fit at the parameters of one replicate, or of a slice of them."""
        chosen = {REPLICATE: index}
        rows = self.variables.isel(chosen, drop=True)
        return result_of(
            self.estimate.as_replicate(rows, lambda: self.of_margins.isel(chosen, drop=True))
        )

    def groups(self) -> Groups:
        """What to store of them, without their fit."""
        attrs = {"kind": "Bootstrap", "fit": self.estimate.family.group, "settings": self.settings}
        return result_groups(BOOTSTRAP, self.variables, self.own_doubts, **attrs)
