"""The result of `maxstability_test`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.entry import normalised
from dxtreme.data.time.blocks import Blocks, group_labels
from dxtreme.doubts import Doubt
from dxtreme.errors import InputError, check_share
from dxtreme.inference.family import Description
from dxtreme.inference.results import Result
from dxtreme.inference.stored import read_result, result_groups
from dxtreme.io.store import Groups, Store
from dxtreme.kernels import status
from dxtreme.margins.checks.statuses import count_statuses, tally
from dxtreme.maxstable.fitting.data import align

#: The group that holds such tests in a store.
MAXSTABILITY = "maxstability"
WINDOW = "window"
_REASONS = {
    status.TOO_FEW: "have under two usable sites, or fewer extreme times than sites",
    status.NOT_CONVERGED: "have no angular measure that meets the constraint",
}


class MaxStabilityTest(Result):
    """The tests of max-stability, as `dxtreme.maxstability_test` returns them.

    The results lie along ``window``, and along ``month`` or ``season``, if there are several.
    """

    _group = MAXSTABILITY

    def __init__(
        self, dataset: xr.Dataset, settings: dict[str, Any], doubts: Sequence[Doubt]
    ) -> None:
        self._dataset, self._settings, self._doubts = dataset, settings, tuple(doubts)

    @property
    def doubts(self) -> list[Doubt]:
        """What to distrust in these tests."""
        return list(self._doubts)

    @property
    def statistic(self) -> xr.DataArray:
        """The statistic of each test."""
        return self._dataset["statistic"]

    @property
    def pvalue(self) -> xr.DataArray:
        """The chance of a statistic at least as extreme, if the field is max-stable."""
        return self._dataset["pvalue"]

    @property
    def status(self) -> xr.DataArray:
        """A code for each test that says whether it could be done.

        0 means that it was done, 1 that there is no data, and 2 that there is too little. 5 means
        that no weights of the largest events give every site the same mean, as the simulation
        requires.
        """
        return self._dataset["status"]

    @property
    def n_sites(self) -> xr.DataArray:
        """How many sites each test used."""
        return self._dataset["n_sites"]

    @property
    def windows(self) -> xr.DataArray:
        """The window of each site."""
        return self._dataset["windows"]

    def retained(self, maxima: xr.DataArray, level: float = 0.05) -> xr.DataArray:
        """Make a mask of the maxima for which max-stability was not rejected.

        Pass it to `fit_maxstable` as `where`, and its complement to the fit's `validate`. A window
        without a p-value was not rejected, and so is retained.

        Parameters
        ----------
        maxima : xarray.DataArray
            Block maxima at the sites that were tested.
        level : float
            The significance level. A test rejects if its p-value is at most this.

        Returns
        -------
        xarray.DataArray
            True or false, along the dimensions of `maxima`.

        Examples
        --------
        >>> series = dx.simulate(dx.BrownResnick(range=3, smooth=1), maxima, 1200, seed=1)
        >>> test = dx.maxstability_test(series, block=40, window=3, n=50, seed=1)
        >>> dx.fit_maxstable(maxima, dx.BrownResnick(), where=test.retained(maxima)).converged
        True
        """
        maxima = normalised(maxima, "maxima")
        check_share("level", level)
        rejected, by = self.pvalue <= level, self._settings["by"]
        windows = align("The test", self.windows, maxima, maxima.dims)
        if WINDOW in rejected.dims:
            position = rejected.get_index(WINDOW).get_indexer(windows.values.ravel())
            index = windows.copy(data=position.reshape(windows.shape))
            rejected = rejected.drop_vars(WINDOW).isel({WINDOW: index}) & (index >= 0)
        if by:
            blocks = Blocks.of(maxima)
            labels = xr.DataArray(
                group_labels(blocks.month, blocks.grouping(by)), dims=time_dim(maxima)
            )
            if not np.isin(labels, rejected[by]).all():
                raise InputError(f"The maxima have a {by} that was not tested.")
            rejected = rejected.sel({by: labels})
        mask = (~rejected).variable.set_dims(dict(maxima.sizes)).values
        return xr.DataArray(mask.copy(), maxima.coords, maxima.dims, "retained")

    def _own_groups(self) -> Groups:
        attrs = {"kind": type(self).__name__, "settings": self._settings}
        return result_groups(self._group, self._dataset, self._doubts, **attrs)

    def _describe(self) -> Description:
        title = f"Max-stability test with {self._settings['n']} simulated records"
        if self._settings.get("statistic") == "fading":
            title = "Max-stability test of fading dependence"
        return Description(title, None, [rejections(self), f"Status: {tally(self.status)}"])


def rejections(test: MaxStabilityTest, level: float = 0.05) -> str:
    """How many tests reject at a level, in words; for a single test, its statistic and p-value."""
    if not test.pvalue.ndim:
        return f"Statistic {float(test.statistic):.3g}, p-value {float(test.pvalue):.3g}"
    rejected, tested = int((test.pvalue <= level).sum()), int(test.pvalue.count())
    return f"{rejected:,} of {tested:,} tests reject at the {100 * level:g}% level"


def read_stability_test(store: Store) -> MaxStabilityTest:
    """The tests in a store."""
    variables, settings, doubts = read_result(store, MAXSTABILITY)
    doubts = tuple(stability_doubts(variables)) if doubts is None else doubts
    return MaxStabilityTest(variables, settings, doubts)


def stability_doubts(dataset: xr.Dataset) -> list[Doubt]:
    """The doubts about tests without a p-value, and about those whose p-value ties make too low."""
    counts, total, found = count_statuses(dataset["status"]), dataset["status"].size, []
    reasons = "; ".join(f"{counts[k]:,} {why}" for k, why in _REASONS.items() if k in counts)
    if reasons:
        finding = f"Of {total:,} tests, {reasons}. They have no p-value, and count as retained."
        found.append(
            Doubt(
                "untested_windows",
                finding,
                "Use a smaller window= or lower quantile=.",
                advises=["maxstability_test.window", "maxstability_test.quantile"],
            )
        )
    if "tied" in dataset and (tied := int(dataset["tied"].sum())):
        finding = (
            f"In {tied:,} of {total:,} tests the maxima are heavily tied, as coarse rounding or "
            "many zeros make them. Those tests reject far more often than their level says."
        )
        advice = "Disregard their rejections, or use values with more digits or a longer block=."
        found.append(Doubt("tied_maxima", finding, advice, advises=["block"]))
    return found
