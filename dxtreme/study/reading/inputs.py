"""What a study of maxima reads, with every check that needs no computation."""

import contextlib
import functools
import inspect
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from dxtreme.concurrence.contrast import checked_strata
from dxtreme.concurrence.estimators import Estimator, Observations
from dxtreme.data.axes import find_coordinate, time_dim
from dxtreme.data.maxima import block_maxima, split_by_site
from dxtreme.data.space.site_lookup import locate
from dxtreme.data.time.blocks import Blocks
from dxtreme.errors import InputError, check_integer
from dxtreme.inference.formulas.expressions import stratum_members
from dxtreme.inference.resampling.driver import folder_name
from dxtreme.inference.resampling.schemes import Years
from dxtreme.margins.fitting import checking_only
from dxtreme.margins.gev.fit import fit_gev
from dxtreme.margins.margin_fit import MarginFit
from dxtreme.margins.ranks import MIN_N
from dxtreme.margins.thresholds.fit import fit_gpd, fit_point_process
from dxtreme.margins.thresholds.scan import threshold_scan
from dxtreme.maxstable.diagnostics.stability import Trial
from dxtreme.maxstable.fitting.fit import free_parameters
from dxtreme.maxstable.fitting.godambe import allows_godambe
from dxtreme.maxstable.fitting.joint.likelihood import check_joint
from dxtreme.maxstable.fitting.request import Request
from dxtreme.maxstable.models.base import MaxStableModel
from dxtreme.maxstable.models.table import FAMILIES
from dxtreme.maxstable.result import MaxStableFit
from dxtreme.parallel.pair_tables import check_bins
from dxtreme.study.reading.series import open_series
from dxtreme.study.reading.source import Source, check_at, make_model, read_covariates
from dxtreme.study.settings import Dependence, Study

#: Values in a map of all replicates, 1.6 GB.
_MAX_MAP_VALUES = 2e8


@dataclass(frozen=True)
class Inputs(Source):
    """Lazy arrays and the models, for a study of one variable's maxima."""

    maxima: xr.DataArray
    #: By name; a lone model has the name "". Empty for the margins alone.
    models: dict[str, MaxStableModel]
    trial: Trial | None
    #: Why the data allows no dependence fit, if that is why there is none.
    obstacle: str | None = None

    @classmethod
    def of(cls, study: Study) -> Self:
        """Open the data, and try each stage's arguments on it."""
        series = open_series(study.data)
        maxima = block_maxima(series, **dict(study.maxima))
        if obstacle := None if study.margins_alone else _obstacle_to_dependence(maxima):
            study = _without_dependence(study, obstacle)
        group = MarginFit._group if study.margins_alone else MaxStableFit._group
        shared = study, series, read_covariates(study), Blocks.of(maxima), group
        models = {} if study.margins_alone else _models(study.dependence)
        inputs = cls(*shared, maxima, models, _trial(study, series), obstacle)
        inputs._check_stages()
        return inputs

    @functools.cached_property
    def request(self) -> Request:
        """The arguments of the dependence fit."""
        study, dependence = self.study, self.study.dependence
        usual = dependence.margins, study.margins.by, study.maxima.minima, dependence.metric
        return Request.check(self.maxima, *usual, weights=dependence.weights)

    @functools.cached_property
    def unfitted_margins(self) -> Any:
        """The marginal fit with its arguments checked, and nothing computed."""
        return self.fit_margins(split_by_site(self.maxima, time_dim(self.maxima)), only_check=True)

    @property
    def fitted_blocks(self) -> list[Blocks]:
        """A threshold fit can have blocks that are too incomplete for a maximum."""
        return [self.blocks, self.unfitted_margins._blocks]

    @property
    def dropped_blocks(self) -> str:
        """The starts of the incomplete blocks at the ends of the record, which have no maximum."""
        return ", ".join(self.maxima.attrs.get("dropped_blocks", "").split())

    def _check_stages(self) -> None:
        study, used = self.study, self._check_dependence() if self.models else set()
        if study.bootstrap.n:
            check_integer("The number of replicates", study.bootstrap.n, 2)
        if study.bootstrap.n or (study.concurrence and study.concurrence.strata):
            Years.of(self.blocks, study.bootstrap.block)
        self._check_risk(self.unfitted_margins, used)
        self._check_concurrence()

    def _check_dependence(self) -> set[str]:
        """Returns the covariates that its formulas use."""
        request, dependence = self.request, self.study.dependence
        margins = self.unfitted_margins if dependence.margins == "gev" else "ranks"
        if dependence.joint:
            check_joint(replace(request, margins=margins))
        if dependence.stderr == "godambe":
            allows_godambe(replace(request, margins=margins), True)
        free = [free_parameters(model, request, self.covariates) for model in self.models.values()]
        request.check_reach(dependence.max_distance)
        used = {name for parameters in free for name in parameters.variables}
        self._check_tables(used)
        return used

    def fit_margins(self, maxima: xr.DataArray, only_check: bool = False) -> Any:
        """The marginal fit: lazy, unless it is pooled."""
        settings = self.study.margins
        function: Any = {"gev": fit_gev, "point_process": fit_point_process, "gpd": fit_gpd}[
            settings.model
        ]
        options = settings.model_dump(exclude={"model"}, exclude_defaults=True)
        if settings.model != "gev":
            options |= self.study.maxima.model_dump(exclude_defaults=True)
        if stray := sorted(set(options) - set(inspect.signature(function).parameters)):
            raise InputError(f"margins.model = '{settings.model}' takes no '{stray[0]}'.")
        options |= {"minima": self.study.maxima.minima, "covariates": self.covariates}
        with checking_only() if only_check else contextlib.nullcontext():
            return function(maxima if settings.model == "gev" else self._lazy_series, **options)

    def scan(self) -> xr.Dataset | None:
        """The lazy scan of thresholds, if the study asks for one."""
        checks = self.study.margin_checks
        if not checks or (checks.thresholds is None and checks.quantiles is None):
            return None
        options = self.study.maxima.model_dump(include={"months", "start_month", "minima"})
        options |= checks.model_dump(include={"thresholds", "quantiles"})
        return threshold_scan(
            self._lazy_series, run_length=self.study.margins.run_length, **options
        )

    @property
    def _lazy_series(self) -> xr.DataArray:
        return (
            self.series if self.series.chunks else split_by_site(self.series, time_dim(self.series))
        )

    @property
    def reads_raw_series(self) -> bool:
        """Whether any stage needs more of the series than its maxima."""
        return self.trial is not None or self.study.margins.model != "gev"

    def _check_tables(self, used: set[str]) -> None:
        """Refuse now what would otherwise fail after the long stages."""
        study, request, asked = self.study, self.request, self.study.diagnostics
        for section in (study.validation, asked or study.validation):
            check_bins(section.bins)
            if section.strata:
                stratum_members(section.strata, request.blocks, self.covariates)
        if asked and (asked.at or asked.distances):
            check_at("diagnostics.at", asked.at, used)
        if asked and asked.map:
            check_at("diagnostics.map.at", asked.map.at, used)
            locate(request.maxima, request.sites, asked.map.origin)
            size = np.prod([np.size(v) for v in asked.map.at.values()]) * len(request.sites)
            if size * study.bootstrap.n > _MAX_MAP_VALUES:
                raise InputError("diagnostics.map is too large for all replicates. Shorten its at.")

    def _check_concurrence(self) -> None:
        if not (asked := (study := self.study).concurrence):
            return
        usual = study.margins.by, study.dependence.metric, study.maxima.minima
        data = Observations.check(self.maxima, *usual)
        estimator = Estimator(asked.method, asked.block_size, asked.ties, True, MIN_N)
        estimator.size_for(len(data.blocks))
        data.check_reach(asked.max_distance if asked.area or asked.strata else None)
        for origin in asked.origins.values():
            locate(data.values, data.sites, origin)
        if asked.strata:
            checked_strata(data, asked.strata, self.covariates, MIN_N)

    def _check_risk(self, margins: Any, used: set[str]) -> None:
        if checks := self.study.margin_checks:
            check_integer("margin_checks.goodness_of_fit", checks.goodness_of_fit or 19, 19)
            self.scan()
        if risk := self.study.risk:
            needed = {
                *margins._covariates,
                *(used | {margins._settings["by"]} if risk.joint else ()),
            }
            check_at("risk.at", risk.at, needed - {None})  # type: ignore[arg-type]
            for name, group in risk.joint.items():
                if len(group) < 2 or self.study.dependence.margins == "ranks":
                    raise InputError(
                        f"risk.joint.{name} needs two sites or more, and fitted margins."
                    )
                for selector in group:
                    locate(self.request.maxima, self.request.sites, selector)


def _obstacle_to_dependence(maxima: xr.DataArray) -> str | None:
    """Why the data has no pair of sites at known places, or None if it has."""
    for roles in (("longitude", "latitude"), ("X", "Y")):
        east, north = (find_coordinate(maxima, role) for role in roles)
        if east and north:
            placed = maxima[east].variable.notnull() & maxima[north].variable.notnull()
            if placed.sum() > 1:
                return None
    single = maxima.size == maxima.sizes[time_dim(maxima)]
    return "there is only one site" if single else "the data has no two sites with positions"


def _without_dependence(study: Study, obstacle: str) -> Study:
    """The study of the margins alone, unless it expressly asks for more."""
    named = ["dependence.model"] * ("model" in study.dependence.model_fields_set)
    if asked := [*named, *study.uses_of_dependence]:
        raise InputError(
            f"{asked[0]} needs a fit of the dependence, but {obstacle}. Leave it out to fit the "
            "margins alone, or give positions with --sites (data.sites)."
        )
    alone = study.dependence.model_copy(update={"model": "none"})
    return study.model_copy(update={"dependence": alone})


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
    return make_model(FAMILIES[name], parameters, table)
