"""Bootstrap replicates, and what follows from them."""

import functools
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.doubts import Doubt, announce, carrying
from dxtreme.errors import InputError, check_choice, check_share
from dxtreme.inference.formulas.links import REAL, Domain
from dxtreme.inference.resampling.intervals import corrected, interval, side_by_side
from dxtreme.inference.resampling.ranges import TRANSFORMS, Scale, negative_limits, scale_of
from dxtreme.inference.results import ORIGINAL_LOGLIK, REPLICATE, Fit, Result
from dxtreme.inference.stored import result_groups
from dxtreme.io.store import Groups

Statistic = Callable[[Any], Any]


class Bootstrap(Result):
    """Replicates of a fit, as `dxtreme.bootstrap` returns them.

    Attributes
    ----------
    fit
        The fit to the original data.
    """

    _group = "bootstrap"

    def __init__(self, fit: Fit, dataset: xr.Dataset, settings: dict[str, Any]) -> None:
        self.fit = fit
        self._dataset, self._settings = dataset, settings

    @property
    def replicates(self) -> xr.Dataset:
        """Laid out like the fit's `params`, along ``replicate``. NaN where a refit failed."""
        return self._dataset[list(self.fit.params)]

    @property
    def doubts(self) -> list[Doubt]:
        """What to distrust in the fit, and then in its replicates."""
        return [*self.fit.doubts, *self._own_doubts]

    @property
    def failed(self) -> Any:
        """How many replicates failed: a number, or one per site or region."""
        fitted = self.fit._dataset["loglik"].notnull()
        count = (self._dataset[ORIGINAL_LOGLIK].isnull() & fitted).sum(REPLICATE).rename("failed")
        return count if count.ndim else int(count)

    @property
    def clic(self) -> Any:
        """The bootstrap criterion of Koh et al. (18), over the replicates that succeeded.

        Lower is better. For margins it is infinite where a replicate's support excludes an
        observation; `dxtreme.compare` leaves such replicates out for all the models alike.
        """
        if self._is_normal:
            raise InputError("The bootstrap criterion needs replicates with method='resample'.")
        mean = self._dataset[ORIGINAL_LOGLIK].mean(REPLICATE)
        value = (2 * self.fit._dataset["loglik"] - 4 * mean).drop_attrs(deep=False).rename("clic")
        return value if value.ndim else float(value)

    def intervals(
        self,
        confidence: float = 0.9,
        *,
        statistic: Statistic | None = None,
        method: str = "basic",
        transform: str | None = None,
        batched: bool = False,
    ) -> Any:
        """Confidence intervals for the parameters, or for a statistic of the fit.

        Intervals for long return levels cover less often than they claim, nearly always by
        lying too low. For single sites, use the fit's `return_level_interval`.

        Parameters
        ----------
        confidence : float
            Between 0 and 1.
        statistic : callable, optional
            Maps a fit to a DataArray, a number, or a Dataset. In a Dataset, variables named like
            parameters use their links, so ``lambda fit: fit.at(enso=[-1, 1], month=4)`` gives
            intervals for the logarithm of a range surface.
        method : {"basic", "percentile"}
            Where the estimate or a quantile lies on a bound of its domain, a basic interval does
            not exist, and the percentile interval stands in for it.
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
            Like `params`, or like the statistic, along ``bound``: lower and upper.

        Examples
        --------
        >>> boot = dx.bootstrap(dx.fit_gev(maxima), 40)
        >>> boot.intervals(statistic=lambda fit: fit.return_level(20)).dims
        ('y', 'x', 'bound')
        """
        check_choice("method", method, ("basic", "percentile"))
        check_share("confidence", confidence)
        options = {"confidence": confidence, "basic": method == "basic"}
        result = self._summarise(interval, statistic, transform, batched, {"bound": 2}, options)
        return result.assign_coords(bound=["lower", "upper"])

    def bias_corrected(
        self,
        *,
        statistic: Statistic | None = None,
        transform: str | None = None,
        batched: bool = False,
    ) -> Any:
        """Twice the estimate less the mean of the replicates, on the stabilising scale.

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
        return self._summarise(corrected, statistic, transform, batched, {}, {})

    def summary(
        self,
        confidence: float = 0.9,
        *,
        statistic: Statistic | None = None,
        transform: str | None = None,
        batched: bool = False,
    ) -> Any:
        """The estimate, its bias correction and its basic interval together.

        Parameters
        ----------
        confidence, statistic, transform, batched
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
        result = self._summarise(
            side_by_side, statistic, transform, batched, {"statistic": 4}, options
        )
        return result.assign_coords(statistic=["estimate", "bias_corrected", "lower", "upper"])

    def apply(self, statistic: Statistic, *, batched: bool = False) -> Any:
        """A statistic of every replicate. One that uses the margins gets the replicate's own.

        Parameters
        ----------
        statistic : callable
            Maps a fit to a DataArray, a number, or a Dataset.
        batched : bool
            Call it once, on a fit whose parameters have the dimension ``replicate``. That is far
            faster, and suits every method of a fit, but not a sum or mean over all dimensions.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            Along ``replicate``; NaN for those that failed.

        Examples
        --------
        >>> boot = dx.bootstrap(dx.fit_maxstable(maxima, dx.BrownResnick()), 10)
        >>> boot.apply(lambda fit: fit.margins.return_level(50), batched=True).sizes["replicate"]
        10
        """
        loglik = self._dataset[ORIGINAL_LOGLIK]
        if batched:
            found, plain = (
                _labelled(statistic(fit)) for fit in (self._fit_at(slice(None)), self.fit)
            )
            if REPLICATE not in found.dims or set(found.dims) != {REPLICATE, *plain.dims}:
                raise InputError(
                    "With batched=True, the statistic must keep the dimension 'replicate'."
                )
            return found.where(loglik.notnull()) if loglik.ndim == 1 else found
        good = np.flatnonzero(loglik.notnull()) if loglik.ndim == 1 else np.arange(len(loglik))
        values = [_labelled(statistic(self._fit_at(k))) for k in good]
        values = values or [_labelled(statistic(self.fit)) * np.nan]
        along = xr.Variable(REPLICATE, self._dataset[REPLICATE].values[good if len(good) else [0]])
        joined = xr.concat(values, along, data_vars="all", coords="minimal", compat="override")
        return joined.reindex({REPLICATE: self._dataset[REPLICATE]})

    def _fit_at(self, index: Any) -> Fit:
        chosen = {REPLICATE: index}
        rows = self._dataset.isel(chosen, drop=True)
        return self.fit._resampled(rows, lambda: self._earlier_step.isel(chosen, drop=True))

    @functools.cached_property
    def _earlier_step(self) -> xr.Dataset:
        """The replicates of the margins. They are large and cheap, so they are not stored."""
        from dxtreme.inference.resampling.driver import replicates_of  # It imports this module.

        assert self.fit._rests_on is not None
        return replicates_of(self.fit._rests_on, self._dataset.sizes[REPLICATE], self._settings)

    @property
    def _is_normal(self) -> bool:
        return self._settings.get("method") == "normal"

    def _summarise(
        self,
        summary: Callable[..., np.ndarray],
        statistic: Statistic | None,
        transform: str | None,
        batched: bool,
        new_dims: dict[str, int],
        options: dict[str, Any],
    ) -> Any:
        def apply(estimate: xr.DataArray, replicates: xr.DataArray, scale: Scale) -> xr.DataArray:
            return xr.apply_ufunc(
                summary,
                estimate,
                replicates,
                input_core_dims=[[], [REPLICATE]],
                output_core_dims=[list(new_dims)],
                kwargs={**scale._asdict(), **options},
                dask="parallelized",
                output_dtypes=[float],
                dask_gufunc_kwargs={"output_sizes": new_dims, "allow_rechunk": True},
                keep_attrs="override",
            )

        def of_statistic(estimate: xr.DataArray, drawn: xr.DataArray, link: Domain) -> xr.DataArray:
            scale = scale_of(estimate, drawn, transform, link)
            # Coordinates such as a Monte Carlo error belong to the estimate alone.
            found = apply(estimate, drawn.reset_coords(drop=True), scale)
            doubts = negative_limits(found, drawn, REPLICATE) if scale.domain == REAL else []
            announce(doubts)
            return carrying(found, doubts)

        check_choice("transform", transform, (None, *TRANSFORMS))
        if statistic is not None:
            estimate = _labelled(statistic(self.fit))
            replicates = self.apply(statistic, batched=batched)
            if isinstance(estimate, xr.DataArray):
                return of_statistic(estimate, replicates, REAL)
            links = {p.name: p.domain for p in self.fit._parameters}
            return xr.Dataset(
                {k: of_statistic(v, replicates[k], links.get(k, REAL)) for k, v in estimate.items()}
            )
        if transform is not None:
            raise InputError("transform goes with statistic=. Parameters use their own links.")
        domains = {p.variable: REAL if p.design else p.domain for p in self.fit._parameters}
        params = self.fit.params
        return xr.Dataset(
            {k: apply(params[k], self._dataset[k], Scale(d)) for k, d in domains.items()}
        )

    @functools.cached_property
    def _own_doubts(self) -> list[Doubt]:
        failed, n = xr.DataArray(self.failed).compute(), self._dataset.sizes[REPLICATE]
        if not failed.any():
            return []
        count, sites = f"{int(failed.max())} of {n} replicates failed", None
        if failed.ndim:
            count, sites = f"Up to {count}, in {int((failed > 0).sum())} fits", failed > 0
        finding = f"{count}. They are NaN in .replicates, and intervals rest on the others."
        advice = "If they are many, the limits are too narrow: fix a parameter, or use more years."
        return [Doubt("failed_replicates", finding, advice, sites)]

    @property
    def _known_doubts(self) -> list[Doubt]:
        return [*self.fit._known_doubts, *self._own_doubts]

    def _failure_note(self) -> str | None:
        return next(map(str, self._own_doubts), None)

    def _announced(self) -> Self:
        announce(self._own_doubts)
        return self

    def _own_groups(self) -> Groups:
        attrs = {"kind": "Bootstrap", "fit": self.fit._group, "settings": self._settings}
        return result_groups(self._group, self._dataset, self._own_doubts, **attrs)

    def _groups(self) -> Groups:
        return self.fit._groups() | self._own_groups()

    def _summary(self) -> tuple[str, pd.DataFrame | None, list[str]]:
        n = self._dataset.sizes[REPLICATE]
        block = self._settings["block"]
        length = f"{block[:-1]}-day" if isinstance(block, str) else f"{block}-year"
        title = (
            f"Bootstrap of a {type(self.fit).__name__}: {n} replicates, "
            f"{length} blocks, seed {self._settings['seed']}"
        )
        if self._dataset[ORIGINAL_LOGLIK].ndim > 1:
            return title, None, ["See .intervals() and .failed."]
        limits = self.intervals(0.9)
        columns = {
            "estimate": self.fit.params,
            "5%": limits.sel(bound="lower"),
            "95%": limits.sel(bound="upper"),
        }
        notes = ["Drawn from the asymptotic normal law."]
        if not self._is_normal:
            notes = ["No replicate failed."] * (not self.failed) + [self._criterion_note()]
        return title, self.fit._parameters.tabulate(columns), notes

    def _criterion_note(self) -> str:
        if excluding := int(np.isinf(self._dataset[ORIGINAL_LOGLIK]).sum()):
            return (
                f"There is no criterion, since {excluding} replicates leave an observation "
                "outside their support."
            )
        return f"Criterion: {self.clic:.2f}" if self.clic == self.clic else "There is no criterion."


def _labelled(value: Any) -> Any:
    return value if isinstance(value, xr.Dataset) else xr.DataArray(value)
