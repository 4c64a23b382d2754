"""Everything that determined a fit, in a form that a store keeps and that can be compared."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.checksum import digest


@dataclass(frozen=True)
class Recipe:
    """The kind, settings and digests of the inputs that determined a fit.

    A study describes each group of its output in the same way (`study/recipes.py`).

    Two fits with equal recipes are the same fit, so the replicates of one serve for the other. A
    recipe is made only from what a store keeps. A loaded fit therefore has one without its data,
    even from a store of format 1, whose header holds none.
    """

    kind: str
    settings: Mapping[str, Any]
    #: By name, such as "input", "coordinates" and "covariates".
    digests: Mapping[str, str]
    margins: "Recipe | None" = None

    @classmethod
    def of(
        cls,
        kind: str,
        settings: Mapping[str, Any],
        inputs: xr.Dataset,
        covariates: pd.DataFrame,
        margins: "Recipe | None" = None,
    ) -> Self:
        """Make the recipe of a fit.

        `inputs` has the "checksum" of each site's data, and the arrays that were arguments.
        """
        digests = {
            "input" if name == "checksum" else str(name): _of_variables({name: array.variable})
            for name, array in inputs.items()
        }
        digests["coordinates"] = _of_variables({k: c.variable for k, c in inputs.coords.items()})
        digests["covariates"] = digest(covariates.index.to_numpy(float), covariates.to_numpy(float))
        return cls(kind, dict(settings), digests, margins)

    def as_header(self) -> dict[str, Any]:
        """The recipe as plain JSON values, for the header of a store.

        A difference in a key that ends in "digest" is reported without its values.
        """
        digests = {f"{name}_digest": value for name, value in self.digests.items()}
        first_step = {"margins_recipe": self.margins.as_header()} if self.margins else {}
        return {"kind": self.kind, **self.settings, **digests, **first_step}


def _of_variables(variables: Mapping[Any, xr.Variable]) -> str:
    """A digest of names, dimensions and values that a round trip through Zarr leaves alone."""
    arrays = []
    for name in sorted(variables, key=str):
        variable = variables[name]
        arrays += [_as_bytes(repr((name, variable.dims))), _canonical(variable.values)]
    return digest(*arrays)


def _canonical(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "biu":
        return values.astype(np.int64)
    if values.dtype.kind == "f":  # NaN has many bit patterns, and zero has two.
        return np.where(np.isnan(values), np.nan, values.astype(float) + 0.0)
    if values.dtype.kind in "Mm":
        return values.astype(f"{values.dtype.kind}8[s]").astype(np.int64)
    return _as_bytes("\0".join(map(str, values.ravel().tolist())))


def _as_bytes(text: str) -> np.ndarray:
    return np.frombuffer(text.encode(), np.uint8)
