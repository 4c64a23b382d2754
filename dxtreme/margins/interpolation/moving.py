"""A fit at every gauge, moved to other sites. The result is a marginal fit without data.

A quantity counts as positive if its location is positive at all gauges and its units are no
temperature. A smoothed fit is moved from its gauges' own estimates. If it was loaded without its
data, the smoothed ones are used, and the limits are wider.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import dask
import numpy as np
import xarray as xr

from dxtreme.data.axes import Labelled, find_coordinate
from dxtreme.data.checksum import digest
from dxtreme.data.space.sites import Sites
from dxtreme.data.units import is_temperature
from dxtreme.doubts import Doubt, at_sites
from dxtreme.errors import InputError, UnsupportedError
from dxtreme.inference.family import Description
from dxtreme.inference.results import spread_over_sites
from dxtreme.kernels import status
from dxtreme.margins.checks.residuals import decoded
from dxtreme.margins.checks.statistics import SCORES
from dxtreme.margins.distributions.zeros import ZERO_PROBABILITY
from dxtreme.margins.estimate import EACH, GROUP, SQUARE, MarginEstimate, Observations
from dxtreme.margins.interpolation.network import FEWEST_GAUGES, Form, Gauges, Network
from dxtreme.margins.site_by_site import fit_site_by_site, labelled_estimates
from dxtreme.margins.sitewise import Arrays, map_sites
from dxtreme.margins.spec import Interpolated, SiteBySite, Surface, variance_inflation
from dxtreme.parallel.scheduler import compute, persist, serial_blas

#: The variable that is true at places beyond the gauges.
EXTRAPOLATED = "extrapolated"

# So many places are one task, and so many share their arrays in the processor's cache.
_PLACES_IN_TASK = 20_000
_PLACES_AT_ONCE = 256
# The records that are simulated for the errors of a fit by L-moments.
_SIMULATED = 1000


class InterpolatedEstimate(MarginEstimate):
    """Margins at places that have no record of their own."""

    def __getitem__(self, name: str) -> xr.DataArray:
        if name == "loglik":
            raise _no_record("A likelihood")
        return super().__getitem__(name)

    def data_for(self, action: str) -> Observations:
        raise _no_record(action)

    def find_doubts(self) -> list[Doubt]:
        return []  # They are found when the fit is moved.

    def describe(self) -> Description:
        assert isinstance(self.spec.method, Interpolated)
        sizes = ", ".join(f"{dim}: {size}" for dim, size in self["status"].sizes.items())
        title = f"{self.title} fit, kriged from {self.spec.method.n_gauges:,} sites to ({sizes})"
        using = " and ".join(["the position", *self.spec.method.using])
        notes = [f"It uses {using}. Its errors include those of the interpolation."]
        return Description(title, spread_over_sites(self), notes)

    def check_has_criterion(self) -> None:
        raise _no_record("A criterion")

    def clic(self) -> xr.DataArray:
        raise _no_record("A criterion")

    def for_resampling(self) -> Any:
        raise _no_record("The bootstrap")

    def perturbations(self) -> Any:
        raise _no_record("The bootstrap")

    def first_step(self, weights: np.ndarray | None) -> Any:
        raise _no_record("This")


def _no_record(action: str) -> UnsupportedError:
    return UnsupportedError(
        f"{action} needs a record, and this fit was moved to places that have none. Use the fit "
        "at the gauges."
    )


def moved_to(
    estimate: MarginEstimate, sites: Labelled, using: str | Sequence[str] | None
) -> MarginEstimate:
    """The estimate at other sites: a surface by its formulas, and any other by kriging."""
    if not isinstance(sites, xr.DataArray | xr.Dataset):
        raise InputError(
            f"sites is a DataArray or a Dataset with their coordinates, not {type(sites).__name__}."
        )
    names = [using] if isinstance(using, str) else list(dict.fromkeys(using or []))
    if isinstance(estimate.spec.method, Surface):
        if names:
            raise InputError("A trend surface has its maps in its formulas. Leave out using=.")
        return estimate.at_sites(sites).announced()
    if isinstance(estimate, InterpolatedEstimate) or estimate.is_replicate:
        raise _no_record("Moving a fit")
    return _kriged(estimate.persisted().announced(), as_places(sites, names), names).announced()


def as_places(sites: Labelled, names: Sequence[str]) -> xr.Dataset:
    """The sites as coordinates alone, among which are now any of their maps that are named."""
    if isinstance(sites, xr.DataArray):
        is_map = sites.name in names and sites.name not in sites.coords
        sites = sites.to_dataset(name=sites.name if is_map else "_values")
    positions = (find_coordinate(sites, role) for role in ("longitude", "latitude"))
    maps = [name for name in (*names, *positions) if name in sites.data_vars]
    return xr.Dataset(coords=sites.set_coords(maps).coords, attrs={"is_lazy": bool(sites.chunks)})


def _kriged(estimate: MarginEstimate, places: xr.Dataset, names: list[str]) -> MarginEstimate:
    gauges, targets = _positions(estimate.site_labels, places)
    layers = {str(d): n for d, n in estimate.site_labels.sizes.items() if d not in gauges.dims}
    if clash := set(targets.dims) & {*layers, estimate.spec.by}:
        raise InputError(f"The fit has a dimension '{clash.pop()}' of its own. Rename the sites'.")
    inputs = _inputs(places, targets, names)
    networks, is_positive = _networks(estimate, gauges, names)

    size = estimate.parameters.size
    outputs: dict[str, Any] = {
        "coef": ((*layers, *EACH), float),
        "covariance": ((*layers, *SQUARE), float),
        ZERO_PROBABILITY: ((*layers, GROUP), float),
        EXTRAPOLATED: ((), bool),
    }
    sizes = layers | dict(zip(SQUARE, (len(estimate.seasons), size, size), strict=True))
    layout = (*layers.values(), len(estimate.seasons))
    predict = functools.partial(_predict, networks=networks, layout=layout, size=size)
    found = map_sites(predict, inputs, targets.dims, outputs, sizes)
    labels = {dim: estimate.variables[dim].variable for dim in layers if dim in estimate.variables}
    (variables,) = persist("Kriging", _variables(estimate, found, names).assign_coords(labels))
    if not places.attrs["is_lazy"]:
        variables = variables.compute()

    n_gauges = max(network.tree.n for network in networks if network)
    method = Interpolated(tuple(names), n_gauges, is_positive)
    inherited = tuple(replace(doubt, sites=None) for doubt in estimate.doubts)
    has_value = variables["status"] == status.OK
    has_value = has_value.any([dim for dim in has_value.dims if dim not in targets.dims])
    flagged, count = compute("Kriging", variables[EXTRAPOLATED], has_value.sum())
    return InterpolatedEstimate(
        spec=replace(estimate.spec, method=method),
        parameters=estimate.parameters,
        blocks=estimate.blocks,
        family=estimate.family,
        variables=variables,
        checked=(*inherited, *beyond_sites(flagged, int(count), names)),
        warned=set(inherited),
    )


def beyond_sites(flagged: xr.DataArray, n_places: int, names: Sequence[str]) -> list[Doubt]:
    """A doubt about the places to which a fit was extrapolated, if there are any."""
    if not flagged.any():
        return []
    beyond = f", or beyond their range of {' or '.join(names)}" if names else ""
    finding = (
        f"{at_sites(flagged.sum(), n_places)} the fit is extrapolated: they lie far from the "
        f"sites that have records{beyond}. The limits may be too narrow there."
    )
    advice = "Leave those places out of the map, or add gauges near them."
    return [Doubt("beyond_sites", finding, advice, flagged.rename("beyond_sites").drop_attrs())]


# The places.


def check_places(labels: xr.DataArray, places: xr.Dataset, names: Sequence[str]) -> None:
    """Refuse places and maps that do not go with the sites of a fit."""
    gauges, targets = _positions(labels, places)
    _maps_at(labels, gauges, names, "the fit's sites")
    _maps_at(places, targets, names, "the new sites")


def _positions(labels: xr.DataArray, places: xr.Dataset) -> tuple[Sites, Sites]:
    """The gauges and the places, in one metric."""
    try:
        gauges = Sites.of(labels)
    except InputError as error:
        raise InputError(f"at_sites needs the positions of the fit's sites. {error}") from None
    targets = Sites.of(places)
    if targets.metric != gauges.metric:
        if not all(find_coordinate(each, axis) for each in (labels, places) for axis in "XY"):
            raise InputError(
                f"The fit's sites are placed by {' and '.join(gauges.names)}, and the new ones by "
                f"{' and '.join(targets.names)}. Give both the same kind of coordinates."
            )
        gauges = Sites.of(labels, "planar")
        targets = Sites.of(places, "planar")
    if gauges.units and targets.units and gauges.units != targets.units:
        raise InputError(
            f"The fit's positions are in {gauges.units}, and the new ones in {targets.units}."
        )
    return gauges, targets


def _maps_at(holder: Labelled, sites: Sites, names: Sequence[str], whose: str) -> np.ndarray:
    """The named coordinates along (site, map)."""
    columns = np.empty((len(sites), len(names)))
    for k, name in enumerate(names):
        if name not in holder.coords:
            known = ", ".join(map(str, holder.coords))
            raise InputError(f"using names '{name}', which {whose} lack. They have: {known}.")
        values = holder[name].squeeze([d for d, n in holder[name].sizes.items() if n == 1])
        if values.dtype.kind not in "fiub" or not set(values.dims) <= set(sites.dims):
            raise InputError(f"'{name}' of {whose} must be one number for each site.")
        columns[:, k] = sites.flatten(values)
    return columns


def _inputs(places: xr.Dataset, targets: Sites, names: Sequence[str]) -> dict[str, xr.DataArray]:
    """The positions and the maps of the places, in chunks if they are many."""
    arrays = {"points": targets.points, "maps": _maps_at(places, targets, names, "the new sites")}
    coords = targets.coords_of(places.compute())
    side = max(1, round(_PLACES_IN_TASK ** (1 / max(len(targets.dims), 1))))
    inputs = {}
    for name, values in arrays.items():
        shaped = values.reshape(*targets.shape, values.shape[-1])
        variable = xr.Variable((*targets.dims, f"_{name}"), shaped)
        if len(targets) > _PLACES_IN_TASK:
            variable = variable.chunk(dict.fromkeys(targets.dims, side))
        inputs[name] = xr.DataArray(variable, coords)
    return inputs


def _predict(
    data: Arrays, networks: list[Network | None], layout: tuple[int, ...], size: int
) -> dict[str, np.ndarray]:
    """The results at some places. Those that lack a position or a map get NaN."""
    n = len(data["points"])
    found = {
        "coef": np.full((n, len(networks), size), np.nan),
        "covariance": np.full((n, len(networks), size, size), np.nan),
        ZERO_PROBABILITY: np.zeros((n, len(networks))),
    }
    is_extrapolated = np.zeros(n, bool)
    known = np.flatnonzero(np.isfinite(np.hstack([data["points"], data["maps"]])).all(axis=1))
    with serial_blas():
        for first in range(0, len(known), _PLACES_AT_ONCE):
            rows = known[first : first + _PLACES_AT_ONCE]
            for k, network in enumerate(networks):
                if network is None:
                    continue
                predicted = network.predict(data["points"][rows], data["maps"][rows])
                found["coef"][rows, k] = predicted.coef
                found["covariance"][rows, k] = predicted.covariance
                found[ZERO_PROBABILITY][rows, k] = predicted.zero_share
                is_extrapolated[rows] |= predicted.is_extrapolated
    shaped = {name: x.reshape(n, *layout, *x.shape[2:]) for name, x in found.items()}
    return shaped | {EXTRAPOLATED: is_extrapolated}


def _variables(
    estimate: MarginEstimate, found: dict[str, xr.DataArray], names: Sequence[str]
) -> xr.Dataset:
    """The variables of the moved estimate."""
    covariance = found["covariance"]
    identity = xr.Variable(SQUARE[1:], np.eye(estimate.parameters.size))
    has_value = found["coef"].notnull().all(EACH[1])
    zero = xr.zeros_like(has_value, np.int32)
    # A place has no values to check, so its checksum stands for the fit that was moved.
    source = digest(np.frombuffer(repr([estimate.recipe.as_header(), names]).encode(), np.uint8))
    checksum = np.frombuffer(source.encode()[:8], np.int64)[0]
    found = found | {
        "stderr": (covariance * identity).sum(SQUARE[2], skipna=False) ** 0.5,
        "status": (zero + status.NO_DATA * ~has_value).astype(np.int8),
        "n": zero,
        "n_outside": zero,
        "checksum": zero.isel({GROUP: 0}).astype(np.int64) + checksum,
    }
    if ZERO_PROBABILITY not in estimate.variables:
        del found[ZERO_PROBABILITY]
    return labelled_estimates(estimate, found, has_value)


# The gauges.


def _networks(
    estimate: MarginEstimate, sites: Sites, names: Sequence[str]
) -> tuple[list[Network | None], bool]:
    """The network of each layer and season, and whether the quantity is taken to be positive."""
    if estimate.is_smoothed and estimate.data is not None:
        # Kriging smooths too, and can judge how far only from estimates that borrowed nothing.
        estimate = fit_site_by_site(estimate.by_method(SiteBySite()), estimate.family).persisted()
    estimator = estimate.estimator()
    n_groups = len(estimate.seasons)
    each = list(_gauges(estimate, sites, names))
    if max(len(np.unique(gauges.points, axis=0)) for gauges in each) < FEWEST_GAUGES:
        with_maps = f" and a value of {' and '.join(names)}" if names else ""
        raise InputError(f"at_sites needs at least {FEWEST_GAUGES} sites with a fit{with_maps}.")

    # A location that is a logarithm already is kriged as it stands.
    form = Form.of(estimate.parameters, 0.0 if estimate.distribution.log_base else estimate.sign)
    for k, gauges in enumerate(each):
        if form.sign:
            centre = estimator.to_working(k % n_groups, gauges.coef)[0][:, form.centre]
            if is_temperature(estimate.spec.units or "") or (form.sign * centre <= 0).any():
                form = replace(form, sign=0.0)
    tasks = []
    for k, gauges in enumerate(each):
        fit = functools.partial(_fitted_network, gauges, estimator, k % n_groups, form)
        tasks.append(dask.delayed(fit)())
    return list(compute("Kriging", *tasks)), bool(form.sign)


def _fitted_network(gauges: Gauges, estimator: Any, group: int, form: Form) -> Network | None:
    if len(np.unique(gauges.points, axis=0)) < FEWEST_GAUGES:
        return None
    with serial_blas():
        return Network.fitted(gauges, estimator, group, form)


def _gauges(estimate: MarginEstimate, sites: Sites, names: Sequence[str]) -> Iterator[Gauges]:
    """Yield the gauges of each layer, and within it of each month or season."""
    labels = estimate.site_labels
    layers = [dim for dim in labels.dims if dim not in sites.dims]
    n_layers = math.prod(labels.sizes[dim] for dim in layers)

    def by_layer(values: xr.DataArray) -> np.ndarray:
        """An array along (layer, site, ...)."""
        ordered = values.transpose(*layers, *sites.dims, ...).values
        return ordered.reshape(n_layers, len(sites), *ordered.shape[labels.ndim :])

    coef = by_layer(estimate.site_coefficients())
    covariance = by_layer(estimate.by_group(estimate["covariance"]))
    zero_share = by_layer(estimate.by_group(estimate.zero_probability + 0 * estimate["n"]))
    count = by_layer(estimate.by_group(estimate["n"])).astype(float)
    residuals = None
    if SCORES in estimate.variables and not estimate.is_smoothed:
        residuals = decoded(by_layer(estimate[SCORES]))
    maps = _maps_at(labels, sites, names, "the fit's sites")
    located = np.isfinite(np.hstack([sites.points, maps])).all(axis=1)

    for layer, group in np.ndindex(n_layers, len(estimate.seasons)):
        rows = np.flatnonzero(located & np.isfinite(coef[layer, :, group]).all(axis=-1))
        own_count = count[layer, rows, group]
        own_covariance = covariance[layer, rows, group]
        if estimate.spec.estimation == "lmoments" and len(rows):
            own_covariance = _simulated_covariance(estimate, group, coef[layer, rows], own_count)
        n_years = len(np.unique(estimate.blocks.start // 12))
        yield Gauges(
            points=sites.points[rows],
            maps=maps[rows],
            coef=coef[layer, rows, group],
            covariance=own_covariance,
            years=n_years * own_count / own_count.max(initial=1),
            zero_share=zero_share[layer, rows, group],
            residuals=None if residuals is None else residuals[layer, rows],
        )


def _simulated_covariance(
    estimate: MarginEstimate, group: int, coef: np.ndarray, count: np.ndarray
) -> np.ndarray:
    """The covariance of fits by L-moments, from records that are simulated at a typical gauge."""
    estimator = replace(estimate.estimator(), zero_rule=None)
    typical = np.nanmedian(coef, axis=0)
    rng = np.random.default_rng(0)
    _, refits = estimator.simulate_and_refit({"coef": typical}, _SIMULATED, rng, np.asarray)
    refits = refits[np.isfinite(refits[:, group]).all(axis=-1), group]
    covariance = np.cov(refits.T) * variance_inflation(estimate.spec.persistence)
    # The location comes first, and its error goes with the scale, whose logarithm comes second.
    factor = np.ones(coef[:, group].shape)
    factor[:, 0] = np.exp(coef[:, group, 1] - typical[group, 1])
    factor *= np.sqrt(len(estimator.model.groups[group].times) / count)[:, None]
    return covariance * factor[..., None] * factor[:, None]
