"""A fit at given covariates, as plain arrays: its sites, their margins and their dependence."""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from dxtreme.data.space.amounts import Joined, joined_to_sites
from dxtreme.data.space.areas import cell_areas, station_areas
from dxtreme.data.space.sites import Sites
from dxtreme.doubts import Doubt
from dxtreme.errors import InputError
from dxtreme.margins.distributions import zeros
from dxtreme.margins.estimate import LAW
from dxtreme.maxstable.estimate import PairwiseEstimate
from dxtreme.maxstable.models import MODELS
from dxtreme.maxstable.simulation import both_at, described_sites, fitted_margins
from dxtreme.maxstable.storms.dependence import Dependence

# A share of a total that only the rounding of its sum has lost.
_NEGLIGIBLE = 1e-9


def left_out_doubts(subject: str, joined: Joined) -> list[Doubt]:
    """A doubt if some of the exposure, or of the weight, meets no site that has a model."""
    shares = {"outside the domain": joined.outside, "at sites without hazard data": joined.unused}
    shares = {place: share for place, share in shares.items() if share > _NEGLIGIBLE}
    if not shares:
        return []
    if len(shares) == 1:
        where = f"It lies {next(iter(shares))}."
    else:
        where = " and ".join(f"{_per_cent(share)} lies {place}" for place, share in shares.items())
        where = f"Of the whole, {where}."
    total = _per_cent(sum(shares.values()))
    finding = f"{total} of the {subject} meets no site of the fit, and is left out. {where}"
    advice = "Check its coordinates. Move that part to a site with data, or set it to 0."
    return [Doubt("exposure_left_out", finding, advice)]


def _per_cent(share: float) -> str:
    """A share with enough digits that it reads neither as none nor as all."""
    nearest_end = max(min(share, 1 - share), _NEGLIGIBLE)
    decimals = max(0, math.ceil(-math.log10(100 * nearest_end)))
    return f"{share:.{decimals}%}"


class SiteLaws(NamedTuple):
    """The distribution of a block's maximum at every site."""

    #: Along (`LAW`, site).
    parameters: np.ndarray
    #: -1 for minima.
    sign: float

    def values(self, log_z: Any, site: Any) -> np.ndarray:
        """Convert log z to the units of the data, at the sites with these numbers."""
        location, scale, shape, p = self.parameters[:, site]
        return self.sign * zeros.from_log_frechet(log_z, location, scale, shape, p, self.sign) + 0.0

    def log_frechet(self, values: np.ndarray, site: np.ndarray) -> np.ndarray:
        """The inverse of `values`. NaN for a zero that is set apart, which has no one place."""
        location, scale, shape, p = self.parameters[:, site]
        log_z = zeros.log_frechet(self.sign * values, location, scale, shape, p, self.sign)
        return np.where((p > 0) & (values <= 0), np.nan, log_z)


@dataclass(frozen=True)
class Landscape:
    """The margins and dependence of a fit at given covariates, which is all that storms need.

    A store keeps both fields as they are.
    """

    #: The `LAW` along the sites, with NaN where the fit has no model.
    laws: xr.Dataset
    #: The family, its arguments and its parameters; metric, units, minima and blocks a year.
    settings: dict[str, Any]

    @classmethod
    def of(cls, estimate: PairwiseEstimate, at: dict[str, Any]) -> Self:
        """Refuse a fit without margins or without an estimate, and lists of covariates."""
        margins, chosen = fitted_margins(estimate), described_sites(estimate)
        if any(np.ndim(value) for value in at.values()):
            raise InputError("Give one value for each covariate here, not a list.")
        natural, maps = both_at(estimate, at, margins)
        sites, by = estimate.sites, margins.settings["by"]
        table = np.array([sites.flatten(values) for values in maps])
        table[:, ~np.isin(range(len(sites)), chosen) | ~np.isfinite(table).all(axis=0)] = np.nan
        laws = {k: (sites.dims, v.reshape(sites.shape)) for k, v in zip(LAW, table, strict=True)}
        groups = margins["status"].sel({by: at[by]}) if by else xr.DataArray(0)
        settings = {key: estimate.settings[key] for key in ("family", "model", "metric", "minima")}
        settings |= {
            "parameters": {str(name): float(value) for name, value in natural.items()},
            "units": margins.settings["units"],
            "blocks_per_year": float(margins.blocks_per_year(groups)),
        }
        return cls(xr.Dataset(laws, sites.coords_of(estimate.inputs)), settings)

    @functools.cached_property
    def sites(self) -> Sites:
        """The positions of all sites."""
        return Sites.of(self.laws["shape"], self.settings["metric"])

    @functools.cached_property
    def margins(self) -> SiteLaws:
        """The distribution of a block's maximum at each site."""
        table = np.array([self.sites.flatten(self.laws[name]) for name in LAW])
        return SiteLaws(table, -1.0 if self.settings["minima"] else 1.0)

    @functools.cached_property
    def numbers(self) -> np.ndarray:
        """The numbers of the sites that have a model."""
        return np.flatnonzero(np.isfinite(self.margins.parameters[0]))

    @functools.cached_property
    def dependence(self) -> Dependence:
        """The model, with a number for each parameter."""
        model = MODELS[self.settings["family"]](**self.settings["model"])
        return Dependence(model, self.settings["parameters"])

    @functools.cached_property
    def areas(self) -> np.ndarray:
        """The area of each cell. A station has the part of the network's hull nearest to it."""
        used, like = np.isin(range(len(self.sites)), self.numbers), self.laws["shape"]
        if len(self.sites.dims) == 2 and min(self.sites.shape) > 1:
            return cell_areas(like, self.sites) * used
        try:
            return station_areas(like, self.sites, used, None, False)
        except InputError:  # They lie on one line.
            return np.full(len(used), np.nan)

    @property
    def units(self) -> dict[str, str]:
        """The units of the data, as attributes."""
        return {"units": self.settings["units"]} if self.settings["units"] else {}

    def joined(self, name: str, amounts: Any) -> Joined:
        """A number, a map or values at points that users gave, at the sites that have a model."""
        used = np.isin(np.arange(len(self.sites)), self.numbers)
        return joined_to_sites(name, amounts, self.laws["shape"], self.sites, used)

    def as_maps(self, values: Any, *leading: str) -> xr.DataArray:
        """Label simulated values along (*leading, site)."""
        shaped = values.reshape(*values.shape[:-1], *self.sites.shape)
        attrs = {"long_name": "simulated from a fit", **self.units}
        return xr.DataArray(
            shaped, self.laws.coords, (*leading, *self.sites.dims), "simulated", attrs
        )
