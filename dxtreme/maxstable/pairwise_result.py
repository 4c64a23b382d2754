"""What the results of all pairwise fits share."""

import abc
import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import xarray as xr

from dxtreme.data.checksum import digest
from dxtreme.data.space.sites import Sites
from dxtreme.data.time.series import is_raw
from dxtreme.doubts import Doubt
from dxtreme.errors import InputError
from dxtreme.inference.estimate import Estimate
from dxtreme.inference.formulas.anisotropy import equivalent
from dxtreme.inference.formulas.models import domains_of
from dxtreme.inference.formulas.parameters import COEFFICIENT, Parameters, labelled
from dxtreme.inference.optimisation.searched import plain
from dxtreme.inference.optimisation.tabulation import REGION
from dxtreme.inference.results import ORIGINAL_LOGLIK, REPLICATE, Fit, needs_data
from dxtreme.inference.stored import read_fit
from dxtreme.io.store import Groups, Store
from dxtreme.margins.kinds import load_margins
from dxtreme.margins.margin_fit import MarginFit
from dxtreme.maxstable.fitting.field import Field
from dxtreme.maxstable.fitting.joint.estimates import MARGIN_PREFIX
from dxtreme.maxstable.fitting.request import Request
from dxtreme.maxstable.models.base import MaxStableModel
from dxtreme.maxstable.models.table import FAMILIES
from dxtreme.parallel.plan import Plan

_EXTRAS = ("where", "weights", "regions")


class PairwiseFit(Fit):
    """Estimates of a max-stable model: one set, or one for each region or site."""

    _group = "dependence"
    #: In a replicate, a function that gives its own margins.
    _margins: MarginFit | Callable[[], MarginFit] | None
    #: The maxima's coordinates and checksums, which sites were usable, and the arrays given as
    #: `where`, `weights` and `regions`.
    _site_inputs: xr.Dataset
    #: The maxima of a loaded fit are not read until they are needed.
    _source: Field | Request | None = None

    @property
    def margins(self) -> Any:
        """The marginal fit, or None for ranks and for data on the Frechet scale."""
        if callable(margins := self._margins):  # Read once, as another thread may replace it.
            self._margins = margins = margins()
        return margins

    @property
    def loglik(self) -> Any:
        """The pairwise log-likelihood at the estimate."""
        return plain(self._estimate["loglik"])

    @property
    def clic(self) -> Any:
        """``-2 loglik + 2 trace(J inv(H))``; lower is better. It takes the margins as known."""
        return plain(self._estimate["clic"])

    @property
    def n_pairs(self) -> Any:
        """The number of pairs of sites that have values at a common time."""
        return plain(self._estimate["n_pairs"])

    @property
    def max_distance(self) -> float:
        """The longest pair allowed, as given or chosen."""
        return float(self._settings["max_distance"])

    @property
    def n_outside(self) -> int:
        """How many maxima lay outside the support of their margin; see `GevFit.to_frechet`."""
        return int(self._estimate["n_outside"])

    @property
    def stderr_kind(self) -> str | None:
        """How `stderr` was computed: "godambe", "sandwich", or None."""
        return self._settings["stderr"]

    def extremal_coefficient(
        self,
        distance: Any,
        direction: Any = None,
        at: Mapping[str, Any] | None = None,
        *,
        height_difference: Any = 0.0,
        **values: Any,
    ) -> xr.DataArray:
        """The fitted extremal coefficient: 1 is complete dependence, 2 independence.

        Parameters
        ----------
        distance, direction, height_difference : float, list or DataArray
            As in the model's `extremal_coefficient`. Lists become dimensions.
        at, **values
            Values of the covariates, as in `at`.

        Returns
        -------
        xarray.DataArray

        Examples
        --------
        >>> dx.fit_maxstable(maxima, dx.BrownResnick()).extremal_coefficient([1, 2, 4]).dims
        ('distance',)
        """
        place = distance, direction, height_difference
        theta = self._summary_at(self._given._theta, *place, {**(at or {}), **values})
        return theta.rename("theta").assign_attrs(long_name="extremal coefficient")

    def concurrence(
        self,
        distance: Any,
        direction: Any = None,
        at: Mapping[str, Any] | None = None,
        *,
        height_difference: Any = 0.0,
        **values: Any,
    ) -> xr.DataArray:
        """The fitted chance that one event makes two sites' maxima. Like `extremal_coefficient`.

        Examples
        --------
        >>> dx.fit_maxstable(maxima, dx.BrownResnick()).concurrence([1, 2, 4]).dims
        ('distance',)
        """
        place = distance, direction, height_difference
        p = self._summary_at(self._given._concurrence, *place, {**(at or {}), **values})
        return p.rename("p").assign_attrs(long_name="concurrence probability")

    def _summary_at(
        self, summary: Any, distance: Any, direction: Any, up: Any, at: dict[str, Any]
    ) -> xr.DataArray:
        natural = {str(name): value for name, value in self.at(at).items()}
        bearing = None if direction is None else labelled("direction", direction)
        place = labelled("distance", distance), bearing, labelled("height_difference", up)
        return self._given._summary_at(summary, natural, *place)

    @property
    def _given(self) -> MaxStableModel:
        return FAMILIES[self._settings["family"]](**self._settings["model"])

    @classmethod
    def _made(
        cls,
        dataset: xr.Dataset,
        model: MaxStableModel,
        parameters: Parameters,
        field: Field,
        plan: Plan,
        options: dict[str, Any],
    ) -> Self:
        request = field.request
        settings = {
            "family": type(model).__name__,
            "model": dict(vars(model)),
            "margins": request.margins if isinstance(request.margins, str) else "given",
            "by": request.by,
            "minima": request.minima,
            "metric": request.sites.metric,
            "units": request.sites.units,
            # JSON has no infinity.
            "max_distance": plan.max_distance if np.isfinite(plan.max_distance) else "inf",
            "joint": False,
            **options,
        } | ({} if plan.radius is None else {"radius": plan.radius})
        if options["stderr"] is None:
            errors = [f"{p.variable}_stderr" for p in parameters] + ["covariance"]
            dataset = dataset.assign({name: dataset[name].where(False) for name in errors})
        dataset = dataset.assign(n_outside=field.n_outside)
        fit = cls(Estimate(dataset), settings, parameters, request.blocks)
        fit._margins, fit._source = field.margins, field
        usable = request.sites.dims, field.usable.reshape(request.sites.shape)
        fit._site_inputs = xr.Dataset(
            {"checksum": field.checksum.variable, "usable": usable, **request.extras},
            {name: coordinate.variable for name, coordinate in request.maxima.coords.items()},
        )
        doubts = (*parameters.doubts, *field.doubts, *fit._find_doubts(field, plan))
        return fit._holding(Estimate(dataset, doubts))._announced()

    @abc.abstractmethod
    def _find_doubts(self, field: Field | None = None, plan: Plan | None = None) -> list[Doubt]:
        """With the field and its plan while the fit is made, and otherwise without them."""

    @property
    def _inputs(self) -> xr.Dataset:
        """One region of a fit keeps its label here, since it is not the whole fit."""
        if REGION in self._dataset.coords and REGION not in self._dataset.dims:
            return self._site_inputs.assign(chosen_region=self._dataset[REGION].variable)
        return self._site_inputs

    def _own_groups(self) -> Groups:
        return super()._own_groups() | {f"{self._group}/inputs": self._inputs}

    def _groups(self) -> Groups:
        return (self.margins._groups() if self.margins else {}) | self._own_groups()

    @classmethod
    def _load(cls, store: Store) -> Self:
        estimate, settings, table, blocks = read_fit(store, cls._group)
        if "n_outside" in settings:  # Format 1 kept it among the settings.
            counted = estimate.variables.assign(n_outside=settings.pop("n_outside"))
            estimate = replace(estimate, variables=counted)
        model = FAMILIES[settings["family"]](**settings["model"])
        fit = cls(estimate, settings, Parameters(domains_of(model), vars(model), table), blocks)
        fit._site_inputs = store.read(f"{cls._group}/inputs")
        fitted = settings["margins"] in ("gev", "given")
        fit._margins = load_margins(store) if fitted else None
        return fit

    def _attach(self, data: xr.DataArray, trusted: bool) -> bool:
        """Take back the maxima of a loaded fit, if they are the same."""
        settings = self._settings
        margins: Any = self.margins if settings["margins"] == "given" else settings["margins"]
        extras = {key: self._inputs[key] for key in _EXTRAS if key in self._inputs}
        thresholds = self.margins is not None and self.margins._uses_thresholds
        if thresholds and is_raw(data):
            if not self.margins._attach(data, trusted):
                return False
            data = self.margins._input("")["maxima"]
        options = margins, settings["by"], settings["minima"], settings["metric"]
        request = Request.check(self._own_part(data), *options, **extras)
        if not trusted and not request.matches(self._inputs["checksum"], self._blocks):
            return False
        self._source = request
        if self.margins and not thresholds:
            # Margins describe the masked maxima, the plain ones, or a larger set of sites.
            tries = request.masked(request.margin_data()), request.margin_data(), data
            for maxima in tries if settings["joint"] else tries[1:]:
                if self.margins._attach(maxima, trusted):
                    break
        return True

    def _own_part(self, data: xr.DataArray) -> xr.DataArray:
        """This fit's sites and times, out of larger data to which its margins were fitted."""
        if self._settings["margins"] != "given":
            return data
        coords = self._inputs.coords
        labels = {
            dim: coords[dim].variable
            for dim in data.indexes
            if dim in coords and coords[dim].size < data.sizes[dim]
        }
        try:
            return data.sel(labels)
        except KeyError:
            return data

    def _basis_of_comparison(self) -> dict[str, Any]:
        inputs, settings = self._inputs, self._settings
        sites = Sites.of(inputs["checksum"], settings["metric"])

        def extra(name: str) -> Any:
            return inputs[name].values.tolist() if name in inputs else None

        mask = inputs["where"].variable if "where" in inputs else None
        return {
            "masks": None if mask is None or mask.all() else digest(mask.values),
            "data": digest(inputs["checksum"].values, self._blocks.start, sites.points.round(6)),
            "kinds of likelihood": settings["joint"],
            "margins": None
            if settings["joint"]
            else self.margins._recipe
            if self.margins
            else [settings[key] for key in ("margins", "by", "minima")],
            "pairs": [self._dataset["n_pairs"].values.tolist(), repr(extra("regions"))],
            "weights": repr(extra("weights")),
        }

    @property
    def _field(self) -> Field:
        if (source := self._source) is None:
            raise needs_data("This")
        if isinstance(source, Request):
            self._source = source = Field.of(source, self.margins)
        return source

    def _for_resampling(self) -> Self:
        field = self._field
        if not self._settings["joint"]:  # A joint fit made its margins from its own maxima.
            field.check_same_data()
        self._check_estimate()
        return self

    @property
    def _rests_on(self) -> Fit | None:
        return self.margins

    def _resampled(self, rows: xr.Dataset, earlier: Callable[[], xr.Dataset]) -> Self:
        twin, margins = super()._resampled(rows, earlier), self.margins
        if margins is not None:
            names = {f"{MARGIN_PREFIX}{name}": name for name in margins.params}
            own = rows[list(names)].rename(names) if set(names) <= set(rows) else None
            twin._margins = functools.partial(_resampled_margins, margins, own, earlier)
        return twin

    def _centres(self) -> np.ndarray:
        """The estimates in the optimiser's basis, (fit, coefficient)."""
        coef = self._parameters.coefficients(self.params).values
        flat = coef.reshape(self._dataset["status"].size, -1)
        return flat @ np.linalg.inv(self._parameters.basis()[1]).T

    def _label_replicates(self, results: np.ndarray) -> xr.Dataset:
        """From (replicate, fit, coefficient + 1), as `Candidate.refit` describes."""
        parameters, centres, fits = self._parameters, self._centres(), self._dataset["status"]
        layout = parameters.layout()
        for b, k in zip(*np.nonzero(~np.isnan(results[..., -1])), strict=True):
            results[b, k, :-1] = equivalent(layout, results[b, k, :-1], centres[k])
        results[..., :-1] = results[..., :-1] @ parameters.basis()[1].T
        shape, dims = (len(results), *fits.shape, -1), (REPLICATE, *fits.dims, COEFFICIENT)
        found = xr.DataArray(results.reshape(shape), dims=dims)
        batch = parameters.to_dataset(found[..., :-1], found[..., -1].notnull())
        for name in batch:
            batch[name].attrs = dict(self._dataset[name].attrs)
        return batch.assign({ORIGINAL_LOGLIK: found[..., -1]}).assign_coords(self.params.coords)


def _resampled_margins(
    margins: MarginFit, own: xr.Dataset | None, earlier: Callable[[], xr.Dataset]
) -> MarginFit:
    """The margins of a replicate: stored with it if the fit was joint, and else refitted."""
    if own is None and margins._evidence is None:
        what = "daily series" if margins._uses_thresholds else "maxima"
        raise InputError(
            f"A statistic that uses the margins needs the {what} at all the sites to which they "
            "were fitted. Pass those as data= to dxtreme.load."
        )
    return margins._resampled(earlier() if own is None else own, earlier)
