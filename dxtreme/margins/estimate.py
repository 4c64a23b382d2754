"""A marginal model laid over its data, and the estimate that adds what a fit found."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.time.blocks import Blocks, group_labels, group_members, within_record
from dxtreme.doubts import Doubt
from dxtreme.errors import InputError, UnsupportedError
from dxtreme.inference.estimate import BLOCK, Estimate, needs_data, reflect
from dxtreme.inference.family import Description
from dxtreme.inference.formulas.links import REAL, Domain
from dxtreme.inference.formulas.parameters import COEFFICIENT, Parameters
from dxtreme.inference.resampling.schemes import Refits
from dxtreme.kernels import status
from dxtreme.margins.distributions.base import PARAMETERS, Distribution
from dxtreme.margins.distributions.zeros import ZERO_PROBABILITY, Rule, WithZeros
from dxtreme.margins.estimators import (
    FURTHER_DATA,
    LOWER,
    OWN_COVARIATES,
    Estimator,
    estimator_class,
)
from dxtreme.margins.model import Group, MarginModel
from dxtreme.margins.spec import Method, Smoothed, Spec
from dxtreme.parallel.scheduler import persist, under_new_keys

#: The group that holds margins in a store.
MARGINS_GROUP = "margins"
#: The dimension of months or seasons while it is unlabelled, or has length 1.
GROUP = "_group"
#: The dimensions that a site's coefficients have, and those of their covariance.
EACH = (GROUP, COEFFICIENT)
SQUARE = (GROUP, COEFFICIENT, "coefficient2")
#: The variable that holds the inverse information, where the covariance is a sandwich.
BREAD = "inverse_information"
#: Covariates by which a formula follows the seasonal cycle itself.
SEASONAL = ("month", "dayofyear")
#: The variables of `MarginEstimate.law_at`, in the order in which `WithZeros` takes them.
LAW = (*PARAMETERS, ZERO_PROBABILITY)
#: What a fit is made from: "maxima", and for thresholds what `ThresholdData` gives.
Observations = dict[str, xr.DataArray]

_IN_DATA_UNITS = ("location", "scale", "threshold")

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Problem:
    """A specification laid over the blocks, covariates and sites of some data.

    It has passed every check that needs no computing, and holds nothing that a fit would find.
    """

    spec: Spec
    parameters: Parameters
    blocks: Blocks
    #: None in a loaded fit that has not been given its data.
    data: Observations | None = None

    @property
    def distribution(self) -> Distribution:
        """The distribution of a block's extreme, apart from any zeros."""
        return self.spec.distribution

    @property
    def with_zeros(self) -> WithZeros:
        """The distribution of a block's extreme, whose methods take the variables of `LAW`."""
        return WithZeros(self.distribution, self.sign)

    @property
    def title(self) -> str:
        """The name of the model, to begin a sentence."""
        name = estimator_class(self.spec).title(self.spec)
        return name[0].upper() + name[1:]

    @property
    def sign(self) -> float:
        """-1 for minima, whose negatives the parameters describe, and 1 for maxima."""
        return self.spec.sign

    @property
    def units(self) -> dict[str, str]:
        """The data's units, as attributes."""
        return {"units": self.spec.units} if self.spec.units else {}

    @property
    def table(self) -> pd.DataFrame:
        """The covariates of each block."""
        return self.parameters.table

    @property
    def covariates(self) -> list[str]:
        """The names of the covariates in time that the formulas use."""
        return self.parameters.variables

    @property
    def site_labels(self) -> xr.DataArray:
        """An array with the dimensions and coordinates of the sites. Its values mean nothing."""
        maxima = self.data_for("This")["maxima"]
        return maxima.isel({time_dim(maxima): 0}, drop=True)

    @property
    def site_dims(self) -> tuple[Any, ...]:
        """The dimensions of the sites."""
        return self.site_labels.dims

    @property
    def seasons(self) -> dict[Any, np.ndarray]:
        """The positions of the blocks of each month or season that is fitted apart."""
        return group_members(self.blocks.month, self.spec.by)

    @property
    def uses_thresholds(self) -> bool:
        """Whether the sample consists of exceedances, and not of block maxima."""
        return self.spec.thresholds is not None

    @property
    def is_smoothed(self) -> bool:
        """Whether sites borrow from their neighbours."""
        return isinstance(self.spec.method, Smoothed)

    @property
    def has_errors_by_year(self) -> bool:
        """Whether the errors take all members of an ensemble in one year as their unit."""
        return bool(self.spec.members) and self.spec.estimation == "mle"

    @property
    def has_sandwich(self) -> bool:
        """Whether each site's covariance comes from how its own blocks or years differ."""
        return (self.uses_thresholds or self.has_errors_by_year) and not self.is_smoothed

    @property
    def zero_rule(self) -> Rule:
        """Which zeros get a probability of their own."""
        return self.spec.zero_rule

    def by_method(self, method: Method) -> "Problem":
        """The same model and data, to be fitted by another method."""
        spec = replace(self.spec, method=method)
        return Problem(spec=spec, parameters=self.parameters, blocks=self.blocks, data=self.data)

    def data_for(self, action: str) -> Observations:
        """The data, or an error that says what `action` lacks."""
        if self.data is None:
            raise needs_data(action, self.spec.sample.source)
        return self.data

    def used(self, covariates: Mapping[str, Any]) -> dict[str, Any]:
        """Keep only the given covariates that the formulas use."""
        return {name: value for name, value in covariates.items() if name in self.covariates}

    def blocks_per_year(self, groups: xr.DataArray | xr.Dataset) -> xr.DataArray:
        """How many blocks of a year share a distribution, for the months or seasons of `groups`."""
        if by := self.spec.by:
            months = np.unique(self.blocks.month)
            labels, sizes = np.unique(group_labels(months, by), return_counts=True)
            return xr.DataArray(sizes, {by: labels}).sel({by: groups[by]})
        if set(SEASONAL) & set(self.covariates):
            return xr.DataArray(1)
        return xr.DataArray(self.blocks.per_year)

    # The model as the plain arrays that workers take.

    def time_matrix(self, table: pd.DataFrame | None = None) -> np.ndarray:
        """The design along (block, coefficient), at the fit's covariates or at others."""
        return self.parameters.matrix(table)

    def model(self, matrix: np.ndarray | None = None, times: Any = None) -> MarginModel:
        """The model over the fit's own blocks, or over others with this design and these groups."""
        if matrix is None:
            self.check_shared_covariates()
            matrix = self.time_matrix()
        groups = [Group(index, matrix[index]) for index in times or self.seasons.values()]
        model_class = estimator_class(self.spec).model_class(self.spec)
        # A predictor that is no parameter, as the shape of a normal distribution, is fixed at 0.
        fixed = np.zeros(len(model_class.predictors))
        domains = [REAL] * len(fixed)
        owner = np.empty(self.parameters.size, np.int64)
        for parameter in self.parameters:
            position = model_class.predictors.index(parameter.name)
            is_free = parameter.fixed is None
            fixed[position] = np.nan if is_free else parameter.working(parameter.fixed)
            domains[position] = parameter.domain
            owner[parameter.span] = position
        return model_class(groups, owner, fixed, self.sign, tuple(domains), self.distribution)

    def typical_model(self) -> MarginModel:
        """The model over the table, which has one series of a covariate that differs by site."""
        return self.model(self.time_matrix())

    def check_shared_covariates(self) -> None:
        """Refuse covariates that differ between sites, for work that needs one design for all."""
        if names := self.spec.own_covariates:
            raise UnsupportedError(
                f"The covariate '{names[0]}' differs from site to site, and this needs one series "
                "for all sites. Select one model or site of the data and the covariate, and fit "
                "that."
            )

    def with_shared_covariates(self, parameters: Parameters) -> Self:
        """The problem of those sites that have the covariates of these parameters."""
        return replace(self, spec=replace(self.spec, own_covariates=()), parameters=parameters)

    def bases(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each month or season, the orthonormal design and the map to the user's terms."""
        return [self.parameters.basis(index) for index in self.seasons.values()]

    def estimator(self) -> Estimator:
        """How the model is fitted to the plain arrays of some sites."""
        return estimator_class(self.spec).of(self.spec, self.model(), self.bases(), self.zero_rule)

    # Between the layout of workers and that of users.

    def label_groups(self, result: Labelled) -> Labelled:
        """Turn `GROUP` into the labelled dimension of months or seasons, or drop it."""
        if by := self.spec.by:
            return result.rename({GROUP: by}).assign_coords({by: list(self.seasons)})
        return result.squeeze(GROUP)

    def by_group(self, values: xr.DataArray) -> xr.DataArray:
        """The inverse of `label_groups`."""
        if by := self.spec.by:
            values = values.drop_vars(by).rename({by: GROUP})
        else:
            values = values.expand_dims(GROUP)
        inner = [dim for dim in SQUARE if dim in values.dims]
        values = values.transpose(..., *inner)
        if values.chunks:
            return values.chunk(dict.fromkeys(inner, -1))
        return values

    def in_data_units(self, dataset: xr.Dataset) -> xr.Dataset:
        """With the data's units on the constants that have them, and on their errors."""
        if self.distribution.log_base:
            return dataset
        names = [name for name in dataset if str(name).removesuffix("_stderr") in _IN_DATA_UNITS]
        return dataset.assign({name: dataset[name].assign_attrs(self.units) for name in names})


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class MarginEstimate(Problem, Estimate):
    """A problem together with its solution: a distribution for each block at each site.

    Each method of fitting has a subclass, which says how it is checked, shown and resampled.
    """

    #: The `spec` in the form in which stores and recipes keep it.
    settings: dict[str, Any] = field(init=False)

    input_names = ("checksum", "threshold_used", *FURTHER_DATA)
    names_with_units = _IN_DATA_UNITS

    def __post_init__(self) -> None:
        object.__setattr__(self, "settings", self.spec.to_settings())
        super().__post_init__()

    @classmethod
    def of(cls, problem: Problem, **findings: Any) -> Self:
        """The estimate of a problem. `findings` are its family and variables, at the least."""
        given = {each.name: getattr(problem, each.name) for each in fields(problem)}
        return cls(**(given | findings))

    # What each method of fitting supplies.

    def find_doubts(self) -> list[Doubt]:
        """Run the checks. A lazy fit is computed."""
        raise NotImplementedError

    def describe(self) -> Description:
        """The fit in words."""
        raise NotImplementedError

    def clic(self) -> xr.DataArray:
        """The composite likelihood information criterion."""
        raise NotImplementedError

    def for_resampling(self) -> Self:
        """The estimate with its data at hand, or an error if it cannot be resampled."""
        raise NotImplementedError

    def refits(self) -> Refits:
        """How the bootstrap fits the model again under rows of block weights."""
        raise NotImplementedError

    def perturbations(self) -> Refits:
        """How the bootstrap adds each block's influence, times a normal weight, to the estimate."""
        raise NotImplementedError

    def first_step(self, weights: np.ndarray | None) -> tuple[Any, Observations]:
        """What a fit of dependence uses as its `Estimator`, and what that needs at each site.

        With `weights` it will refit those resamples, and without it will give its influence.
        """
        raise NotImplementedError

    def at_sites(self, sites: xr.DataArray | xr.Dataset) -> Self:
        """A fit whose formulas hold the position, evaluated at other sites."""
        raise NotImplementedError

    def check_has_criterion(self) -> None:
        """Refuse an estimate that is no maximum of the likelihood of the margins."""
        if self.spec.estimation != "mle":
            raise UnsupportedError(f"A fit by method={self.spec.estimation!r} has no criterion.")

    def check_not_joint(self) -> None:
        """Refuse to resample margins apart from the dependence that was fitted with them."""
        if self.spec.estimation == "joint":
            raise UnsupportedError(
                "These margins were fitted with the dependence. Resample that fit."
            )

    # Reading the estimate.

    @property
    def site_labels(self) -> xr.DataArray:
        return self.variables["checksum"]

    @property
    def zero_rule(self) -> Rule:
        """Which zeros were set apart. None were in a store of format 1, or in a joint fit."""
        if ZERO_PROBABILITY in self.variables:
            return self.spec.zero_rule
        return None

    @property
    def zero_probability(self) -> xr.DataArray:
        """The chance that a block's extreme is zero, where zeros are set apart. Otherwise 0."""
        return self.variables.get(ZERO_PROBABILITY, xr.DataArray(0.0))

    def modelled_sites(self) -> xr.DataArray:
        """True at the sites that have a distribution in any month or season."""
        fitted = self["status"].isin([status.OK, status.PENALISED]).drop_attrs(deep=False)
        return fitted.any(self.spec.by) if self.spec.by else fitted

    def observed_blocks(self) -> np.ndarray:
        if self.data is None or self.data["maxima"].chunks is not None:
            return super().observed_blocks()
        return within_record(self.known_values(), self.blocks)

    def known_values(self) -> xr.DataArray:
        """The maxima, with a bound in place of each that is known only within an interval."""
        data = self.data_for("This")
        return data["maxima"].fillna(data[LOWER].variable) if LOWER in data else data["maxima"]

    def with_units(self, natural: xr.Dataset) -> xr.Dataset:
        return natural if self.distribution.log_base else super().with_units(natural)

    def at(self, covariates: Mapping[str, Any]) -> xr.Dataset:
        """The parameters at given covariates, among which may be the month or season."""
        values = dict(covariates)
        by = self.spec.by
        chosen = {}
        if by and by in values:
            chosen[by] = values.pop(by)
        try:
            natural = self.with_units(self.parameters.at(self.params.sel(chosen), values))
        except KeyError:
            fitted = self.variables[by].values.tolist()
            (label,) = chosen.values()
            raise InputError(f"{by} must be among {fitted}, not {label!r}.") from None
        if self.spec.scaling:
            return _with_scaling_applied(natural)
        return natural

    def design_at(self, covariates: Mapping[str, Any]) -> xr.DataArray:
        """What the coefficients are multiplied by at given covariates, along `COEFFICIENT`."""
        return self.parameters.design_at(self.used(covariates))

    def law_at(self, covariates: Mapping[str, Any]) -> xr.Dataset:
        """The `LAW` of a block's maximum at given covariates."""
        model_class = estimator_class(self.spec).model_class(self.spec)
        law = model_class.of_maximum(self.at(covariates))
        if not self.distribution.has_shape:
            own_dims = {*self.params.dims, *self.site_dims}
            first_case = {dim: 0 for dim in law["scale"].dims if dim not in own_dims}
            law["shape"] = xr.zeros_like(law["scale"].variable.isel(first_case))
        by = self.spec.by
        p = self.zero_probability
        if by and by in p.dims and by in covariates:
            p = p.sel({by: covariates[by]})
        return law[list(PARAMETERS)].assign({ZERO_PROBABILITY: p.variable})

    def site_coefficients(self) -> xr.DataArray:
        """The coefficients along the sites, `GROUP` and `COEFFICIENT`."""
        return self.by_group(self.parameters.coefficients(self.params))

    def estimates_by_group(self) -> Observations:
        """The coefficients and their inverse information, as `Estimator.influence` takes them."""
        bread = self[BREAD if BREAD in self.variables else "covariance"]
        coef = self.parameters.coefficients(self.params.map(under_new_keys))
        return {"coef": self.by_group(coef), "bread": self.by_group(bread)}

    # Replicates, and other copies.

    def reflected(self, rows: xr.Dataset) -> xr.Dataset:
        if ZERO_PROBABILITY in rows:
            p = reflect(self.zero_probability, rows[ZERO_PROBABILITY], Domain(0.0, 1.0))
            rows = rows.assign({ZERO_PROBABILITY: p})
        if not self.spec.scaling:
            return super().reflected(rows)
        coef = xr.apply_ufunc(
            self.typical_model().reflected,
            self.site_coefficients(),
            self.by_group(self.parameters.coefficients(rows)),
            input_core_dims=[EACH, EACH],
            output_core_dims=[EACH],
            dask="parallelized",
            output_dtypes=[float],
        )
        coef = self.label_groups(coef)
        fitted = coef.isel({COEFFICIENT: 0}).notnull()
        return rows.assign(self.parameters.to_dataset(coef, fitted))

    def as_replicate(self, rows: xr.Dataset, of_margins: Callable[[], xr.Dataset]) -> Self:
        twin = super().as_replicate(rows, of_margins)
        if ZERO_PROBABILITY not in self.variables:
            return twin
        # Replicates have it only where the fit has zeros, and normal draws hold it fixed.
        p = rows.get(ZERO_PROBABILITY, self.zero_probability)
        p = p.reindex({dim: twin.variables[dim] for dim in p.indexes})
        return replace(twin, variables=twin.variables.assign({ZERO_PROBABILITY: p.variable}))

    def persisted_with(self, *others: Any) -> tuple[Any, ...]:
        """Compute the estimate, its data and other collections, which share their reading."""
        data = self.data or {}
        variables, *rest = persist("Margins", self.variables, *data.values(), *others)
        held = dict(zip(data, rest, strict=False)) or None
        return self.moved(variables=variables, data=held), *rest[len(data) :]

    def cut_to(self, box: dict[Any, slice]) -> Self:
        """The estimate at some of its sites, in memory."""
        data = {
            name: values.isel(box, missing_dims="ignore").compute()
            for name, values in (self.data or {}).items()
        }
        part = self.with_variables(self.variables.isel(box).compute(), data=data or None)
        names = self.spec.own_covariates
        if not names or part[OWN_COVARIATES].size > len(names) * len(self.blocks):
            return part
        series = part[OWN_COVARIATES].values.reshape(len(names), 1, -1)
        (parameters,) = self.parameters.over_each(dict(zip(names, series, strict=True)))
        data.pop(OWN_COVARIATES, None)
        return part.with_shared_covariates(parameters)

    def fitted_range(self, name: str) -> tuple[Any, Any]:
        names = self.spec.own_covariates
        if name not in names or self[OWN_COVARIATES].chunks is not None:
            return super().fitted_range(name)
        series = self[OWN_COVARIATES][..., names.index(name), :]
        if self.data and (maxima := self.data["maxima"]).chunks is None:
            # A model may end before its covariate does.
            dims = [BLOCK if dim == time_dim(maxima) else dim for dim in maxima.dims]
            observed = xr.Variable(dims, maxima.notnull().values)
            series = series.where(observed.any(set(observed.dims) - set(series.dims)))
        return series.min(BLOCK), series.max(BLOCK)


def block_years(blocks: Blocks) -> np.ndarray:
    """The year of each block, counted from the first."""
    return (blocks.start - blocks.start.min()) // 12


def _with_scaling_applied(natural: xr.Dataset) -> xr.Dataset:
    """Parameters at some covariates, with the factor multiplied into location and scale."""
    factor = xr.ufuncs.exp(natural["scaling"])
    scaled = {
        name: (natural[name] * factor).assign_attrs(natural[name].attrs)
        for name in ("location", "scale")
    }
    return natural.drop_vars("scaling").assign(scaled)
