"""The steps that every marginal fit takes, from checked arguments to its result."""

import contextlib
import contextvars
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.covariates import Covariates
from dxtreme.data.entry import as_maxima
from dxtreme.data.maxima import whole_in_time
from dxtreme.data.time.blocks import Blocks, resolve_minima
from dxtreme.data.time.members import Members
from dxtreme.errors import InputError, check_choice, check_integer
from dxtreme.inference.family import Family
from dxtreme.inference.formulas.parameters import Given, Parameters
from dxtreme.inference.results import result_of
from dxtreme.margins.distributions.zeros import zero_settings
from dxtreme.margins.estimate import SEASONAL, MarginEstimate, Observations
from dxtreme.margins.families import GEV, POOLED
from dxtreme.margins.members import check_ensemble, checked_members, with_members_in_time
from dxtreme.margins.model import scaling_settings
from dxtreme.margins.ranks import MIN_N
from dxtreme.margins.site_by_site import GevEstimate
from dxtreme.margins.smoothing.choice import Smoothing, checked_reaches
from dxtreme.margins.smoothing.smoother import Smoother, fit_smoothed
from dxtreme.margins.spec import Maxima, Method, SiteBySite, Smoothed, Spec, Surface
from dxtreme.margins.surfaces.fit import fit_surface, prepared_surface

_CHECKING = contextvars.ContextVar("checking", default=False)


@contextlib.contextmanager
def checking_only() -> Iterator[None]:
    """Have the fits that are not lazy stop once they have checked their arguments."""
    token = _CHECKING.set(True)
    try:
        yield
    finally:
        _CHECKING.reset(token)


def checked_parameters(kind: type[MarginEstimate], **arguments: Any) -> Given:
    """Each parameter as None, a number or a formula."""
    given = {name: kind.domains[name].check(name, value) for name, value in arguments.items()}
    if all(isinstance(value, float) for value in given.values()):
        raise InputError("Every parameter is fixed, so there is nothing to fit. Leave one as None.")
    if isinstance(shape := given["shape"], float) and not -1 < shape < 4:
        raise InputError(f"A fixed shape must lie between -1 and 4, not {shape:g}.")
    return dict.fromkeys(kind.domains) | given


def chosen_method(smoothing: Smoothing, pooled: bool = False, scale_link: str = "log") -> Method:
    """The method that the arguments of a public fit ask for."""
    reaches = checked_reaches(smoothing)
    check_choice("scale_link", scale_link, ("log", "identity"))
    if pooled and reaches is not None:
        raise InputError(
            "pooled=True fits one surface, so there is nothing to smooth.",
            advises=["pooled", "smoothing"],
        )
    if pooled:
        return Surface(scale_link)
    if scale_link != "log":
        raise InputError(
            "scale_link='identity' goes with pooled=True.", advises=["scale_link", "pooled"]
        )
    return SiteBySite() if reaches is None else Smoothed(reaches)


def fit_margins(
    family: Family,
    kind: type[MarginEstimate],
    data: Observations,
    spec: Spec,
    covariates: Covariates | None,
) -> Any:
    """The public fit of a family at every site, with an estimate of this `kind`, or a surface."""
    check_integer("min_n", spec.min_n, 3)
    maxima = data["maxima"]
    blocks = Blocks.of(maxima)
    spec = replace(spec, min_n=int(spec.min_n), units=maxima.attrs.get("units"))
    pooled = isinstance(spec.method, Surface)
    if spec.members:
        check_ensemble(blocks, pooled)
    if pooled:
        surface = prepared_surface(POOLED, data, spec, blocks, covariates)
        if _grouping(spec.by, blocks, surface.parameters):
            raise InputError(
                "A pooled fit has one surface for all blocks. Use month in a formula, or by=None.",
                advises=[("by", None)],
            )
        return result_of(surface if _CHECKING.get() else fit_surface(surface))
    parameters = Parameters.for_blocks(kind.domains_for(spec), spec.parameters, blocks, covariates)
    spec = replace(spec, by=_grouping(spec.by, blocks, parameters))
    fields: dict[str, Any] = {"spec": spec, "parameters": parameters, "blocks": blocks}
    empty = kind(family=family, variables=xr.Dataset(), data=data, **fields)
    if not empty.is_smoothed:
        return result_of(_fitted(empty))
    smoother = Smoother.of(empty)
    return result_of(empty if _CHECKING.get() else fit_smoothed(smoother).announced())


def _fitted(empty: MarginEstimate) -> MarginEstimate:
    """Fit a prepared estimate, lazily if its data is Dask-backed."""
    estimate = empty.with_variables(empty.fitted_variables())
    return estimate if estimate.is_lazy else estimate.announced()


def _grouping(by: str | None, blocks: Blocks, parameters: Parameters) -> str | None:
    seasonal = [name for name in SEASONAL if name in parameters.variables]
    if seasonal and by in ("month", "season"):
        raise InputError(
            f"by={by!r} cannot go with a formula in {seasonal[0]}. Use by=None.",
            advises=[("by", None)],
        )
    return blocks.grouping(None if seasonal and by == "auto" else by)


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
) -> Any:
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
        ``dayofyear`` of the block's start are always there.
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
    smoothing : "auto", float or mapping, optional
        Let each site borrow from its neighbours. "auto" chooses how far for each parameter, by
        cross-validation over years. A distance, in km on the sphere, is the reach of all
        parameters, and a mapping such as ``{"shape": 300, "scale": "auto"}`` smooths only those
        that it names. A smoothed fit is not lazy, but its results stay on the workers.
    members : str or list of str, optional
        Dimensions whose entries are further samples of the same site, such as the members and
        lead times of an ensemble. Errors and resampling take the year as their unit.
    scaling : str, optional
        A formula without an intercept, such as ``"gmst"``. Location and scale are both multiplied
        by its exponential, as is usual for rain. Its coefficients are ``scaling_coef``.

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
    maxima = as_maxima(maxima)
    given = checked_parameters(GevEstimate, location=location, scale=scale, shape=shape)
    _check_method(method, given)
    minima = resolve_minima(maxima, minima)
    zero_rule = zero_settings(zeros).get("zeros", "auto")
    spec = Spec(
        model="gev",
        parameters={**given, **scaling_settings(scaling, given, method, pooled)},
        method=chosen_method(smoothing, pooled, scale_link),
        sample=Maxima(minima=minima, members=checked_members(maxima, members), zeros=zero_rule),
        estimation="mle" if method == "mle" else "lmoments",
        by=by,
        min_n=min_n,
    )
    data = {"maxima": whole_in_time(maxima, time_dim(maxima))}
    data = with_members_in_time(data, spec.members)
    return fit_margins(GEV, GevEstimate, data, spec, covariates)


def _check_method(method: str, given: Given) -> None:
    check_choice("method", method, ("mle", "lmoments"))
    shape = given["shape"]
    if method == "mle":
        return
    if isinstance(shape, str) or given["location"] is not None or given["scale"] is not None:
        raise InputError(
            "method='lmoments' takes no formula and fixes only shape. Use 'mle'.",
            advises=["method"],
        )
    if shape is not None and not -1 < shape < 1:
        raise InputError(
            f"method='lmoments' needs a shape between -1 and 1, not {shape:g}.", advises=["shape"]
        )
