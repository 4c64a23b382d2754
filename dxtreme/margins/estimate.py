"""What a marginal fit found, and the model as the plain arrays that workers take."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.time.blocks import group_labels, group_members, within_record
from dxtreme.errors import InputError
from dxtreme.inference.estimate import Estimate, needs_data, reflect
from dxtreme.inference.formulas.links import Domain
from dxtreme.inference.formulas.parameters import COEFFICIENT
from dxtreme.margins.distributions.zeros import ZERO_PROBABILITY
from dxtreme.margins.estimators import Estimator
from dxtreme.margins.model import (
    DOMAINS,
    SCALED_DOMAINS,
    Group,
    MarginModel,
    ScaledModel,
    apply_scaling,
)
from dxtreme.margins.spec import Smoothed, Spec
from dxtreme.parallel.scheduler import persist, under_new_keys

#: The group that holds margins in a store.
MARGINS_GROUP = "margins"
#: The dimension of months or seasons while it is unlabelled, or has length 1.
GROUP = "_group"
EACH, SQUARE = (GROUP, COEFFICIENT), (GROUP, COEFFICIENT, "coefficient2")
BREAD = "inverse_information"
#: Covariates by which a formula follows the seasonal cycle itself.
SEASONAL = ("month", "dayofyear")
#: The variables of `MarginEstimate.law_at`, in the order in which `gev.zeros` takes them.
LAW = (*DOMAINS, ZERO_PROBABILITY)
#: What a fit was made from: "maxima", and for thresholds what `ThresholdData` gives.
Observations = dict[str, xr.DataArray]
_IN_DATA_UNITS = ("location", "scale", "threshold")

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class MarginEstimate(Estimate):
    """A distribution for each block's maximum at each site. Each kind of fit adds its estimator."""

    spec: Spec
    #: The `spec` in the form in which stores and recipes keep it.
    settings: dict[str, Any] = field(init=False)
    #: None in a loaded fit that has not been given its data.
    data: Observations | None = None

    input_names = ("checksum", "threshold_used")
    #: The name of the distribution, for people to read.
    title: ClassVar[str]
    domains: ClassVar[dict[str, Domain]] = DOMAINS
    model_class: ClassVar[type[MarginModel]] = MarginModel

    names_with_units = ("location", "scale", "threshold")

    def __post_init__(self) -> None:
        object.__setattr__(self, "settings", self.spec.to_settings())
        super().__post_init__()

    @classmethod
    def domains_for(cls, spec: Spec) -> dict[str, Domain]:
        """The parameters of a fit with this specification, and the values that each can take."""
        return SCALED_DOMAINS if spec.scaling else cls.domains

    def estimator(self) -> Estimator:
        """How the model is fitted to plain arrays."""
        raise NotImplementedError

    def fitted_variables(self) -> xr.Dataset:
        """Fit the model to the data. This is lazy where that is."""
        raise NotImplementedError

    @property
    def sign(self) -> float:
        """-1 for minima, whose negatives the parameters describe, and 1 for maxima."""
        return self.spec.sign

    @property
    def units(self) -> dict[str, str]:
        """The data's units, as attributes."""
        return {"units": self.spec.units} if self.spec.units else {}

    @property
    def site_dims(self) -> tuple[Any, ...]:
        """The dimensions of the sites."""
        return self.variables["checksum"].dims

    @property
    def seasons(self) -> dict[Any, np.ndarray]:
        """The positions of the blocks of each month or season that is fitted apart."""
        return group_members(self.blocks.month, self.spec.by)

    @property
    def uses_thresholds(self) -> bool:
        """Whether it was fitted to exceedances, and not to block maxima."""
        return self.spec.thresholds is not None

    @property
    def is_smoothed(self) -> bool:
        """Whether sites borrow from their neighbours."""
        return isinstance(self.spec.method, Smoothed)

    @property
    def has_sandwich(self) -> bool:
        """Whether each site's covariance comes from how its own blocks or years differ."""
        by_year = bool(self.spec.members) and self.spec.estimation == "mle"
        return (self.uses_thresholds or by_year) and not self.is_smoothed

    def observed_blocks(self) -> np.ndarray:
        if self.data is None or self.data["maxima"].chunks is not None:
            return super().observed_blocks()
        return within_record(self.data["maxima"], self.blocks)

    def data_for(self, action: str) -> Observations:
        """The data, or an error that says what `action` lacks."""
        if self.data is None:
            raise needs_data(action, self.spec.sample.source)
        return self.data

    def at(self, covariates: Mapping[str, Any]) -> xr.Dataset:
        """The parameters at given covariates, among which may be the month or season."""
        values, by = dict(covariates), self.spec.by
        chosen = {by: values.pop(by)} if by in values else {}
        try:
            natural = self.with_units(self.parameters.at(self.params.sel(chosen), values))
        except KeyError:
            fitted = self.variables[by].values.tolist()
            raise InputError(f"{by} must be among {fitted}, not {chosen[by]!r}.") from None
        return apply_scaling(natural) if "scaling" in natural else natural

    def gev_at(self, covariates: Mapping[str, Any]) -> xr.Dataset:
        """Location, scale and shape of a block's maximum at given covariates."""
        return self.at(covariates)

    @property
    def zero_probability(self) -> xr.DataArray:
        """The chance that a block's extreme is zero, where zeros are set apart. Otherwise 0."""
        return self.variables.get(ZERO_PROBABILITY, xr.DataArray(0.0))

    def law_at(self, covariates: Mapping[str, Any]) -> xr.Dataset:
        """The `LAW` of a block's maximum at given covariates: its GEV, and the chance of a zero."""
        gev, by, p = self.gev_at(covariates), self.spec.by, self.zero_probability
        if by in p.dims and by in covariates:
            p = p.sel({by: covariates[by]})
        return gev[list(DOMAINS)].assign({ZERO_PROBABILITY: p.variable})

    def reflected(self, rows: xr.Dataset) -> xr.Dataset:
        if ZERO_PROBABILITY in rows:
            p = reflect(self.zero_probability, rows[ZERO_PROBABILITY], Domain(0.0, 1.0))
            rows = rows.assign({ZERO_PROBABILITY: p})
        if not self.spec.scaling:
            return super().reflected(rows)
        coef = xr.apply_ufunc(
            self.model().reflected,
            *(self.by_group(self.parameters.coefficients(x)) for x in (self.params, rows)),
            input_core_dims=[EACH] * 2,
            output_core_dims=[EACH],
            dask="parallelized",
            output_dtypes=[float],
        )
        coef = self.label_groups(coef)
        return rows.assign(self.parameters.to_dataset(coef, coef.isel({COEFFICIENT: 0}).notnull()))

    def as_replicate(self, rows: xr.Dataset, of_margins: Callable[[], xr.Dataset]) -> Self:
        twin = super().as_replicate(rows, of_margins)
        if ZERO_PROBABILITY not in self.variables:
            return twin
        # Replicates have it only where the fit has zeros, and normal draws hold it fixed.
        p = rows.get(ZERO_PROBABILITY, self.zero_probability)
        p = p.reindex({d: twin.variables[d] for d in p.indexes})
        return replace(twin, variables=twin.variables.assign({ZERO_PROBABILITY: p.variable}))

    def blocks_per_year(self, groups: xr.DataArray | xr.Dataset) -> xr.DataArray:
        """How many blocks of a year share one GEV, for the months or seasons of `groups`."""
        by, months = self.spec.by, np.unique(self.blocks.month)
        if not by:
            return xr.DataArray(1 if set(SEASONAL) & set(self.covariates) else self.blocks.per_year)
        labels, sizes = np.unique(group_labels(months, by), return_counts=True)
        return xr.DataArray(sizes, {by: labels}).sel({by: groups[by]})

    def in_data_units(self, dataset: xr.Dataset) -> xr.Dataset:
        """With the data's units on the constants that have them, and on their errors."""
        names = [k for k in dataset if str(k).removesuffix("_stderr") in _IN_DATA_UNITS]
        return dataset.assign({name: dataset[name].assign_attrs(self.units) for name in names})

    def time_matrix(self, table: pd.DataFrame | None = None) -> np.ndarray:
        """The design along (block, coefficient), at the fit's covariates or at others."""
        return self.parameters.matrix(table)

    def model(self, matrix: np.ndarray | None = None, times: Any = None) -> MarginModel:
        """The model as plain arrays, by default over the fit's own blocks."""
        matrix = self.time_matrix() if matrix is None else matrix
        fixed = [np.nan if p.fixed is None else p.working(p.fixed) for p in self.parameters]
        groups = [Group(index, matrix[index]) for index in times or self.seasons.values()]
        domains = tuple(p.domain for p in self.parameters)
        kind = ScaledModel if self.spec.scaling else self.model_class
        return kind(groups, self.parameters.owner, np.array(fixed), self.sign, domains)

    def bases(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each month or season, the orthonormal design and the map to the user's terms."""
        return [self.parameters.basis(index) for index in self.seasons.values()]

    def label_groups(self, result: Labelled) -> Labelled:
        """Turn `GROUP` into the labelled dimension of months or seasons, or drop it."""
        if by := self.spec.by:
            return result.rename({GROUP: by}).assign_coords({by: list(self.seasons)})
        return result.squeeze(GROUP)

    def by_group(self, values: xr.DataArray) -> xr.DataArray:
        """The inverse of `label_groups`."""
        by = self.spec.by
        values = values.drop_vars(by).rename({by: GROUP}) if by else values.expand_dims(GROUP)
        values = values.transpose(..., GROUP, *(d for d in SQUARE[1:] if d in values.dims))
        return (
            values.chunk({d: -1 for d in SQUARE if d in values.dims}) if values.chunks else values
        )

    def site_coefficients(self) -> xr.DataArray:
        """The coefficients along the sites, `GROUP` and `COEFFICIENT`."""
        return self.by_group(self.parameters.coefficients(self.params))

    def estimates_by_group(self) -> Observations:
        """The coefficients and their inverse information, as an `Estimator` takes them."""
        bread = self[BREAD if BREAD in self.variables else "covariance"]
        coef = self.parameters.coefficients(self.params.map(under_new_keys))
        return {"coef": self.by_group(coef), "bread": self.by_group(bread)}

    def persisted_with(self, *others: Any) -> tuple[Any, ...]:
        """Compute the estimate, its data and other collections, which share their reading."""
        data = self.data or {}
        variables, *rest = persist("Margins", self.variables, *data.values(), *others)
        held = dict(zip(data, rest, strict=False)) or None
        return self.moved(variables=variables, data=held), *rest[len(data) :]

    def cut_to(self, box: dict[Any, slice]) -> Self:
        """The estimate at some of its sites, in memory."""
        data = {k: v.isel(box).compute() for k, v in (self.data or {}).items()}
        return self.with_variables(self.variables.isel(box).compute(), data=data or None)
