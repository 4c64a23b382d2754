"""A fit's results at each site as plain arrays, and the way from flagged sites to a doubt."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from dxtreme.data.time.members import count_members
from dxtreme.doubts import Doubt, at_sites
from dxtreme.kernels import status
from dxtreme.margins.checks.statistics import CHECK, CHECKS
from dxtreme.margins.spec import Spec, Surface


@dataclass(frozen=True)
class SiteMaps:
    """What a check reads. Arrays run along the sites, and the months or seasons if it has them."""

    #: The variables of the fit, in memory.
    dataset: xr.Dataset
    spec: Spec
    #: The years that the blocks cover.
    n_years: int
    #: Whether the values are amounts of rain, snow or flow.
    is_water: bool
    #: The share of the fit's sites that are here. A part of a map gets that share of each check's
    #: rate of false alarms, so that all parts together raise no more than the whole.
    share: float = 1.0

    @property
    def has_statistics(self) -> bool:
        """False for stores of format 1, and for margins that were fitted with the dependence."""
        return CHECKS in self.dataset

    @property
    def uses_thresholds(self) -> bool:
        """Whether the fit was made to exceedances and not to maxima."""
        return self.spec.thresholds is not None

    @property
    def is_pooled(self) -> bool:
        """Whether all sites share one trend surface."""
        return isinstance(self.spec.method, Surface)

    @property
    def n_members(self) -> int:
        """How many members of an ensemble each block has, or 1."""
        return count_members(self.spec.members)

    @property
    def sign(self) -> float:
        """The factor that takes a statistic back to the scale of the data."""
        return self.spec.sign

    @property
    def extremes(self) -> str:
        """The word for the values that were fitted."""
        return "minima" if self.spec.minima else "maxima"

    @property
    def fitted(self) -> np.ndarray:
        """True where there is an estimate."""
        return (self["n"] > 0) & np.isin(self["status"], (status.OK, status.PENALISED))

    def is_fixed(self, parameter: str) -> bool:
        """Whether the user gave this parameter as a number."""
        return isinstance(self.spec.parameters.get(parameter), float | int)

    def __contains__(self, name: str) -> bool:
        return name in self.dataset or (self.has_statistics and name in self.dataset.indexes[CHECK])

    def __getitem__(self, name: str) -> np.ndarray:
        """A statistic of the checks, or else a variable of the fit."""
        if self.has_statistics and name in (names := self.dataset.indexes[CHECK]):
            values = self.dataset.variables[CHECKS].isel({CHECK: names.get_loc(name)})
        else:
            values = self.dataset.variables[name]
        return values.set_dims(dict(self.dataset.variables["n"].sizes)).values

    def discoveries(self, pvalue: np.ndarray, level: float) -> np.ndarray:
        """The tests that Benjamini and Hochberg's rule rejects. NaN is no test.

        If no site has the fault, there is a discovery in at most the share `level` of runs, also
        where sites share their weather. Unlike `false_discovery`, it sorts only small p-values.
        """
        level, count = level * self.share, np.count_nonzero(pvalue == pvalue)
        small = np.sort(pvalue[pvalue <= level])
        passed = small[small * count <= level * np.arange(1, len(small) + 1)]
        return np.asarray(pvalue <= passed.max(initial=-1))

    def doubt(self, code: str, flagged: np.ndarray, finding: str, advice: str) -> list[Doubt]:
        """A doubt whose finding follows "At 12 of 400 sites", or none if nothing is flagged."""
        if not flagged.any():
            return []
        total = int(self.sites(self["n"] > 0, code).sum())
        sites = self.sites(flagged, code)
        where = at_sites(sites.sum(), max(total, int(sites.sum()))) + self._groups(flagged)
        return [Doubt(code, f"{where} {finding}", advice, sites)]

    def sites(self, flagged: np.ndarray, name: str) -> xr.DataArray:
        """A labelled map that is true where any month or season is flagged."""
        like, by = self.dataset["n"], self.spec.by
        labelled = xr.DataArray(flagged, like.coords, like.dims, name)
        return labelled.any(by) if by else labelled

    def _groups(self, flagged: np.ndarray) -> str:
        """The months or seasons concerned, if they are only some."""
        if not (by := self.spec.by):
            return ""
        axis, labels = self.dataset["n"].get_axis_num(by), self.dataset[by].values
        some = labels[np.moveaxis(flagged, axis, 0).reshape(len(labels), -1).any(axis=1)]
        listed = f"{by}{'s' * (len(some) > 1)} {', '.join(map(str, some))}"
        return f", in {listed}," if len(some) < len(labels) else ""


def number(value: float) -> str:
    """A value of the data for a sentence, such as 771,327 or 0.0123."""
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e9 else f"{value + 0.0:.4g}"
