"""What a study reads, with every check that needs no computation."""

import inspect
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.cluster.pair_tables import check_bins
from dxtreme.data.axes import time_dim
from dxtreme.data.checksum import digest
from dxtreme.data.indices import read_index
from dxtreme.data.locating import locate
from dxtreme.data.locations import absolute
from dxtreme.data.maxima import block_maxima, split_by_site
from dxtreme.data.reading import expand, signature
from dxtreme.errors import InputError, check_integer
from dxtreme.inference.expressions import stratum_members
from dxtreme.inference.resampling import folder_name
from dxtreme.margins.gev import fit_gev
from dxtreme.margins.gev_result import GevFit
from dxtreme.maxstable.families import FAMILIES
from dxtreme.maxstable.fit import free_parameters
from dxtreme.maxstable.models import MaxStableModel
from dxtreme.maxstable.request import Request
from dxtreme.maxstable.stability import Trial
from dxtreme.study.series import open_series, source_names
from dxtreme.study.settings import Dependence, Study
from dxtreme.study.study_files import unknown_key

#: Values in a map of all replicates, 1.6 GB.
_MAX_MAP_VALUES = 2e8


@dataclass(frozen=True)
class Inputs:
    """Lazy arrays and the models, for one variable."""

    study: Study
    series: xr.DataArray
    maxima: xr.DataArray
    covariates: pd.DataFrame | None
    #: By name; a lone model has the name "".
    models: dict[str, MaxStableModel]
    request: Request
    trial: Trial | None

    @classmethod
    def of(cls, study: Study) -> Self:
        """Open the data, and try each stage's arguments on it."""
        series, dependence = open_series(study.data), study.dependence
        maxima = block_maxima(series, **dict(study.maxima))
        usual = dependence.margins, study.margins.by, study.maxima.minima, dependence.metric
        request = Request.check(maxima, *usual, weights=dependence.weights)
        indices = [read_index(f.path, column=f.column, name=k) for k, f in study.covariates.items()]
        covariates = pd.concat(indices, axis=1, sort=True) if indices else None
        trial = _trial(study, series)
        inputs = cls(study, series, maxima, covariates, _models(dependence), request, trial)
        inputs.fit_margins(split_by_site(maxima, time_dim(maxima)))
        used = [free_parameters(model, request, covariates) for model in inputs.models.values()]
        request.check_reach(dependence.max_distance)
        if study.bootstrap.n:
            check_integer("The number of replicates", study.bootstrap.n, 2)
            request.blocks.resampling_units(study.bootstrap.block)
        inputs._check_tables({name for parameters in used for name in parameters.variables})
        return inputs

    def fit_margins(self, maxima: xr.DataArray) -> GevFit:
        """The lazy marginal fit."""
        options = dict(self.study.margins) | {"minima": self.study.maxima.minima}
        return fit_gev(maxima, covariates=self.covariates, **options)

    @property
    def reads_raw_series(self) -> bool:
        """Whether any stage needs more of the series than its maxima."""
        return self.trial is not None

    @property
    def locations(self) -> list[str]:
        """What the workers have to read."""
        return expand(self.study.data.path) if self.series.chunks else []

    @property
    def covariate_digest(self) -> str | None:
        """Of the months that the blocks cover, since index files grow every month."""
        if self.covariates is None:
            return None
        blocks, index = self.request.blocks, self.covariates.index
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

    def _check_tables(self, used: set[str]) -> None:
        """Refuse now what would otherwise fail after the long stages."""
        study, request, asked = self.study, self.request, self.study.diagnostics
        for section in filter(None, (study.validation, asked)):
            check_bins(section.bins)
            if section.strata:
                stratum_members(section.strata, request.blocks, self.covariates)
        if asked and (asked.at or asked.distances):
            _check_at("diagnostics.at", asked.at, used)
        if asked and asked.map:
            _check_at("diagnostics.map.at", asked.map.at, used)
            locate(request.maxima, request.sites, asked.map.origin)
            size = np.prod([np.size(v) for v in asked.map.at.values()]) * len(request.sites)
            if size * study.bootstrap.n > _MAX_MAP_VALUES:
                raise InputError("diagnostics.map is too large for all replicates. Shorten its at.")


def _check_at(key: str, at: dict[str, object], used: set[str]) -> None:
    if set(at) != used:
        raise InputError(
            f"{key} needs a value for each covariate of the dependence, which are "
            f"{sorted(used)}, but it has {sorted(at)}."
        )


def _trial(study: Study, series: xr.DataArray) -> Trial | None:
    if (test := study.test) is None:
        return None
    options = study.maxima.model_dump(exclude={"block", "minima"})
    arguments = test.by, test.window, test.n, test.quantile, test.seed
    return Trial.check(series, study.maxima.block, *arguments, study.maxima.minima, options)


def _models(dependence: Dependence) -> dict[str, MaxStableModel]:
    if not dependence.candidates:
        return {"": _model(dependence.model, dependence.parameters, "dependence.parameters")}
    models = {}
    for name, own in dependence.candidates.items():
        changes = dependence.parameters | own
        family = str(changes.pop("model", dependence.model))
        models[folder_name(name)] = _model(family, changes, f"dependence.candidates.{name}")
    return models


def _model(name: str, parameters: dict[str, float | str | None], table: str) -> MaxStableModel:
    if name not in FAMILIES:
        raise InputError(f"There is no model '{name}'. Use {', '.join(FAMILIES)}.")
    valid = list(inspect.signature(FAMILIES[name]).parameters)
    for key in parameters:
        if key not in valid:
            raise InputError(f"{name}: {unknown_key(f'{table}.{key}', valid)}")
    return FAMILIES[name](**parameters)
