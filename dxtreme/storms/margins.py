"""The sites of an event set and their margins, which turn storms into the units of the data."""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from dxtreme.data.checksum import digest
from dxtreme.data.space.amounts import Joined, joined_to_sites
from dxtreme.data.space.areas import cell_areas, station_areas
from dxtreme.data.space.sites import Sites
from dxtreme.data.time.event_windows import VARIABLE, VARIABLE_UNITS
from dxtreme.doubts import Doubt
from dxtreme.errors import InputError
from dxtreme.margins.distributions import DISTRIBUTIONS
from dxtreme.margins.distributions.base import Distribution
from dxtreme.margins.distributions.zeros import WithZeros
from dxtreme.margins.estimate import LAW, MarginEstimate
from dxtreme.margins.frechet import at_sites_of

#: The optional variable of the maps with the readings to which values are rounded, and its axis.
READINGS = "readings"
READING = "reading"

# The first two releases had one distribution, and did not store its name.
_RELEASED_DISTRIBUTION = "gev"

# A share of a total that is this small was lost by rounding alone.
_NEGLIGIBLE = 1e-9


def site_sizes(data: xr.DataArray | xr.Dataset, sites: Sites) -> dict[str, int]:
    """The dimensions along which sites are numbered. A second variable is just more sites."""
    variables = {VARIABLE: data.sizes[VARIABLE]} if VARIABLE in data.dims else {}
    return variables | dict(zip(sites.dims, sites.shape, strict=True))


class SiteLaws(NamedTuple):
    """The distribution of a block's maximum at every site, as plain arrays for the workers."""

    #: Along (`LAW`, site).
    parameters: np.ndarray
    with_zeros: WithZeros
    #: Along (site, `READING`), nearly evenly spaced. NaN at a site whose values are not rounded.
    readings: np.ndarray | None = None

    @property
    def sign(self) -> float:
        """-1 for minima."""
        return self.with_zeros.sign

    def values(self, log_z: Any, site: np.ndarray) -> np.ndarray:
        """Convert from log z on the unit Frechet scale to the units of the data, at these sites."""
        location, scale, shape, p = self.parameters[:, site]
        signed = self.with_zeros.from_log_frechet(log_z, location, scale, shape, p)
        values = self.sign * signed + 0.0  # Adding turns -0.0 into 0.0.
        if self.readings is None:
            return values
        return _nearest_readings(values, site, self.readings)

    def log_frechet(self, values: np.ndarray, site: np.ndarray) -> np.ndarray:
        """The inverse of `values`.

        It is NaN for a zero at a site where zeros have a probability of their own, since that
        stands for a whole range of z.
        """
        location, scale, shape, p = self.parameters[:, site]
        log_z = self.with_zeros.log_frechet(self.sign * values, location, scale, shape, p)
        return np.where((p > 0) & (values <= 0), np.nan, log_z)


def _nearest_readings(values: np.ndarray, site: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """Beyond the ends of its row, a site's readings go on in even steps."""
    last = readings.shape[1] - 1
    step = (readings[site, last] - readings[site, 0]).astype(float) / last
    number = np.rint((values - readings[site, 0]) / step)
    listed = np.nan_to_num(number).clip(0, last).astype(int)
    return np.where(np.isnan(step), values, readings[site, listed] + (number - listed) * step)


@dataclass(frozen=True, eq=False)
class StormMargins:
    """A marginal fit in one climate, reduced to what storms need. A store keeps all its fields."""

    #: A map of each parameter in `LAW`, with NaN where a site has no model.
    maps: xr.Dataset
    metric: str
    minima: bool
    units: str | None
    blocks_per_year: float
    distribution: Distribution

    @classmethod
    def of(
        cls,
        margins: MarginEstimate,
        at: dict[str, Any],
        used: xr.DataArray | None = None,
        metric: str | None = None,
    ) -> Self:
        """The margins at one value of each covariate.

        `used` is a map of the sites of the event set, which is true at those that have storms. By
        default, these are all the sites at which the margins could be fitted.
        """
        check_one_climate(at)
        if used is None:
            used = xr.ones_like(margins["checksum"], bool).compute()
        sites = Sites.of(used, metric)
        sizes = site_sizes(used, sites)
        laws = [values.variable.set_dims(sizes).values for values in law_maps(margins, at, used)]
        has_model = used.variable.set_dims(sizes).values & np.isfinite(laws).all(axis=0)
        labels = {name: c.variable for name, c in used.coords.items() if c.dims == (VARIABLE,)}
        maps = xr.Dataset(coords=sites.coords_of(used) | labels)
        for name, values in zip(LAW, laws, strict=True):
            maps[name] = tuple(sizes), np.where(has_model, values, np.nan)
        per_year = float(blocks_per_year_at(margins, at))
        spec = margins.spec
        return cls(maps, sites.metric, spec.minima, spec.units, per_year, spec.distribution)

    @classmethod
    def from_stored(cls, maps: xr.Dataset, stored: dict[str, Any]) -> Self:
        """The inverse of `as_stored`."""
        distribution = DISTRIBUTIONS[stored.get("distribution", _RELEASED_DISTRIBUTION)]
        return cls(
            maps,
            stored["metric"],
            stored["minima"],
            stored["units"],
            stored["blocks_per_year"],
            distribution.for_sign(-1.0 if stored["minima"] else 1.0),
        )

    def as_stored(self) -> dict[str, Any]:
        """All fields but the maps, as JSON values."""
        return {
            "metric": self.metric,
            "minima": self.minima,
            "units": self.units,
            "blocks_per_year": self.blocks_per_year,
            "distribution": self.distribution.name,
        }

    def digest(self) -> str:
        """A short text that changes with the sites or with any of their margins."""
        scalars = np.array([self.laws.sign, self.blocks_per_year])
        numbers = digest(self.laws.parameters, self.sites.points.round(6), scalars)
        return f"{self.distribution.name} {numbers}"

    def has_same_laws(self, other: "StormMargins") -> bool:
        """Whether every site has the same distribution in both."""
        same_values = np.array_equal(self.laws.parameters, other.laws.parameters, equal_nan=True)
        return same_values and self.distribution == other.distribution

    @property
    def site_map(self) -> xr.DataArray:
        """A map with the dimensions and coordinates of the sites of one variable."""
        return self.maps[LAW[0]].isel({VARIABLE: 0}, drop=True, missing_dims="ignore")

    @functools.cached_property
    def sites(self) -> Sites:
        """The positions of all sites of one variable, with or without a model."""
        return Sites.of(self.site_map, self.metric)

    @property
    def variables(self) -> dict[str, str]:
        """The units of each variable, if there are several."""
        if VARIABLE not in self.maps.dims:
            return {}
        names = self.maps[VARIABLE].values.tolist()
        return dict(zip(names, self.maps[VARIABLE_UNITS].values.tolist(), strict=True))

    @property
    def sizes(self) -> dict[str, int]:
        """The dimensions along which the sites of all variables are numbered."""
        return site_sizes(self.maps, self.sites)

    @property
    def size(self) -> int:
        """The number of sites of all variables."""
        return math.prod(self.sizes.values())

    def flatten(self, values: xr.DataArray) -> np.ndarray:
        """An array along some of `sizes`, with one entry for each site of each variable."""
        return values.variable.set_dims(self.sizes).values.ravel()

    def for_each_variable(self, values: np.ndarray) -> np.ndarray:
        """Repeat what was given for the sites of one variable."""
        return np.tile(values, self.size // len(self.sites))

    @functools.cached_property
    def laws(self) -> SiteLaws:
        """The distribution of a block's maximum at each site."""
        table = np.array([self.flatten(self.maps[name]) for name in LAW])
        sign = -1.0 if self.minima else 1.0
        readings = None
        if READINGS in self.maps:
            readings = self.maps[READINGS].transpose(*self.sizes, ...).values.reshape(self.size, -1)
        return SiteLaws(table, WithZeros(self.distribution, sign), readings)

    @functools.cached_property
    def has_model(self) -> np.ndarray:
        """For each site, whether it has storms."""
        return np.isfinite(self.laws.parameters[0])

    @functools.cached_property
    def numbers(self) -> np.ndarray:
        """The numbers of the sites that have a model."""
        return np.flatnonzero(self.has_model)

    @property
    def has_any_model(self) -> np.ndarray:
        """For each of `sites`, whether it has storms in any variable."""
        return np.logical_or.reduce(self.has_model.reshape(-1, len(self.sites)))

    @property
    def centroids(self) -> np.ndarray:
        """For each site that has a model, its position among those."""
        return np.cumsum(self.has_model, dtype=np.int32) - 1

    @functools.cached_property
    def areas(self) -> np.ndarray:
        """The area of each cell. A station has the part of the network's hull nearest to it."""
        if len(self.sites.dims) == 2 and min(self.sites.shape) > 1:
            areas = cell_areas(self.site_map, self.sites)
        else:
            try:
                areas = station_areas(self.site_map, self.sites, self.has_any_model, None, False)
            except InputError:  # The sites lie on one line.
                areas = np.full(len(self.sites), np.nan)
        return self.for_each_variable(areas) * self.has_model

    @property
    def unit_attrs(self) -> dict[str, str]:
        """The units of the data, as attributes."""
        return {"units": self.units} if self.units else {}

    def site_columns(self) -> dict[str, np.ndarray]:
        """The position and the label of every site, by the names of those coordinates."""
        labels = [dim for dim in self.sizes if dim in self.maps.coords]
        names = dict.fromkeys([*self.sites.names, *labels])
        return {name: self.flatten(self.maps[name]) for name in names}

    def joined(self, name: str, amounts: Any) -> Joined:
        """A number, a map or values at points that users gave, at the `sites` with a model."""
        return joined_to_sites(name, amounts, self.site_map, self.sites, self.has_any_model)

    def as_maps(self, values: Any, *leading: str) -> xr.DataArray:
        """Label simulated values along (*leading, site)."""
        return xr.DataArray(
            values.reshape(*values.shape[:-1], *self.sizes.values()),
            coords=self.maps.coords,
            dims=(*leading, *self.sizes),
            name="simulated",
            attrs={"long_name": "simulated from a fit", **self.unit_attrs},
        )


def check_one_climate(at: dict[str, Any]) -> None:
    """Refuse a list of values for a covariate."""
    if any(np.ndim(value) for value in at.values()):
        raise InputError("Give one value for each covariate here, not a list.")


def margin_covariates(margins: MarginEstimate) -> set[str]:
    """The names that the margins need a value for, "month" or "season" among them."""
    names = set(margins.covariates)
    if margins.spec.by:
        names.add(margins.spec.by)
    return names


def law_maps(margins: MarginEstimate, at: dict[str, Any], like: xr.DataArray) -> list[xr.DataArray]:
    """Each parameter in `LAW` at the sites of `like`. `at` may hold other covariates too."""
    by = margins.spec.by
    if by and by not in at:
        raise InputError(f"The margins differ by {by}. Pass {by}= as well.")
    needed = margin_covariates(margins)
    law = margins.law_at({name: value for name, value in at.items() if name in needed}).compute()
    placed = [at_sites_of(margins, law[name], like) for name in LAW]
    return [values.reset_coords(drop=True).broadcast_like(like) for values in placed]


def blocks_per_year_at(margins: MarginEstimate, at: dict[str, Any]) -> xr.DataArray:
    """How many blocks of a year have the distribution that `law_maps` gives."""
    by = margins.spec.by
    groups = margins["status"].sel({by: at[by]}) if by else xr.DataArray(0)
    return margins.blocks_per_year(groups)


def left_out_doubts(subject: str, joined: Joined) -> list[Doubt]:
    """A doubt if some of the exposure, or of the weight, meets no site that has a model."""
    shares = {"outside the domain": joined.outside, "at sites without hazard data": joined.unused}
    shares = {place: share for place, share in shares.items() if share > _NEGLIGIBLE}
    if not shares:
        return []
    if len(shares) == 1:
        (place,) = shares
        where = f"It lies {place}."
    else:
        clauses = [f"{_per_cent(share)} lies {place}" for place, share in shares.items()]
        where = f"Of the whole, {' and '.join(clauses)}."
    total = _per_cent(sum(shares.values()))
    finding = f"{total} of the {subject} meets no site of the fit, and is left out. {where}"
    advice = "Check its coordinates. Move that part to a site with data, or set it to 0."
    return [Doubt("exposure_left_out", finding, advice)]


def _per_cent(share: float) -> str:
    """A share with enough digits that it reads neither as none nor as all."""
    nearest_end = max(min(share, 1 - share), _NEGLIGIBLE)
    decimals = max(0, math.ceil(-math.log10(100 * nearest_end)))
    return f"{share:.{decimals}%}"
