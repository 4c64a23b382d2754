"""What one fit found, as one value that never changes."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from dxtreme.doubts import Doubt
from dxtreme.errors import InputError
from dxtreme.kernels import status


@dataclass(frozen=True, eq=False)
class Estimate:
    """Parameters, and whatever else was computed for them, such as errors and log-likelihood.

    A replicate, a joint refit and a loaded fit each get a new one. It is never built by replacing
    some variables of another, since the rest would then describe the wrong parameters.
    """

    variables: xr.Dataset
    #: None until the checks have run, which a lazy fit puts off.
    doubts: tuple[Doubt, ...] | None = None
    #: Whether these are parameters from a bootstrap or a posterior, with no errors of their own.
    is_replicate: bool = False

    @classmethod
    def of_replicate(cls, params: xr.Dataset, fitted: xr.DataArray, inputs: xr.Dataset) -> Self:
        """Resampled parameters, beside the `inputs` that resampling holds fixed.

        Its status is ok where it is `fitted`, and not_converged elsewhere.
        """
        code = xr.where(fitted, status.OK, status.NOT_CONVERGED).astype(np.int8)
        own = params.assign(status=code.drop_attrs(deep=False).assign_attrs(status.FLAGS))
        return cls(inputs.assign(own.data_vars), (), is_replicate=True)

    def __getitem__(self, name: str) -> xr.DataArray:
        """One variable. Asking a replicate for what only a fit has is refused in words."""
        if self.is_replicate and name not in self.variables:
            raise InputError(
                f"A replicate has its own parameters and nothing else, so it has no '{name}'. "
                "Write the statistic in terms of .params, or of what follows from them, such as "
                "return levels."
            )
        return self.variables[name]

    def select(self, names: Iterable[str]) -> xr.Dataset:
        """Some variables, with the coordinates that go with them."""
        return self.variables[[self[name].name for name in names]]

    @property
    def is_lazy(self) -> bool:
        """Whether reading its values would start a computation, or fetch them from workers."""
        return self["status"].chunks is not None
