"""What is at risk, how it is damaged, and which part of that counts as a loss."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from dxtreme.data.space.amounts import site_of_each
from dxtreme.data.space.cells import NOWHERE
from dxtreme.data.space.positions import with_positions
from dxtreme.doubts import Doubt
from dxtreme.errors import InputError
from dxtreme.storms.margins import StormMargins, left_out_doubts

#: From values on the scale of the data to the fraction of the exposure that is lost.
Curve = Callable[..., np.ndarray] | xr.DataArray
#: For several variables, a curve for each that does damage.
Damage = Curve | Mapping[str, Curve]
Amount = float | xr.DataArray

#: The dimension along which a table of damage runs.
INTENSITY = "intensity"
_REGION = "region"
# So many pairs of a storm and a risk are held at once.
_PAIRS_AT_ONCE = 2_000_000


class Terms(NamedTuple):
    """The arguments that all methods about losses share."""

    exposure: Amount
    damage: Damage
    deductible: Amount | None = None
    limit: Amount | None = None
    by: str | xr.DataArray | None = None


@dataclass(frozen=True)
class Portfolio:
    """A list of risks in the order of their places. A risk is a point, or else all of a site."""

    #: Where the risks of each place begin, and where the last one's end.
    first_risk: np.ndarray
    #: Along the risks.
    exposure: np.ndarray
    deductible: np.ndarray
    limit: np.ndarray
    region: np.ndarray
    #: The labels of the regions, or None if there is only the whole.
    regions: pd.Index | None
    #: For each variable, a function of values and their sites. None does no damage.
    curves: tuple[Callable[[np.ndarray, np.ndarray], np.ndarray] | None, ...]

    @classmethod
    def of(cls, margins: StormMargins, terms: Terms) -> tuple[Self, list[Doubt]]:
        """The portfolio of a user's arguments, and the doubts about where it lies."""
        joined = margins.joined("exposure", terms.exposure)
        risks = _Risks.of(margins, terms.exposure, joined.at_sites)
        region, regions = np.zeros(len(risks.place), int), None
        if terms.by is not None:
            risks, region, regions = _with_regions(risks, terms)
        deductible = risks.amounts("deductible", terms.deductible, 0.0)
        limit = risks.amounts("limit", terms.limit, np.inf)
        counted = np.flatnonzero(risks.counts & (region != NOWHERE))
        counted = counted[np.argsort(risks.place[counted], kind="stable")]
        portfolio = cls(
            first_risk=np.searchsorted(risks.place[counted], np.arange(len(margins.sites) + 1)),
            exposure=risks.exposure[counted],
            deductible=deductible[counted],
            limit=limit[counted],
            region=region[counted],
            regions=regions,
            curves=_curves(margins, terms.damage),
        )
        return portfolio, left_out_doubts("exposure", joined)

    @property
    def n_regions(self) -> int:
        """1 without regions."""
        return 1 if self.regions is None else len(self.regions)

    @property
    def n_places(self) -> int:
        """The sites of one variable."""
        return len(self.first_risk) - 1

    def exposed_sites(self, has_model: np.ndarray) -> np.ndarray:
        """The numbers of the sites that have a model and anything to lose."""
        has_risk = np.diff(self.first_risk) > 0
        can_lose = np.concatenate([has_risk & (curve is not None) for curve in self.curves])
        return np.flatnonzero(can_lose & has_model)

    def losses(
        self, storm: np.ndarray, site: np.ndarray, values: np.ndarray, n_storms: int
    ) -> sparse.coo_array:
        """The losses along (storm, region), from the storm, site and value of some entries."""
        variable, place = np.divmod(site, self.n_places)
        fraction = np.zeros(len(values))
        is_exposed = np.diff(self.first_risk)[place] > 0
        for k, curve in enumerate(self.curves):
            own = np.flatnonzero(is_exposed & (variable == k))
            if curve is not None and len(own):
                fraction[own] = _checked_fractions(curve(values[own], site[own]), len(own))
        damaged = np.flatnonzero(fraction)
        storm, place, fraction = storm[damaged], place[damaged], fraction[damaged]
        if len(self.curves) > 1:  # The damages of several variables add up, until all is lost.
            keys, which = np.unique(storm * np.int64(self.n_places) + place, return_inverse=True)
            storm, place = np.divmod(keys, self.n_places)
            fraction = np.bincount(which, fraction).clip(max=1)

        total = sparse.csr_array((n_storms, self.n_regions))
        n_pairs = np.diff(self.first_risk)[place].sum()
        for rows in np.array_split(np.arange(len(place)), n_pairs // _PAIRS_AT_ONCE + 1):
            entry, risk = self._pairs(place[rows])
            damage = self.exposure[risk] * fraction[rows][entry]
            loss = np.clip(damage - self.deductible[risk], 0, self.limit[risk])
            total += sparse.csr_array((loss, (storm[rows][entry], self.region[risk])), total.shape)
        return total.tocoo()

    def _pairs(self, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every risk at some places, and the position of its place among those."""
        count = np.diff(self.first_risk)[place]
        entry = np.repeat(np.arange(len(place)), count)
        within_place = np.arange(len(entry)) - (np.cumsum(count) - count)[entry]
        return entry, self.first_risk[place][entry] + within_place


# The risks


@dataclass(frozen=True)
class _Risks:
    """The exposure as a list, before anything is left out."""

    margins: StormMargins
    place: np.ndarray
    exposure: np.ndarray
    #: The user's array, if each of its values is a risk.
    source: xr.DataArray | None

    @classmethod
    def of(cls, margins: StormMargins, exposure: Amount, at_sites: np.ndarray) -> Self:
        if isinstance(exposure, xr.DataArray) and exposure.ndim:
            place = site_of_each(exposure, margins.site_map, margins.sites, margins.has_any_model)
            if place is not None:
                return cls(margins, place, exposure.values.astype(float).ravel(), exposure)
        return cls(margins, np.arange(len(at_sites)), at_sites, None)

    @property
    def counts(self) -> np.ndarray:
        """Whether each risk has a value, at a place that has storms."""
        has_storms = self.margins.has_any_model[self.place] & (self.place != NOWHERE)
        return has_storms & (self.exposure > 0)

    def values_of(self, name: str, values: xr.DataArray) -> np.ndarray:
        """An array along the exposure or along the sites, at each risk."""
        if self.source is not None and (found := _laid_like(values, self.source)) is not None:
            return found.values.ravel()
        return _on_sites(name, values, self.margins).values.ravel()[self.place]

    def amounts(self, name: str, given: Any, default: float) -> np.ndarray:
        """A deductible or a limit at each risk."""
        values = np.asarray(default if given is None else given)
        if isinstance(given, xr.DataArray):
            values = self.values_of(name, given)
        elif values.ndim:
            raise InputError(f"{name} is one number, or a DataArray like the exposure.")
        values = np.broadcast_to(values, self.place.shape)
        if values.dtype.kind not in "fiu" or not (values[self.counts] >= 0).all():
            raise InputError(f"{name} must be a number that is not negative, for every risk.")
        return values.astype(float)


def _with_regions(risks: _Risks, terms: Terms) -> tuple[_Risks, np.ndarray, pd.Index]:
    """The risks, the number of each one's region, and the labels of those."""
    labels = _labels(risks.margins, terms)
    name = labels.name or _REGION
    exposure = terms.exposure
    is_other_grid = risks.source is None and np.ndim(exposure) == 2
    on_grid = _laid_like(labels, exposure) if is_other_grid else None  # type: ignore[arg-type]
    if on_grid is None:
        region, found = pd.factorize(risks.values_of("by", labels), sort=True)
        if (region[risks.counts] == NOWHERE).all():
            raise InputError("by has no label at any of the exposure.")
        return risks, region, pd.Index(found, name=name)

    # A border may cut through a site, which is then a risk in each region.
    _, found = pd.factorize(on_grid.values.ravel(), sort=True)
    at_sites = [_joined_part(risks.margins, exposure, on_grid == label) for label in found]
    places = [np.flatnonzero(each) for each in at_sites]
    values = np.concatenate([each[own] for each, own in zip(at_sites, places, strict=True)])
    region = np.repeat(np.arange(len(found)), list(map(len, places)))
    risks = _Risks(risks.margins, np.concatenate(places), values, None)
    return risks, region, pd.Index(found, name=name)


def _labels(margins: StormMargins, terms: Terms) -> xr.DataArray:
    if isinstance(terms.by, xr.DataArray):
        return terms.by
    for holder in (terms.exposure, margins.site_map):
        if isinstance(terms.by, str) and terms.by in getattr(holder, "coords", ()):
            return holder[terms.by]  # type: ignore[index]
    raise InputError(
        "by is a DataArray of labels, or the name of a coordinate of the exposure or of the sites."
    )


def _joined_part(margins: StormMargins, exposure: Any, is_part: xr.DataArray) -> np.ndarray:
    try:
        return margins.joined("exposure", exposure.where(is_part.variable, 0)).at_sites
    except InputError:  # The whole was accepted, so this part just has nothing at any site.
        return np.zeros(len(margins.sites))


def _laid_like(values: xr.DataArray, like: xr.DataArray) -> xr.DataArray | None:
    """The values at every entry of `like`, or None if they lack some. Other dimensions go last."""
    if not set(values.dims) - {INTENSITY} <= set(like.dims):
        return None
    values = with_positions(values)
    for dim in set(values.dims) & set(like.dims):
        if dim in values.indexes and dim in like.indexes:
            if not values.indexes[dim].equals(like.indexes[dim]):
                if not like.indexes[dim].isin(values.indexes[dim]).all():
                    return None
                values = values.sel({dim: like[dim].values})
        elif values.sizes[dim] != like.sizes[dim]:
            return None
    return xr.DataArray(values.variable.set_dims({**like.sizes, **values.sizes}))


def _on_sites(name: str, values: xr.DataArray, margins: StormMargins) -> xr.DataArray:
    if (found := _laid_like(values, margins.site_map)) is None:
        raise InputError(
            f"{name} must have the dimensions and labels of the sites, {margins.sites.dims}"
            + ("." if name == "damage" else ", or those of an exposure at points.")
        )
    return found


# The damage


def _curves(margins: StormMargins, damage: Damage) -> tuple[Any, ...]:
    names = list(margins.variables)
    if not names:
        return (_curve(margins, damage),)
    if not isinstance(damage, Mapping) or not damage or not set(damage) <= set(names):
        raise InputError(
            f"These storms have the variables {names}, so damage is a mapping from some of those "
            "to their curves."
        )
    return tuple(_curve(margins, damage[name]) if name in damage else None for name in names)


def _curve(margins: StormMargins, damage: Any) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    if isinstance(damage, xr.DataArray):
        return _Table.of(margins, damage)
    if not callable(damage):
        raise InputError("damage is a function from an array of values to the fractions lost.")
    return _Function(damage, margins.centroids if _takes_sites(damage) else None)


def _takes_sites(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind(None)
    except ValueError:  # Some compiled functions have no signature.
        return False
    except TypeError:
        return True
    return False


@dataclass(frozen=True)
class _Function:
    """A user's function of the values, or of the values and their positions in `Storms.sites`."""

    function: Callable[..., np.ndarray]
    centroids: np.ndarray | None

    def __call__(self, values: np.ndarray, site: np.ndarray) -> np.ndarray:
        if self.centroids is None:
            return self.function(values)
        return self.function(values, self.centroids[site])


@dataclass(frozen=True)
class _Table:
    """Fractions along (place, intensity), with straight lines between and constant ends."""

    intensity: np.ndarray
    fractions: np.ndarray

    @classmethod
    def of(cls, margins: StormMargins, damage: xr.DataArray) -> Self:
        labels = damage.indexes.get(INTENSITY)
        if (
            labels is None
            or labels.dtype.kind not in "fiu"
            or not 1 < len(labels) == labels.nunique()
        ):
            raise InputError(
                f"A table of damage runs along '{INTENSITY}', whose labels are two or more "
                "different values in the units of the data."
            )
        damage = damage.sortby(INTENSITY)
        table = damage if damage.ndim == 1 else _on_sites("damage", damage, margins)
        fractions = table.values.reshape(-1, len(labels)).astype(float)
        return cls(damage[INTENSITY].values.astype(float), fractions)

    def __call__(self, values: np.ndarray, site: np.ndarray) -> np.ndarray:
        position = np.interp(values, self.intensity, np.arange(len(self.intensity)))
        below = np.minimum(position.astype(int), len(self.intensity) - 2)
        place = site % len(self.fractions)
        lower = self.fractions[place, below]
        upper = self.fractions[place, below + 1]
        return lower + (position - below) * (upper - lower)


def _checked_fractions(found: Any, length: int) -> np.ndarray:
    fraction = np.asarray(found, float)
    if fraction.shape not in ((length,), ()) or not ((fraction >= 0) & (fraction <= 1)).all():
        raise InputError(
            "damage must give a fraction from 0 to 1 for each of an array of values, as "
            "lambda x: np.clip((x - 50) / 100, 0, 1) does."
        )
    return fraction
