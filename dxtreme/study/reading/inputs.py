"""What a study reads: one series, and its covariates."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.covariates import Covariates
from dxtreme.data.maxima import split_by_site
from dxtreme.data.time.blocks import Blocks
from dxtreme.errors import InputError
from dxtreme.io.grids import expand
from dxtreme.io.indices import read_index
from dxtreme.study.settings import Study, unknown_key


@dataclass
class Inputs:
    """The lazy series of one variable. Each analysis adds to it as it is prepared."""

    study: Study
    series: xr.DataArray
    covariates: Covariates | None
    #: What the `prepare` of each analysis returned, by the name of its table.
    prepared: dict[str, Any] = field(default_factory=dict)
    #: The group of the output that holds the main fit.
    group: str = ""
    #: Every set of blocks to which the study matches covariates.
    fitted_blocks: list[Blocks] = field(default_factory=list)
    #: Whether a study of maxima needs more of the series than its maxima.
    reads_raw_series: bool = False
    #: How many members of an ensemble are fitted as one sample.
    n_members: int = 1

    @property
    def maxima(self) -> xr.DataArray:
        """The lazy block maxima, in a study of maxima."""
        return self.prepared["maxima"]

    @property
    def blocks(self) -> Blocks:
        """The blocks of the maxima, or the days in a study of daily values."""
        return self.fitted_blocks[0]

    @property
    def n_sites(self) -> int:
        """The number of sites, including those without data."""
        return self.series.size // self.series.sizes[time_dim(self.series)] // self.n_members

    @property
    def lazy_series(self) -> xr.DataArray:
        """The series as a Dask array, also if it was read from a table."""
        series = self.series
        return series if series.chunks else split_by_site(series, time_dim(series))

    @property
    def locations(self) -> list[str]:
        """The files and stores that the workers have to read."""
        return expand(self.study.data.path) if self.series.chunks else []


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
