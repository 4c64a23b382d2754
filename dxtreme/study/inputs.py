"""What a study reads, with every check that needs no computation."""

import inspect
from dataclasses import dataclass
from typing import Self

import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.locations import absolute
from dxtreme.data.maxima import block_maxima, split_by_site
from dxtreme.data.reading import expand, open_variable, signature
from dxtreme.data.selection import select_labels, select_period, select_region
from dxtreme.data.stations import read_stations
from dxtreme.errors import InputError, check_integer
from dxtreme.margins.gev import fit_gev
from dxtreme.maxstable.families import FAMILIES
from dxtreme.maxstable.fit import free_parameters
from dxtreme.maxstable.models import MaxStableModel
from dxtreme.maxstable.request import Request
from dxtreme.study.settings import Data, Dependence, Study, unknown_key


@dataclass(frozen=True)
class Inputs:
    """Lazy arrays, and the model."""

    study: Study
    series: xr.DataArray
    maxima: xr.DataArray
    model: MaxStableModel
    request: Request

    @classmethod
    def of(cls, study: Study) -> Self:
        """Open the data, and try each stage's arguments on it."""
        series, dependence = open_series(study.data), study.dependence
        maxima = block_maxima(series, **dict(study.maxima))
        minima, model = study.maxima.minima, _model(dependence)
        request = Request.check(
            maxima,
            dependence.margins,
            study.margins.by,
            minima,
            dependence.metric,
            weights=dependence.weights,
        )
        fit_gev(split_by_site(maxima, time_dim(maxima)), **dict(study.margins), minima=minima)
        free_parameters(model, request, None)
        request.check_reach(dependence.max_distance)
        if study.bootstrap.n:
            check_integer("The number of replicates", study.bootstrap.n, 2)
            request.blocks.resampling_units(study.bootstrap.block)
        return cls(study, series, maxima, model, request)

    @property
    def locations(self) -> list[str]:
        """What the workers have to read."""
        return expand(self.study.data.path) if self.series.chunks else []

    def signature(self) -> str:
        """Changes whenever the files do."""
        data, name = self.study.data, str(self.series.name)
        paths = filter(None, (data.path, data.sites))
        return "".join(signature(absolute(path), name, data.storage_options) for path in paths)


def open_series(data: Data) -> xr.DataArray:
    """The variable of a study, cut to its region and period."""
    if data.sites:
        series = read_stations(data.path, data.sites).rename(data.var or "value")
    elif data.path.lower().endswith((".csv", ".tsv", ".txt")):
        raise InputError(
            "A table of stations needs their positions too: give --sites (data.sites)."
        )
    else:
        series = open_variable(data.path, data.var, data.storage_options)
    limits = {axis: pair for axis in ("lat", "lon", "x", "y") if (pair := getattr(data, axis))}
    series = select_period(select_labels(series, data.select), data.start, data.end)
    return select_region(series, limits)


def _model(dependence: Dependence) -> MaxStableModel:
    if dependence.model not in FAMILIES:
        raise InputError(f"There is no model '{dependence.model}'. Use {', '.join(FAMILIES)}.")
    family = FAMILIES[dependence.model]
    valid = list(inspect.signature(family).parameters)
    for key in dependence.parameters:
        if key not in valid:
            raise InputError(
                f"{dependence.model}: {unknown_key(f'dependence.parameters.{key}', valid)}"
            )
    return family(**dependence.parameters)
