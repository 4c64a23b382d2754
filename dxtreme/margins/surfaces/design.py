"""The design of a trend surface, whose formulas have both coordinates and covariates in time.

Every column of such a design is a function of the site times a function of the time. So the
surface can be handled like a fit at every site, whose coefficients there are those of the surface
times the site's factor.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.covariates import Covariates, covariate_table
from dxtreme.data.time.blocks import Blocks
from dxtreme.errors import InputError
from dxtreme.inference.formulas.grammar import check_formula
from dxtreme.inference.formulas.links import REAL
from dxtreme.inference.formulas.parameters import COEFFICIENT, Parameters
from dxtreme.margins.distributions.zeros import Rule
from dxtreme.margins.estimate import Observations, Problem
from dxtreme.margins.estimators import Bases
from dxtreme.margins.spec import Spec, Surface

_MAX_REFERENCE_ROWS = 20_000
# The rows at which a term is tested for being a product.
_TESTED_ROWS = 500


@dataclass(frozen=True)
class ProductDesign:
    """A design whose every column is a function of the site times a function of the time."""

    parameters: Parameters
    site_names: list[str]
    #: For each column, a row of the reference table where it is not 0, and its value there.
    anchors: np.ndarray
    heights: np.ndarray

    @classmethod
    def of(cls, parameters: Parameters, site_names: list[str]) -> Self:
        """Refuse a term that is no such product."""
        matrix = parameters.matrix()
        anchors = np.abs(matrix).argmax(axis=0)
        design = cls(parameters, site_names, anchors, matrix[anchors, np.arange(len(anchors))])
        if 0 < len(site_names) < len(parameters.variables):
            design._check_products(matrix)
        return design

    def of_sites(self, table: pd.DataFrame) -> np.ndarray:
        """The factor of each column that depends on the site, along (site, coefficient)."""
        return self._varying(table, self.site_names)

    def of_times(self, table: pd.DataFrame) -> np.ndarray:
        """The factor of each column that depends on the time, along (time, coefficient)."""
        names = [name for name in self.parameters.variables if name not in self.site_names]
        return self._varying(table, names) / self.heights

    def _check_products(self, matrix: np.ndarray) -> None:
        rows = np.unique(np.linspace(0, len(matrix) - 1, _TESTED_ROWS).astype(int))
        table = self.parameters.table.iloc[rows]
        error = np.abs(self.of_sites(table) * self.of_times(table) - matrix[rows])
        mixed = (error > 1e-9 * np.abs(self.heights)).any(axis=0)
        if mixed.any():
            raise InputError(
                f"The term {self.parameters.labels[mixed.argmax()]!r} mixes site and time inside a "
                "function. Write an interaction, such as lat:soi."
            )

    def _varying(self, table: pd.DataFrame, names: list[str]) -> np.ndarray:
        """The design with these covariates from `table`, and the others at each column's anchor."""
        result = np.tile(self.heights, (len(table), 1))
        for parameter in self.parameters.free:
            design = parameter.design
            if design is None or not set(names) & set(design.variables):
                continue
            varied = [name for name in names if name in design.variables]
            columns = np.arange(parameter.span.start, parameter.span.stop)
            at_anchors = self.parameters.table.iloc[self.anchors[columns]]
            held = at_anchors[design.variables].drop(columns=varied)
            # Columns whose anchors hold the other covariates at the same values share one matrix.
            kinds = np.unique(held.to_numpy(), axis=0, return_inverse=True)[1].ravel()
            for kind in np.unique(kinds):
                alike = kinds == kind
                matrix = design.matrix(table[varied].assign(**held.iloc[alike.argmax()].to_dict()))
                result[:, columns[alike]] = matrix[:, alike]
        return result


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class SurfaceProblem(Problem):
    """A model whose coefficients all sites share."""

    surface: ProductDesign
    #: The covariates of each block. The table of the parameters also has those of the sites.
    block_table: pd.DataFrame
    #: True at the sites that enter the fit.
    has_data: xr.DataArray

    @classmethod
    def on(cls, has_data: xr.DataArray, table: pd.DataFrame, spec: Spec, **fields: Any) -> Self:
        """A surface over the sites where `has_data` is true, and the blocks of `table`."""
        method = _method_of(spec)
        names = list(method.site_covariates)
        domains = spec.distribution.domains
        if method.scale_link == "identity":
            domains["scale"] = REAL
        sites = site_table(has_data, names)[has_data.values.ravel()].dropna()
        if len(sites) == 0:
            raise InputError("No site has both data and the coordinates that the formulas use.")
        parameters = Parameters(domains, spec.parameters, _reference_table(sites, table))
        return cls(
            spec=replace(spec, by=None),
            parameters=parameters,
            surface=ProductDesign.of(parameters, names),
            block_table=table.sort_index(axis=1),
            has_data=has_data,
            **fields,
        )

    @property
    def table(self) -> pd.DataFrame:
        return self.block_table

    @property
    def covariates(self) -> list[str]:
        return [name for name in self.parameters.variables if name not in self.surface.site_names]

    @property
    def zero_rule(self) -> Rule:
        """A surface fits zeros like any other value."""
        return None

    @functools.cached_property
    def factor(self) -> xr.DataArray:
        """The sites' part of the design, along them and `COEFFICIENT`; NaN where data is absent."""
        sites = self.has_data
        used = sites.values.ravel()
        factor = np.full((sites.size, self.parameters.size), np.nan)
        factor[used] = self.surface.of_sites(site_table(sites, self.surface.site_names)[used])
        factor = factor.reshape(*sites.shape, -1)
        return xr.DataArray(factor, sites.coords, (*sites.dims, COEFFICIENT))

    @functools.cached_property
    def _own_time_matrix(self) -> np.ndarray:
        return self.surface.of_times(self.table)

    def time_matrix(self, table: pd.DataFrame | None = None) -> np.ndarray:
        if table is None:
            return self._own_time_matrix
        return self.surface.of_times(table)

    def bases(self) -> Bases:
        """No site is fitted on its own, so the estimator needs none."""
        return []


def surface_problem(
    spec: Spec, data: Observations, blocks: Blocks, covariates: Covariates | None
) -> SurfaceProblem:
    """A surface over all the sites, whose formulas are checked. Nothing is computed."""
    if spec.members:
        raise InputError(
            "pooled=True already fits one surface to all dimensions but time, with errors by "
            "block. Leave out members=, or leave out pooled= for a fit at each site.",
            advises=["pooled", "members"],
        )
    maxima = data["maxima"]
    sites = maxima.isel({time_dim(maxima): 0}, drop=True)
    names = set().union(*map(check_formula, spec.formulas))
    if spec.estimation != "mle" or not sites.ndim:
        raise InputError(
            "pooled=True needs method='mle', and data at several sites.",
            advises=["pooled", "method"],
        )
    table = covariate_table(blocks, covariates, names - set(sites.coords), list(sites.coords))
    method = replace(_method_of(spec), site_covariates=tuple(sorted(names & set(sites.coords))))
    everywhere = xr.DataArray(np.ones(sites.shape, bool), sites.coords, sites.dims)
    spec = replace(spec, method=method)
    return SurfaceProblem.on(everywhere, table, spec, blocks=blocks, data=data)


def site_table(sites: xr.DataArray, names: list[str]) -> pd.DataFrame:
    """The named coordinates as columns, with a row for each site."""
    columns = {}
    for name in names:
        if sites[name].dtype.kind not in "fiub":
            raise InputError(f"The coordinate '{name}' must hold numbers to stand in a formula.")
        columns[name] = sites[name].variable.set_dims(dict(sites.sizes)).values.ravel()
    return pd.DataFrame(columns, range(sites.size), dtype=float)


def _method_of(spec: Spec) -> Surface:
    assert isinstance(spec.method, Surface)
    return spec.method


def _reference_table(sites: pd.DataFrame, blocks: pd.DataFrame) -> pd.DataFrame:
    """Every pairing of a site with a block, or an even sample of them, which fixes the knots."""
    count = len(sites) * len(blocks)
    if count <= _MAX_REFERENCE_ROWS:
        site, block = np.divmod(np.arange(count), len(blocks))
    else:
        row = np.arange(max(_MAX_REFERENCE_ROWS, len(sites)))
        site = row % len(sites)
        # The fractional parts of multiples of the golden ratio spread evenly over the blocks.
        block = (row * (5**0.5 - 1) / 2 % 1 * len(blocks)).astype(int)
    of_sites = sites.iloc[site].reset_index(drop=True)
    of_blocks = blocks.iloc[block].reset_index(drop=True)
    return pd.concat([of_sites, of_blocks], axis=1)
