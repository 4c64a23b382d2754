"""The steps that every marginal fit takes, from checked arguments to its result."""

import contextlib
import contextvars
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import xarray as xr

from dxtreme.data.covariates import Covariates
from dxtreme.data.time.blocks import Blocks
from dxtreme.errors import InputError, check_choice, check_integer
from dxtreme.inference.family import Family
from dxtreme.inference.formulas.parameters import Given, Parameters
from dxtreme.inference.results import result_of
from dxtreme.margins.ensembles.pooling import check_ensemble
from dxtreme.margins.estimate import SEASONAL, MarginEstimate, Observations
from dxtreme.margins.pooling.family import POOLED
from dxtreme.margins.pooling.fit import fit_surface, prepared_surface
from dxtreme.margins.smoothing.fit import fit_smoothed
from dxtreme.margins.smoothing.settings import Smoothing, checked_reaches
from dxtreme.margins.smoothing.smoother import Smoother
from dxtreme.margins.spec import Method, SiteBySite, Smoothed, Spec, Surface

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
        raise InputError("pooled=True fits one surface, so there is nothing to smooth.")
    if pooled:
        return Surface(scale_link)
    if scale_link != "log":
        raise InputError("scale_link='identity' goes with pooled=True.")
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
                "A pooled fit has one surface for all blocks. Use month in a formula, or by=None."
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
        raise InputError(f"by={by!r} cannot go with a formula in {seasonal[0]}. Use by=None.")
    return blocks.grouping(None if seasonal and by == "auto" else by)
