"""The base of every public fit, and the base of the other results that can be saved.

What all fits do alike is here too: the table of estimates, the covariance, and the check that a fit
is not asked about covariates far beyond those that it has seen.
"""

import abc
import html
import warnings
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri, stdtrit

from dxtreme.defaults import CONFIDENCE
from dxtreme.doubts import Doubt, announce
from dxtreme.errors import check_share
from dxtreme.inference.estimate import BLOCK, FREEDOM, Estimate
from dxtreme.inference.family import Description
from dxtreme.inference.formulas.links import REAL
from dxtreme.inference.formulas.parameters import COEFFICIENT
from dxtreme.inference.stored import fit_groups, save_groups
from dxtreme.io.paths import StorageOptions
from dxtreme.io.store import Groups
from dxtreme.io.store_objects import PathOrStore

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
    def loglik(self) -> float | xr.DataArray:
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

    def summary(self, confidence: float = CONFIDENCE) -> pd.DataFrame:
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
        self, path: PathOrStore, *, overwrite: bool = False, storage_options: StorageOptions = None
    ) -> None:
        """Write the fit, without its input, as a Zarr store that `dxtreme.load` opens.

        Parameters
        ----------
        path : str, path or store
            A local path, an fsspec URL, a Zarr store or group, or a writable Icechunk session.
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


AnyFit = TypeVar("AnyFit", bound=Fit)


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
        self, path: PathOrStore, *, overwrite: bool = False, storage_options: StorageOptions = None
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
    if isinstance(result, Fit):
        return estimate_of(result).family.group
    return result._group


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
    if unknown or estimate.is_replicate:
        return []
    return estimate.doubts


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


SECOND_COEFFICIENT = "coefficient2"
# A table lists the fits along one of these. Fits along any other dimension make a map.
_LISTED = ("region", "month", "season")


def limit_steps(estimate: Estimate, confidence: float) -> tuple[xr.DataArray, xr.DataArray]:
    """The lower and the upper limit of each coefficient, in standard errors from its estimate."""
    reach = _critical_values(estimate, confidence)
    shift = _skew_shift(estimate, confidence)
    return shift - reach, shift + reach


def _critical_values(estimate: Estimate, confidence: float) -> xr.DataArray:
    """How many standard errors the limits of each coefficient lie from their middle.

    In extremes a few blocks make most of a sandwich variance, which is then far less certain than
    their number suggests. Student's law gets Satterthwaite's degrees of freedom for that sum.
    A fit at every site keeps one such number for all its coefficients.
    """
    if (moves := _relative_influence(estimate)) is None:
        freedom = estimate.variables.get(FREEDOM, xr.DataArray(np.inf)).drop_attrs(deep=False)
        reach = xr.apply_ufunc(stdtrit, freedom, 0.5 + confidence / 2, dask="allowed")
        return reach * xr.DataArray(np.ones(estimate.parameters.size), dims=COEFFICIENT)
    n = (moves != 0).sum(BLOCK).clip(min=2)
    freedom = 1 / (moves**4).sum(BLOCK, skipna=False)
    return xr.apply_ufunc(stdtrit, freedom, 0.5 + confidence / 2) * (n / (n - 1)) ** 0.5


def _skew_shift(estimate: Estimate, confidence: float) -> xr.DataArray | float:
    """How far the middle of the limits lies above the estimate, in standard errors (Johnson 1978).

    A record that lacks the rare, influential blocks has both a low estimate and a low error.
    """
    if (moves := _relative_influence(estimate)) is None:
        return 0.0
    return (moves**3).sum(BLOCK, skipna=False) * (2 * ndtri(0.5 + confidence / 2) ** 2 + 1) / 6


def _relative_influence(estimate: Estimate) -> xr.DataArray | None:
    """Each block's pull on the coefficients, in standard errors, if the fit has kept it."""
    if "influence" not in estimate.variables:
        return None
    moves = estimate["influence"].drop_attrs(deep=False).drop_vars(COEFFICIENT, errors="ignore")
    variance = (moves**2).sum(BLOCK)
    return moves / variance.where(variance > 0) ** 0.5


def normal_limits(estimate: Estimate, confidence: float) -> tuple[xr.Dataset, xr.Dataset]:
    """Lower and upper limits like `params`, formed on each link's scale to stay in its domain."""
    lower = xr.Dataset()
    upper = xr.Dataset()
    both = limit_steps(estimate, confidence)
    for p in estimate.parameters.free:
        domain = REAL if p.design else p.domain
        value = estimate[p.variable]
        own = {COEFFICIENT: p.span if p.design else p.span.start}
        with np.errstate(all="ignore"):
            centre = domain.link(value)
            error = estimate[f"{p.variable}_stderr"] / domain.slopes(value)[0]
            for limits, steps in zip((lower, upper), both, strict=True):
                steps = steps.isel(own).rename({COEFFICIENT: f"{p.name}_term"} if p.design else {})
                limits[p.variable] = domain.inverse(centre + steps * error)
    return lower, upper


def summary_table(
    estimate: Estimate,
    confidence: float,
    limits: Callable[[Any, float], tuple[xr.Dataset, xr.Dataset]] = normal_limits,
) -> pd.DataFrame:
    """Estimates, standard errors and limits; for a map, their quantiles over the sites."""
    estimate = estimate.moved(variables=estimate.variables[_tabulated(estimate)].compute())
    dims = estimate["status"].dims
    parameters = estimate.parameters
    if len(dims) > 1 or (dims and dims[0] not in _LISTED):
        errors = _over_sites(estimate.stderr, dims, [0.5]).isel(quantile=0)
        return spread_over_sites(estimate).join(parameters.tabulate({"median stderr": errors}))
    lower, upper = limits(estimate, confidence)
    columns = {"estimate": estimate.params, "stderr": estimate.stderr}
    columns |= {"lower": lower, "upper": upper}
    if not dims:
        return parameters.tabulate(columns)
    tables = {}
    for label in estimate[str(dims[0])].values.tolist():
        chosen = {title: values.sel({dims[0]: label}) for title, values in columns.items()}
        tables[label] = parameters.tabulate(chosen)
    return pd.concat(tables, names=[dims[0], None])


def spread_over_sites(estimate: Estimate) -> pd.DataFrame:
    """Quantiles of each coefficient over the sites."""
    titles = ["5% of sites", "median", "95% of sites"]
    spread = _over_sites(estimate.params, estimate["status"].dims, [0.05, 0.5, 0.95])
    return estimate.parameters.tabulate({t: spread.isel(quantile=k) for k, t in enumerate(titles)})


def natural_covariance(estimate: Estimate) -> xr.DataArray:
    """The covariance on the scale of `params`, from the stored one on the scale of the links."""
    parameters = estimate.parameters
    square = (COEFFICIENT, SECOND_COEFFICIENT)
    stored = estimate["covariance"].drop_vars(square, errors="ignore")
    diagonal = xr.Variable(COEFFICIENT, np.arange(parameters.size))
    variance = stored.isel(dict.fromkeys(square, diagonal))
    # By the delta method, each link's slope is the ratio of the two standard errors.
    slope = (parameters.stacked(estimate.stderr) / np.sqrt(variance.where(variance > 0))).fillna(1)
    natural = stored * slope * slope.rename({COEFFICIENT: SECOND_COEFFICIENT})
    natural = natural.transpose(..., *square).assign_coords(
        dict.fromkeys(square, parameters.labels)
    )
    return natural.drop_attrs(deep=False).rename("covariance")


def _tabulated(estimate: Estimate) -> list[str]:
    errors = [f"{name}_stderr" for name in estimate.stderr]
    kept = [name for name in ("status", "influence", FREEDOM) if name in estimate.variables]
    return [*map(str, estimate.params), *errors, *kept]


def _over_sites(values: xr.Dataset, dims: tuple, quantiles: list[float]) -> xr.Dataset:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # If no site has a fit.
        # One parameter at a time, since the maps of a large fit come from a store or a cluster.
        return values.map(lambda each: each.compute().quantile(quantiles, dims))


# A covariate is far outside the record beyond this many times its range there. That admits the
# usual climate 1.2 degrees cooler on a record since 1990, and as many years ahead as a record has.
_FAR = 1.25


def extrapolation_doubts(
    estimate: Estimate, at: Mapping[str, Any], subject: str = "The fit is asked about"
) -> list[Doubt]:
    """A doubt for each covariate in `at` that lies far from all that the fit or its margins saw.

    `subject` opens the finding. Values that are no numbers are left for the fit to refuse.
    """
    doubts = []
    for name in sorted(at):
        ends = _fitted_range(estimate, name)
        asked = at[name]
        if ends is None or np.asarray(asked).dtype.kind not in "fiu":
            continue
        if not isinstance(asked, xr.DataArray):
            asked = xr.DataArray(np.ravel(asked), dims="_asked")
        cases = xr.broadcast(*xr.align(asked, *map(xr.DataArray, ends)))
        values, lows, highs = (each.values.ravel() for each in cases)
        beyond = np.maximum(lows - values, values - highs)
        is_far = beyond > _FAR * (highs - lows)
        if not is_far.any():
            continue
        worst = np.argmax(np.where(is_far, beyond, 0))
        farthest = values[worst]
        low = lows[worst]
        high = highs[worst]
        finding = (
            f"{subject} {name} = {farthest:.4g}, but the record runs only from {low:.4g} to "
            f"{high:.4g}. The result rests on carrying the fitted trend far beyond the data, and "
            "its limits do not allow for that."
        )
        advice = "Check the covariate's units and baseline, or choose a nearer value."
        doubts.append(Doubt("extrapolation", finding, advice))
    return doubts


def _fitted_range(estimate: Estimate, name: str) -> tuple[Any, Any] | None:
    """The range that a covariate had in the fit, or None if no formula uses it."""
    if name in estimate.covariates:
        return estimate.fitted_range(name)
    if name in estimate.parameters.variables:  # A coordinate of the sites, in a trend surface.
        seen = estimate.parameters.table[name]
        return seen.min(), seen.max()
    if estimate.margins:
        return _fitted_range(estimate.margins, name)
    return None
