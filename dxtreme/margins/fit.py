"""From a specification and its data to an estimate, and `fit_gev`, which begins that way."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.covariates import Covariates
from dxtreme.data.entry import as_maxima
from dxtreme.data.maxima import whole_in_time
from dxtreme.data.qualifiers import without_qualifiers
from dxtreme.data.time.blocks import Blocks, resolve_minima
from dxtreme.data.time.members import Members
from dxtreme.defaults import MIN_N
from dxtreme.errors import InputError, check_choice, check_integer
from dxtreme.inference.family import Family
from dxtreme.inference.formulas.grammar import check_formula
from dxtreme.inference.formulas.parameters import Given, Parameters
from dxtreme.inference.results import result_of
from dxtreme.margins.distributions.base import Distribution
from dxtreme.margins.distributions.gev import GEV
from dxtreme.margins.distributions.zeros import Rule
from dxtreme.margins.estimate import SEASONAL, MarginEstimate, Observations, Problem, block_years
from dxtreme.margins.estimators import estimator_class
from dxtreme.margins.families import family_of
from dxtreme.margins.members import check_enough_years, checked_members, with_members_in_time
from dxtreme.margins.own_covariates import matched, on_labels_of
from dxtreme.margins.results import GevFit, PooledFit
from dxtreme.margins.site_by_site import fit_site_by_site
from dxtreme.margins.smoothing.smoother import Smoother, fit_smoothed
from dxtreme.margins.spec import (
    Maxima,
    SiteBySite,
    Smoothed,
    Smoothing,
    Spec,
    Surface,
    checked_persistence,
    chosen_method,
)
from dxtreme.margins.surfaces.design import surface_problem
from dxtreme.margins.surfaces.fit import fit_surface


class Request(NamedTuple):
    """The arguments of `fit` and `prepare`, as they follow from those of a public function."""

    spec: Spec
    data: Observations
    covariates: Covariates | None


def fit(spec: Spec, data: Observations, covariates: Covariates | None = None) -> MarginEstimate:
    """Fit any marginal model. An estimate that is not lazy warns of its doubts at once."""
    problem = prepare(spec, data, covariates)
    estimate = _METHODS[type(spec.method)].solve(problem, family_of(spec))
    waits_to_be_computed = estimate.is_lazy and not spec.method.borrows
    if waits_to_be_computed:
        return estimate
    return estimate.announced()


def prepare(spec: Spec, data: Observations, covariates: Covariates | None = None) -> Problem:
    """The first half of `fit`, which refuses what cannot be fitted and computes nothing."""
    check_integer("min_n", spec.min_n, 3)
    maxima = data["maxima"]
    spec = replace(spec, min_n=int(spec.min_n), units=maxima.attrs.get("units"))
    return _METHODS[type(spec.method)].prepare(spec, data, Blocks.of(maxima), covariates)


def _prepare_sites(
    spec: Spec, data: Observations, blocks: Blocks, covariates: Covariates | None
) -> Problem:
    if spec.members:
        check_enough_years(block_years(blocks))
    domains = estimator_class(spec).domains(spec)
    own = matched(data, spec.members, covariates, spec.covariate_names)
    parameters = Parameters.for_blocks(domains, spec.parameters, blocks, covariates, own.columns)
    spec = replace(spec, by=_grouping(spec.by, blocks, parameters), own_covariates=own.names)
    problem = Problem(spec=spec, parameters=parameters, blocks=blocks, data=own.data)
    problem.bases()  # It refuses a formula that does not vary within a month or season.
    return problem


def _prepare_smoothed(
    spec: Spec, data: Observations, blocks: Blocks, covariates: Covariates | None
) -> Problem:
    problem = _prepare_sites(spec, data, blocks, covariates)
    problem.check_shared_covariates()
    Smoother.of(problem)  # It refuses sites and reaches that do not suit.
    return problem


def _prepare_surface(
    spec: Spec, data: Observations, blocks: Blocks, covariates: Covariates | None
) -> Problem:
    problem = surface_problem(spec, data, blocks, covariates)
    if _grouping(spec.by, blocks, problem.parameters):
        raise InputError(
            "A pooled fit has one surface for all blocks. Use month in a formula, or by=None.",
            advises=[("by", None)],
        )
    return problem


def _grouping(by: str | None, blocks: Blocks, parameters: Parameters) -> str | None:
    """What is fitted apart: "month", "season" or None. A seasonal formula takes their place."""
    seasonal = [name for name in SEASONAL if name in parameters.variables]
    if seasonal and by in ("month", "season"):
        raise InputError(
            f"by={by!r} cannot go with a formula in {seasonal[0]}. Use by=None.",
            advises=[("by", None)],
        )
    if seasonal and by == "auto":
        by = None
    return blocks.grouping(by)


class _Steps(NamedTuple):
    prepare: Callable[[Spec, Observations, Blocks, Covariates | None], Problem]
    solve: Callable[[Any, Family], MarginEstimate]


_METHODS = {
    SiteBySite: _Steps(_prepare_sites, fit_site_by_site),
    Smoothed: _Steps(_prepare_smoothed, fit_smoothed),
    Surface: _Steps(_prepare_surface, fit_surface),
}


# Fits to block maxima.


def fit_gev(
    maxima: xr.DataArray,
    *,
    location: float | str | None = None,
    scale: float | str | None = None,
    shape: float | str | None = None,
    covariates: Covariates | None = None,
    by: str | None = "auto",
    pooled: bool = False,
    method: str = "mle",
    scale_link: str = "log",
    minima: bool | None = None,
    min_n: int = MIN_N,
    zeros: bool | str | None = "auto",
    smoothing: Smoothing = None,
    members: Members | None = None,
    scaling: str | None = None,
    persistence: float = 0.0,
) -> GevFit | PooledFit:
    """Fit a generalised extreme-value distribution at every site.

    The fit is lazy on Dask-backed data. A site that cannot be fitted gets a `status` that says why,
    and raises no error.

    Parameters
    ----------
    maxima : xarray.DataArray
        Block maxima, such as those of `block_maxima`. Each entry of the dimensions other than time
        is fitted separately.
    location, scale, shape : None, float or str
        None is estimated, a number is fixed, and a string is a formula such as ``"1 + year"``
        (for the logarithm, in `scale`). A positive shape is heavy-tailed; ``shape=0`` is Gumbel.
    covariates : Series, DataFrame, DataArray or Dataset, optional
        Named series by date, averaged over the months of each block. ``year``, ``month`` and
        ``dayofyear`` of the block's start are always there. An array may have any further
        dimensions of the data, such as ``model``, ``run`` or the sites. It may be missing only
        where the data is.
    by : {"auto", "month", "season", None}
        Fit each month or season apart. "auto" does so for monthly or seasonal maxima, unless a
        formula uses ``month`` or ``dayofyear``. None pools them.
    pooled : bool
        Fit one trend surface to all sites, at once and not lazily. Formulas may then use the
        sites' coordinates, as in ``"1 + lon + lat + elevation + soi + lat:soi"``.
    method : {"mle", "lmoments"}
        Whether to fit by maximum likelihood or by L-moments. L-moments take no formulas, can fix
        only `shape`, and give no standard errors.
    scale_link : {"log", "identity"}
        In a pooled fit, the scale on which the formula of `scale` is linear.
    minima : bool, optional
        Whether the data are minima. The parameters then describe the negated data, so a positive
        trend in `location` means falling minima. Return levels keep the data's own sign. It is
        required for data that `block_maxima` marked as minima.
    min_n : int
        Sites with fewer values get the status ``too_few``.
    zeros : "auto", True or None
        Give blocks whose extreme is zero, as in years without snow, a probability of their own,
        and fit the GEV to the rest. "auto" does so where all other values are positive and zero
        is the commonest, and says so. True does so for any zero, and None never.
    smoothing : "auto", "uniform", float or mapping, optional
        Let each site borrow from its neighbours. "uniform" chooses how far for each parameter, by
        cross-validation over years. "auto" does the same, and keeps the summits, coasts and regions
        that the records show. A distance, in km on the sphere, is the reach of all parameters, and
        a mapping such as ``{"shape": 300, "scale": "auto"}`` smooths only those that it names. A
        smoothed fit is not lazy, but its results stay on the workers.
    members : str or list of str, optional
        Dimensions whose entries are further samples of the same site, such as the members and
        lead times of an ensemble. Errors and resampling take the year as their unit.
    scaling : str, optional
        A formula without an intercept, such as ``"gmst"``. Location and scale are both multiplied
        by its exponential, as is usual for rain. Its coefficients are ``scaling_coef``.
    persistence : float
        The correlation of one year's extremes with the next one's, as the doubt
        ``persistent_years`` gives it. Errors, limits and tests then allow for it. The estimates
        stay the same.

    Returns
    -------
    GevFit or PooledFit

    Examples
    --------
    >>> fit = dx.fit_gev(maxima, location="1 + year")
    >>> list(fit.params)
    ['location_coef', 'scale', 'shape']
    >>> fit.return_level(100, year=2020).dims
    ('y', 'x')
    """
    request = specify_maxima(
        GEV,
        maxima,
        location=location,
        scale=scale,
        shape=shape,
        covariates=covariates,
        by=by,
        pooled=pooled,
        method=method,
        scale_link=scale_link,
        minima=minima,
        min_n=min_n,
        zeros=zeros,
        smoothing=smoothing,
        members=members,
        scaling=scaling,
        persistence=persistence,
    )
    return result_of(fit(*request))


def with_defaults(function: Callable[..., Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """Some keywords of a public fit, completed with the defaults of the others."""
    return {**(function.__kwdefaults__ or {}), **options}


def specify_maxima(
    distribution: Distribution,
    maxima: xr.DataArray,
    *,
    location: float | str | None,
    scale: float | str | None,
    shape: float | str | None,
    covariates: Covariates | None,
    by: str | None,
    pooled: bool,
    method: str,
    scale_link: str,
    minima: bool | None,
    min_n: int,
    zeros: bool | str | None,
    smoothing: Smoothing,
    members: Members | None,
    scaling: str | None,
    persistence: float,
) -> Request:
    """Check the arguments of `fit_gev`, for any distribution, and turn them into those of `fit`."""
    maxima = without_qualifiers(as_maxima(maxima))
    given = checked_parameters(distribution, location=location, scale=scale, shape=shape)
    check_choice("method", method, ("mle", "lmoments"))
    if method == "lmoments":
        _check_lmoments(distribution, given)
    sample = Maxima(
        minima=resolve_minima(maxima, minima),
        members=checked_members(maxima, members),
        zeros=_checked_zeros(zeros),
    )
    if scaling is not None:
        _check_scaling(scaling, given, method, pooled)
        if distribution.log_base:  # A factor on the values is a shift of their logarithms.
            given["location"] = f"{given['location'] or 1} + {scaling}"
        else:
            given["scaling"] = scaling
    spec = Spec(
        model=distribution.name,
        parameters=given,
        sample=sample,
        method=chosen_method(smoothing, pooled, scale_link),
        estimation="mle" if method == "mle" else "lmoments",
        by=by,
        min_n=min_n,
        persistence=checked_persistence(persistence),
    )
    data = {"maxima": whole_in_time(maxima, time_dim(maxima))}
    covariates = on_labels_of(maxima, covariates, spec.covariate_names)
    return Request(spec, with_members_in_time(data, spec.members), covariates)


def checked_parameters(distribution: Distribution, **arguments: Any) -> dict[str, Any]:
    """Those of the arguments that the distribution has, each as None, a number or a formula."""
    domains = distribution.domains
    given = {}
    for name, value in arguments.items():
        if name in domains:
            given[name] = domains[name].check(name, value)
        elif value is not None:
            raise InputError(
                f"The {distribution.title} has no {name}. Leave out {name}=.", advises=[name]
            )
    if all(isinstance(value, float) for value in given.values()):
        raise InputError("Every parameter is fixed, so there is nothing to fit. Leave one as None.")
    if isinstance(shape := given.get("shape"), float):
        distribution.check_fixed_shape(shape)
    return given


def _check_lmoments(distribution: Distribution, given: Given) -> None:
    shape = given.get("shape")
    if isinstance(shape, str) or given["location"] is not None or given["scale"] is not None:
        raise InputError(
            "method='lmoments' takes no formula and fixes only shape. Use 'mle'.",
            advises=["method"],
        )
    if shape is not None:
        distribution.check_fixed_shape(shape, by_lmoments=True)


def _checked_zeros(zeros: Any) -> Rule:
    if isinstance(zeros, str) and zeros == "auto":
        return "auto"
    if not (zeros is None or isinstance(zeros, bool | np.bool_)):
        raise InputError(f"zeros must be 'auto', True or None, not {zeros!r}.")
    return True if zeros else None


def _check_scaling(scaling: Any, given: Given, method: str, pooled: bool) -> None:
    if not isinstance(scaling, str) or not check_formula(scaling):
        raise InputError(f"scaling is a formula in covariates, such as 'gmst', not {scaling!r}.")
    if "1" in (term.strip() for term in scaling.split("+")):
        raise InputError(
            f"scaling takes no intercept, since location and scale hold it. Remove the 1 from "
            f"{scaling!r}."
        )
    if pooled or method != "mle":
        raise InputError(
            "scaling needs method='mle' and pooled=False.", advises=["method", "pooled"]
        )
    for name in ("location", "scale"):
        if isinstance(given[name], float):
            raise InputError(f"With scaling, the {name} cannot be fixed. Leave out {name}=.")
