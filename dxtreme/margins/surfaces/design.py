"""Formulas in both site coordinates and time covariates, as products of a factor for each."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from dxtreme.errors import InputError
from dxtreme.inference.formulas.parameters import Parameters

_MAX_ROWS = 20_000


def reference_table(sites: pd.DataFrame, blocks: pd.DataFrame) -> pd.DataFrame:
    """Every pairing of a site with a block, or an even sample of them, which fixes the knots."""
    count = len(sites) * len(blocks)
    if count <= _MAX_ROWS:
        site, block = np.divmod(np.arange(count), len(blocks))
    else:
        k = np.arange(max(_MAX_ROWS, len(sites)))
        site, block = k % len(sites), (k * (5**0.5 - 1) / 2 % 1 * len(blocks)).astype(int)
    halves = sites.iloc[site], blocks.iloc[block]
    return pd.concat([half.reset_index(drop=True) for half in halves], axis=1)


@dataclass(frozen=True)
class Surface:
    """A design whose every column is a function of the site times a function of the time."""

    parameters: Parameters
    site_names: list[str]
    #: For each column, a row of the reference table where it is not 0, and its value there.
    anchors: np.ndarray
    heights: np.ndarray

    @classmethod
    def of(cls, parameters: Parameters, site_names: list[str]) -> Self:
        """Refuse a term that is no such product."""
        matrix, table = parameters.matrix(), parameters.table
        anchors = np.abs(matrix).argmax(axis=0)
        surface = cls(parameters, site_names, anchors, matrix[anchors, np.arange(len(anchors))])
        if 0 < len(site_names) < len(parameters.variables):
            rows = np.unique(np.linspace(0, len(table) - 1, 500).astype(int))
            product = surface.of_sites(table.iloc[rows]) * surface.of_times(table.iloc[rows])
            if (
                mixed := (np.abs(product - matrix[rows]) > 1e-9 * np.abs(surface.heights)).any(0)
            ).any():
                raise InputError(
                    f"The term {parameters.labels[mixed.argmax()]!r} mixes site and time inside a "
                    "function. Write an interaction, such as lat:soi."
                )
        return surface

    def of_sites(self, table: pd.DataFrame) -> np.ndarray:
        """The factor of each column that depends on the site, along (site, coefficient)."""
        return self._varying(table, self.site_names)

    def of_times(self, table: pd.DataFrame) -> np.ndarray:
        """The factor of each column that depends on the time, along (time, coefficient)."""
        names = [name for name in self.parameters.variables if name not in self.site_names]
        return self._varying(table, names) / self.heights

    def _varying(self, table: pd.DataFrame, names: list[str]) -> np.ndarray:
        """The design with these covariates from `table`, and the others at each column's anchor."""
        result = np.tile(self.heights, (len(table), 1))
        for p in self.parameters.free:
            own = [name for name in names if p.design and name in p.design.variables]
            if p.design and own:
                columns = np.arange(p.span.start, p.span.stop)
                rest = self.parameters.table.iloc[self.anchors[columns]][p.design.variables]
                rest = rest.drop(columns=own)
                kinds = np.unique(rest.to_numpy(), axis=0, return_inverse=True)[1].ravel()
                for kind in np.unique(kinds):
                    held = rest.iloc[(kinds == kind).argmax()].to_dict()
                    found = p.design.matrix(table[own].assign(**held))
                    result[:, columns[kinds == kind]] = found[:, kinds == kind]
        return result
