"""What every kind of study reads: one series, and its covariates."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.blocks import Blocks
from dxtreme.data.checksum import digest
from dxtreme.data.indices import read_index
from dxtreme.data.locations import absolute
from dxtreme.data.reading import expand, signature
from dxtreme.errors import InputError
from dxtreme.study.series import source_names
from dxtreme.study.settings import Study
from dxtreme.study.study_files import unknown_key


@dataclass(frozen=True)
class Source:
    """The lazy series of one variable."""

    study: Study
    series: xr.DataArray
    covariates: pd.DataFrame | None
    #: The blocks whose covariates the fits use.
    blocks: Blocks
    #: The group of the output that holds the main fit.
    group: str

    @property
    def locations(self) -> list[str]:
        """What the workers have to read."""
        return expand(self.study.data.path) if self.series.chunks else []

    @property
    def covariate_digest(self) -> str | None:
        """Of the months that the blocks cover, since index files grow every month."""
        if self.covariates is None:
            return None
        blocks, index = self.blocks, self.covariates.index
        month = 12 * index.year + index.month - 1
        inside = (month >= blocks.start.min()) & (month < blocks.start.max() + blocks.length)
        return digest(np.nan_to_num(self.covariates[inside].to_numpy(float)))

    def signature(self) -> str:
        """Changes whenever the files do."""
        data = self.study.data
        return "".join(
            signature(absolute(path), name, data.storage_options)
            for path in filter(None, (data.path, data.sites))
            for name in source_names(data, str(self.series.name))
        )


def read_covariates(study: Study) -> pd.DataFrame | None:
    """The study's indices side by side."""
    indices = [
        read_index(file.path, column=file.column, name=name, **file.dialect)
        for name, file in study.covariates.items()
    ]
    return pd.concat(indices, axis=1, sort=True) if indices else None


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
