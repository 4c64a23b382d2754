"""What every kind of study reads: one series, and its covariates."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from dxtreme.data.covariates import Covariates
from dxtreme.data.time.blocks import Blocks
from dxtreme.errors import InputError
from dxtreme.io.grids import expand
from dxtreme.io.indices import read_index
from dxtreme.study.settings import Study
from dxtreme.study.study_files import unknown_key


@dataclass(frozen=True)
class Source:
    """The lazy series of one variable."""

    study: Study
    series: xr.DataArray
    covariates: Covariates | None
    #: The blocks whose covariates the fits use.
    blocks: Blocks
    #: The group of the output that holds the main fit.
    group: str

    @property
    def locations(self) -> list[str]:
        """What the workers have to read."""
        return expand(self.study.data.path) if self.series.chunks else []

    @property
    def fitted_blocks(self) -> list[Blocks]:
        """Every set of blocks to which the study matches covariates."""
        return [self.blocks]


def read_covariates(study: Study) -> Covariates | None:
    """The study's indices side by side."""
    indices = [
        read_index(file.path, column=file.column, name=name, **file.dialect)
        for name, file in study.covariates.items()
    ]
    if not indices:
        return None
    axes = ["time" if isinstance(each.index, pd.DatetimeIndex) else "year" for each in indices]
    if len(set(axes)) == 1:
        return pd.concat(indices, axis=1, sort=True)
    # Yearly and monthly indices cannot share an axis.
    return xr.Dataset(
        {s.name: xr.DataArray(s.rename_axis(a)) for s, a in zip(indices, axes, strict=True)}
    )


def make_model(kind: Any, parameters: Mapping[str, Any], table: str) -> Any:
    """A model from the keys of a study file's table."""
    valid = list(inspect.signature(kind).parameters)
    for key in parameters:
        if key not in valid:
            raise InputError(f"{kind.__name__}: {unknown_key(f'{table}.{key}', valid)}")
    return kind(**parameters)


def check_at(key: str, at: Mapping[str, Any], used: set[str]) -> None:
    """Refuse covariate values that are not just those that the formulas need."""
    if set(at) != used:
        raise InputError(
            f"{key} needs a value for each covariate in use, which are "
            f"{sorted(used)}, but it has {sorted(at)}."
        )
