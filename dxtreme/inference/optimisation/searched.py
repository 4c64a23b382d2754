"""What is read off the fit of a composite likelihood over many sites."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from dxtreme.errors import InputError
from dxtreme.inference.estimate import Estimate
from dxtreme.inference.formulas.models import AnyModel, with_specs
from dxtreme.inference.optimisation.tabulation import flagged
from dxtreme.kernels import status


def converged(estimate: Estimate) -> Any:
    """Whether the search ended at a maximum: one answer, or one for each region."""
    return plain((estimate["status"] == status.OK).drop_attrs(deep=False))


def on_bound(estimate: Estimate) -> tuple[str, ...]:
    """The parameters that ended on a bound, in any region."""
    return flagged(estimate.select(["on_bound"]), "on_bound")


def with_constants(model: AnyModel, estimate: Estimate) -> AnyModel:
    """The model with its constant parameters fixed at a single estimate."""
    constants = (p.name for p in estimate.parameters if not p.design)
    return with_specs(model, **{name: float(estimate[name].item()) for name in constants})


def model_at(model: AnyModel, estimate: Estimate, covariates: Mapping[str, Any]) -> AnyModel:
    """The model with every parameter fixed, at one value of each covariate."""
    if (natural := estimate.at(covariates)).sizes:
        raise InputError(
            "This method takes one value for each covariate, and one replicate at a time."
        )
    return with_specs(model, **{str(name): float(value) for name, value in natural.items()})


def plain(values: xr.DataArray) -> Any:
    """A Python scalar, unless there is one value for each region or site."""
    return values if values.ndim else values.item()
