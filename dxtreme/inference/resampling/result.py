"""The result of `bootstrap`."""

import math
from typing import Any, Generic

import xarray as xr

from dxtreme.defaults import CONFIDENCE
from dxtreme.doubts import Doubt, each_doubt_once
from dxtreme.errors import check_share
from dxtreme.inference.estimate import ORIGINAL_LOGLIK, REPLICATE
from dxtreme.inference.family import Description
from dxtreme.inference.limits import corrected, interval, side_by_side
from dxtreme.inference.resampling.replicates import BOOTSTRAP, Replicates
from dxtreme.inference.resampling.statistics import (
    Statistic,
    chosen_method,
    of_each_replicate,
    reflected_limits,
    summarise,
)
from dxtreme.inference.results import AnyFit, Result, groups_of, known_doubts
from dxtreme.io.store import Groups


class Bootstrap(Result, Generic[AnyFit]):
    """Replicates of a fit, as `dxtreme.bootstrap` returns them."""

    _group = BOOTSTRAP

    def __init__(self, drawn: Replicates) -> None:
        self._drawn = drawn

    @property
    def fit(self) -> AnyFit:
        """The fit to the original data."""
        return self._drawn.fit

    @property
    def replicates(self) -> xr.Dataset:
        """The `params` of every replicate, along ``replicate``, and NaN where its fit failed."""
        return self._drawn.variables[list(self.fit.params)]

    @property
    def doubts(self) -> list[Doubt]:
        """What to distrust in the fit, and then in its replicates."""
        return [*self.fit.doubts, *self._drawn.own_doubts]

    @property
    def failed(self) -> int | xr.DataArray:
        """How many replicates failed: a number, or one per site or region."""
        return self._drawn.failed

    @property
    def clic(self) -> float | xr.DataArray:
        """The bootstrap criterion for choosing a model, over the replicates that succeeded.

        Lower is better (Koh et al. 2022, equation 18). For a marginal fit, it is infinite where a
        replicate finds an observed value impossible. `dxtreme.compare` leaves such replicates out
        for all the models alike.
        """
        return self._drawn.clic

    @each_doubt_once
    def intervals(
        self,
        confidence: float = CONFIDENCE,
        *,
        statistic: Statistic | None = None,
        method: str = "auto",
        transform: str | None = None,
        batched: bool = False,
    ) -> xr.Dataset | xr.DataArray:
        """Confidence intervals for the parameters, or for a statistic of the fit.

        Parameters
        ----------
        confidence : float
            The confidence level of the limits, between 0 and 1.
        statistic : callable, optional
            A function from a fit to a DataArray, a number or a Dataset, such as
            ``lambda fit: fit.return_level(20)``. In a Dataset, a variable that is named like a
            parameter is treated on that parameter's link scale. For example, the interval of
            ``range`` from ``lambda fit: fit.at(enso=[-1, 1])`` is formed on its logarithm.
        method : {"auto", "reflected", "basic", "percentile"}
            "percentile" takes quantiles of the replicates. "basic" mirrors those about the
            estimate, except where one of them lies on a bound. "reflected" mirrors the parameters
            of each replicate, takes quantiles of the statistic there, and allows for a short
            record. "auto" is "reflected" where "basic" is known to cover too little: for return
            levels, for other statistics of margins, and for heat-wave fits. Otherwise, and with a
            `transform`, it is "basic".
        transform : {"identity", "log", "logit", "extremal_coefficient"}, optional
            The scale on which a statistic's basic interval is formed. Parameters use their links,
            and the periods, chances, ratios and coefficients that a fit computes stay in their
            own range. Any other statistic is taken as it is, and raises a doubt if all its
            replicates are positive and a limit is not.
        batched : bool
            As in `apply`.

        Returns
        -------
        xarray.Dataset or xarray.DataArray
            The lower and upper limits along ``bound``, laid out like `params` or like the
            statistic.

        Examples
        --------
        >>> boot = dx.bootstrap(dx.fit_gev(maxima), 40)
        >>> boot.intervals(statistic=lambda fit: fit.return_level(20)).dims
        ('y', 'x', 'bound')
        """
        check_share("confidence", confidence)
        method = chosen_method(self._drawn, method, statistic, transform)
        if method == "reflected":
            limits = reflected_limits(self._drawn, statistic, batched, confidence)
            return limits.assign_coords(bound=["lower", "upper"])
        options = {"confidence": confidence, "basic": method == "basic"}
        result = summarise(
            self._drawn, interval, statistic, transform, batched, {"bound": 2}, options
        )
        return result.assign_coords(bound=["lower", "upper"])

    @each_doubt_once
    def bias_corrected(
        self,
        *,
        statistic: Statistic | None = None,
        transform: str | None = None,
        batched: bool = False,
    ) -> xr.Dataset | xr.DataArray:
        """The parameters, or a statistic of the fit, corrected for the bias of the replicates.

        This is twice the estimate minus the mean of the replicates, on the scale that `transform`
        describes in `intervals`.

        Parameters
        ----------
        statistic, transform, batched
            As in `intervals`.

        Returns
        -------
        xarray.Dataset or xarray.DataArray

        Examples
        --------
        >>> list(dx.bootstrap(dx.fit_gev(maxima), 40).bias_corrected())
        ['location', 'scale', 'shape']
        """
        return summarise(self._drawn, corrected, statistic, transform, batched, {}, {})

    @each_doubt_once
    def summary(
        self,
        confidence: float = CONFIDENCE,
        *,
        statistic: Statistic | None = None,
        transform: str | None = None,
        batched: bool = False,
        method: str = "auto",
    ) -> xr.Dataset | xr.DataArray:
        """The estimate, its bias correction and its interval together.

        Parameters
        ----------
        confidence, statistic, transform, batched, method
            As in `intervals`.

        Returns
        -------
        xarray.Dataset or xarray.DataArray
            Along ``statistic``: estimate, bias_corrected, lower and upper.

        Examples
        --------
        >>> dx.bootstrap(dx.fit_gev(maxima), 40).summary()["scale"].shape
        (6, 6, 4)
        """
        check_share("confidence", confidence)
        options = {"confidence": confidence}
        result = summarise(
            self._drawn, side_by_side, statistic, transform, batched, {"statistic": 4}, options
        )
        result = result.assign_coords(statistic=["estimate", "bias_corrected", "lower", "upper"])
        if (method := chosen_method(self._drawn, method, statistic, transform)) == "basic":
            return result
        own: dict[str, Any] = {"statistic": statistic, "transform": transform, "batched": batched}
        limits = self.intervals(confidence, method=method, **own).rename(bound="statistic")
        both: list[Any] = [result.isel(statistic=[0, 1]), limits]
        return xr.concat(both, "statistic", data_vars="all", coords="minimal", compat="override")

    @each_doubt_once
    def apply(self, statistic: Statistic, *, batched: bool = False) -> xr.Dataset | xr.DataArray:
        """Evaluate a statistic for every replicate, each with its own refitted margins.

        Parameters
        ----------
        statistic : callable
            A function from a fit to a DataArray, a number or a Dataset.
        batched : bool
            Whether to call the function only once, on a fit whose parameters have the dimension
            ``replicate``. That is far faster. It suits every method of a fit, but not a sum or mean
            over all dimensions.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            The statistic along ``replicate``. It is NaN for replicates that failed.

        Examples
        --------
        >>> boot = dx.bootstrap(dx.fit_maxstable(maxima, dx.BrownResnick()), 10)
        >>> boot.apply(lambda fit: fit.margins.return_level(50), batched=True).sizes["replicate"]
        10
        """
        return of_each_replicate(self._drawn, statistic, batched)

    def _known_doubts(self) -> list[Doubt]:
        return [*known_doubts(self.fit), *self._drawn.own_doubts]

    def _own_groups(self) -> Groups:
        return self._drawn.groups()

    def _earlier_groups(self) -> Groups:
        return groups_of(self.fit)

    def _describe(self) -> Description:
        drawn = self._drawn
        block = drawn.spec.block
        length = f"{block[:-1]}-day" if isinstance(block, str) else f"{block}-year"
        title = (
            f"Bootstrap of a {drawn.estimate.family.name}: {drawn.variables.sizes[REPLICATE]} "
            f"replicates, {length} blocks, seed {drawn.spec.seed}"
        )
        if drawn.variables[ORIGINAL_LOGLIK].ndim > 1:
            return Description(title, None, ["See .intervals() and .failed."])
        limits = self.intervals(0.9)
        columns: dict[str, Any] = {
            "estimate": self.fit.params,
            "5%": limits.sel(bound="lower"),
            "95%": limits.sel(bound="upper"),
        }
        notes = ["Drawn from the asymptotic normal law."]
        if not drawn.is_normal:
            notes = [] if self.failed else ["No replicate failed."]
            if drawn.estimate.family.has_criterion:
                notes.append(_criterion_note(drawn))
        return Description(title, drawn.estimate.parameters.tabulate(columns), notes)


def replicates_of(boot: Bootstrap) -> Replicates:
    """The value behind a public bootstrap."""
    return boot._drawn  # noqa: SLF001


def _criterion_note(drawn: Replicates) -> str:
    if excluding := int(xr.ufuncs.isinf(drawn.variables[ORIGINAL_LOGLIK]).sum()):
        return (
            f"There is no criterion, since {excluding} replicates leave an observation "
            "outside their support."
        )
    if math.isnan(drawn.clic):
        return "There is no criterion."
    return f"Criterion: {drawn.clic:.2f}"
