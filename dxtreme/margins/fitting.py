"""The steps that every marginal fit takes, from checked arguments to its result."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.covariates import Covariates
from dxtreme.data.maxima import split_like
from dxtreme.data.time.blocks import Blocks
from dxtreme.errors import InputError, check_choice, check_integer
from dxtreme.inference.estimate import Estimate
from dxtreme.inference.formulas.parameters import Given, Parameters
from dxtreme.margins.margin_fit import Evidence
from dxtreme.margins.pooling.fit import PooledFit
from dxtreme.margins.return_levels import SEASONAL
from dxtreme.parallel.scheduler import thread_count

# Below this many values, starting threads costs more than it saves.
_SERIAL_SIZE = 200_000
_CHECKING = contextvars.ContextVar("checking", default=False)


@contextlib.contextmanager
def checking_only() -> Iterator[None]:
    """Have pooled fits, which are not lazy, stop once they have checked their arguments."""
    token = _CHECKING.set(True)
    try:
        yield
    finally:
        _CHECKING.reset(token)


def checked_parameters(kind: Any, **arguments: Any) -> Given:
    """Each parameter as None, a number or a formula."""
    given = {name: kind._domains[name].check(name, value) for name, value in arguments.items()}
    if all(isinstance(value, float) for value in given.values()):
        raise InputError("Every parameter is fixed, so there is nothing to fit. Leave one as None.")
    if isinstance(shape := given["shape"], float) and not -1 < shape < 4:
        raise InputError(f"A fixed shape must lie between -1 and 4, not {shape:g}.")
    return dict.fromkeys(kind._domains) | given


def fit_margins(
    kind: Any,
    evidence: Evidence,
    settings: dict[str, Any],
    covariates: Covariates | None,
    pooled: bool = False,
    scale_link: str = "log",
) -> Any:
    """A fit of class `kind` at every site, or else a pooled one.

    `settings` has the parameters, and model, by, method, minima and min_n.
    """
    check_integer("min_n", settings["min_n"], 3)
    check_choice("scale_link", scale_link, ("log", "identity"))
    maxima = evidence["maxima"]
    blocks, units = Blocks.of(maxima), maxima.attrs.get("units")
    settings = settings | {"min_n": int(settings["min_n"]), "units": units}
    if pooled:
        settings["scale_link"] = scale_link
        fit = PooledFit._prepared(evidence, settings, blocks, covariates)
        if _grouping(settings["by"], blocks, fit._parameters):
            raise InputError(
                "A pooled fit has one surface for all blocks. Use month in a formula, or by=None."
            )
        return fit if _CHECKING.get() else fit._estimated()
    if scale_link != "log":
        raise InputError("scale_link='identity' goes with pooled=True.")
    parameters = Parameters.for_blocks(kind._domains, settings, blocks, covariates)
    settings["by"] = _grouping(settings["by"], blocks, parameters)
    fit = kind(Estimate(xr.Dataset()), settings, parameters, blocks)
    if maxima.chunks is not None:
        return fit._estimated_from(evidence)
    threaded = maxima.size > _SERIAL_SIZE and thread_count() > 1
    lazy = fit._estimated_from(
        split_like(evidence, maxima, time_dim(maxima)) if threaded else evidence
    )
    lazy._evidence = evidence
    return lazy._with(lazy._dataset.compute(scheduler="threads"))._announced()


def _grouping(by: str | None, blocks: Blocks, parameters: Parameters) -> str | None:
    seasonal = [name for name in SEASONAL if name in parameters.variables]
    if seasonal and by in ("month", "season"):
        raise InputError(f"by={by!r} cannot go with a formula in {seasonal[0]}. Use by=None.")
    return blocks.grouping(None if seasonal and by == "auto" else by)
