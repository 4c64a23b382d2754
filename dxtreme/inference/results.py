"""The base of every public fit, and the base of the other results that can be saved."""

import abc
import html
from collections.abc import Mapping
from typing import Any, ClassVar, Generic, TypeVar

import pandas as pd
import xarray as xr

from dxtreme.doubts import Doubt, announce
from dxtreme.errors import check_share
from dxtreme.inference.estimate import Estimate
from dxtreme.inference.extrapolation import extrapolation_doubts
from dxtreme.inference.family import Description
from dxtreme.inference.stored import fit_groups, save_groups
from dxtreme.inference.summaries import natural_covariance, summary_table
from dxtreme.io.paths import PathLike, StorageOptions
from dxtreme.io.store import Groups

AnyEstimate = TypeVar("AnyEstimate", bound=Estimate, covariant=True)


class Fit(Generic[AnyEstimate]):
    """The base class of all fits, with the estimates, their errors and the methods they share."""

    def __init__(self, estimate: AnyEstimate) -> None:
        self._estimate = estimate

    @property
    def params(self) -> xr.Dataset:
        """The parameters of the fit, with one variable for each.

        A constant parameter has its own name, such as ``scale``. One that follows a formula has its
        coefficients in a variable such as ``scale_coef``, along ``scale_term``. Those are on the
        link scale, which for a scale is usually the logarithm. `at` gives the parameter itself.
        """
        return self._estimate.params

    @property
    def stderr(self) -> xr.Dataset:
        """Standard errors, laid out like `params`. They are 0 for fixed parameters."""
        return self._estimate.stderr

    @property
    def covariance(self) -> xr.DataArray:
        """The covariance of the estimated `params`, along ``coefficient`` and ``coefficient2``.

        Its diagonal holds the squares of `stderr`. It is NaN where a fit has no standard errors.
        """
        return natural_covariance(self._estimate)

    @property
    def loglik(self) -> Any:
        """The log-likelihood at the estimate."""
        return self._estimate["loglik"]

    @property
    def doubts(self) -> list[Doubt]:
        """The reasons to distrust this fit or its margins. A lazy fit is computed to find them."""
        return self._estimate.doubts

    def at(self, at: Mapping[str, Any] | None = None, **values: Any) -> xr.Dataset:
        """The parameters at given values of the covariates.

        A fit with ``pooled=True`` gives a map of each parameter.

        Parameters
        ----------
        at, **values
            A number, a list or a DataArray for each covariate of the formulas, as a mapping in `at`
            or as keywords. In a fit by month or season, ``month=`` or ``season=`` selects among
            them. A pooled fit also takes the coordinates of sites.

        Returns
        -------
        xarray.Dataset
            One variable for each parameter. Lists of values become dimensions.

        Examples
        --------
        >>> dx.fit_gev(maxima, location="1 + year").at(year=[2000, 2020]).location.dims
        ('y', 'x', 'year')
        """
        return self._estimate.at(asked_of(self, at, values))

    def summary(self, confidence: float = 0.9) -> pd.DataFrame:
        """A table with a row for each estimated coefficient. A lazy fit is computed.

        Parameters
        ----------
        confidence : float
            The confidence level of the limits. They follow from the standard errors, and stay
            within the values that each parameter can take.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``stderr``, ``lower`` and ``upper``, for each region, month or season if
            there are several. A map gives the quantiles of the estimates over its sites instead,
            and their median standard error.

        Examples
        --------
        >>> list(dx.fit_gev(maxima.isel(x=0, y=0)).summary())
        ['estimate', 'stderr', 'lower', 'upper']
        >>> list(dx.fit_gev(maxima).summary())
        ['5% of sites', 'median', '95% of sites', 'median stderr']
        """
        check_share("confidence", confidence)
        return summary_table(self._estimate, confidence)

    def save(
        self, path: PathLike, *, overwrite: bool = False, storage_options: StorageOptions = None
    ) -> None:
        """Write the fit, without its input, as a Zarr store that `dxtreme.load` opens.

        Parameters
        ----------
        path : str or path
            A local path or an fsspec URL.
        overwrite : bool
            Whether to replace an earlier result at `path`, once the new one is complete. Anything
            that is not a result of dxtreme is never replaced.
        storage_options : mapping, optional
            Passed to fsspec, and never stored.

        Examples
        --------
        >>> dx.fit_gev(maxima).save(folder / "margins.zarr")
        >>> list(xr.open_datatree(folder / "margins.zarr", engine="zarr"))
        ['margins']
        """
        save_groups(group_of(self), lambda: groups_of(self), path, overwrite, storage_options)

    def __repr__(self) -> str:
        return _as_text(self)

    def _repr_html_(self) -> str:
        return _as_html(self)


class Result(abc.ABC):
    """The base class of results that are not fits, such as a bootstrap or a test."""

    #: The group that holds it in a store.
    _group: ClassVar[str]

    @abc.abstractmethod
    def _own_groups(self) -> Groups:
        """What to store of this result itself. The attribute `kind` names its class."""

    @abc.abstractmethod
    def _describe(self) -> Description:
        """A title, a table and notes."""

    def _earlier_groups(self) -> Groups:
        """What to store of the results that it rests on."""
        return {}

    def _known_doubts(self) -> list[Doubt]:
        """The doubts that can be shown without starting a computation."""
        return list(getattr(self, "doubts", ()))

    def save(
        self, path: PathLike, *, overwrite: bool = False, storage_options: StorageOptions = None
    ) -> None:
        """Write the result as a Zarr store that `dxtreme.load` opens.

        Parameters
        ----------
        path, overwrite, storage_options
            As in `GevFit.save`.

        Examples
        --------
        >>> dx.bootstrap(dx.fit_gev(maxima), 5).save(folder / "replicates.zarr")
        >>> sorted(xr.open_datatree(folder / "replicates.zarr", engine="zarr"))
        ['bootstrap', 'margins']
        """
        save_groups(self._group, lambda: groups_of(self), path, overwrite, storage_options)

    def __repr__(self) -> str:
        return _as_text(self)

    def _repr_html_(self) -> str:
        return _as_html(self)


# The functions below are the only way from a public result to what it holds.


def estimate_of(fit: Fit[AnyEstimate]) -> AnyEstimate:
    """The estimate behind a public fit."""
    return fit._estimate


def result_of(estimate: Estimate) -> Any:
    """The public fit for an estimate."""
    return estimate.family.result(estimate)


def group_of(result: Fit | Result) -> str:
    """The name of the group that holds a result in a store."""
    return estimate_of(result).family.group if isinstance(result, Fit) else result._group


def groups_of(result: Fit | Result, earlier: bool = True) -> Groups:
    """What to store of a result, after the `earlier` steps that it rests on if those are wanted."""
    if isinstance(result, Fit):
        return fit_groups(estimate_of(result), earlier)
    return (result._earlier_groups() if earlier else {}) | result._own_groups()


def description_of(result: Fit | Result) -> Description:
    """A result in words, without its doubts."""
    if isinstance(result, Result):
        return result._describe()
    if (estimate := estimate_of(result)).is_replicate:
        return Description(
            f"A {estimate.family.name} at resampled parameters", None, ["See .params."]
        )
    return estimate.family.describe(estimate)


def known_doubts(result: Fit | Result) -> list[Doubt]:
    """The doubts that can be shown without starting a computation."""
    if isinstance(result, Result):
        return result._known_doubts()
    estimate = estimate_of(result)
    unknown = estimate.doubts_if_checked is None and estimate.is_lazy
    return [] if unknown or estimate.is_replicate else estimate.doubts


def asked_of(fit: Fit, at: Mapping[str, Any] | None, values: Mapping[str, Any]) -> dict[str, Any]:
    """The covariates that a method got as the mapping `at` and as keywords, together.

    Every method of every fit takes its covariates from here, so all warn of extrapolation alike.
    """
    covariates = {**(at or {}), **values}
    announce(extrapolation_doubts(estimate_of(fit), covariates))
    return covariates


def _with_doubts(result: Fit | Result) -> Description:
    title, table, notes = description_of(result)
    doubts = (f"Doubt ({doubt.code}): {doubt}" for doubt in known_doubts(result))
    return Description(title, table, [*notes, *doubts])


def _as_text(result: Fit | Result) -> str:
    title, table, notes = _with_doubts(result)
    body = [] if table is None else [table.to_string(float_format="{:.5g}".format)]
    return "\n".join([title, *body, *notes])


def _as_html(result: Fit | Result) -> str:
    title, table, notes = _with_doubts(result)
    body = "" if table is None else table.to_html(float_format="{:.5g}".format, border=0)
    remarks = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
    return f"<div><p><strong>{html.escape(title)}</strong></p>{body}{remarks}</div>"
