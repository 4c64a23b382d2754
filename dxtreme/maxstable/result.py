"""The result of `fit_maxstable`."""

from collections.abc import Generator, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.cluster.plan import Plan
from dxtreme.data.checksum import digest
from dxtreme.data.store import Groups, Store
from dxtreme.errors import InputError, warn
from dxtreme.inference.parameters import COEFFICIENT, Parameters, labelled
from dxtreme.inference.results import ORIGINAL_LOGLIK, REPLICATE, Fit, needs_data, read_fit
from dxtreme.kernels import status
from dxtreme.margins.gev_result import GevFit
from dxtreme.maxstable.anisotropy import equivalent
from dxtreme.maxstable.estimates import REGION
from dxtreme.maxstable.field import Field, Request
from dxtreme.maxstable.likelihood import PairLikelihood
from dxtreme.maxstable.models import FAMILIES, MaxStableModel
from dxtreme.maxstable.refit import Refitter
from dxtreme.maxstable.start import search_bounds

SANDWICH_CAVEAT = (
    "Standard errors and CLIC take the margins as known. Koh et al. find that such 95% intervals "
    "cover 39% to 61% of the time: use the bootstrap."
)


class MaxStableFit(Fit):
    """A max-stable model fitted by pairwise likelihood, as `dxtreme.fit_maxstable` returns it.

    With ``regions=``, what is otherwise a number is a DataArray along ``region``.

    Attributes
    ----------
    margins : GevFit or None
        The marginal fit, unless ranks were used or the data were on the Frechet scale.
    """

    _group = "dependence"
    margins: GevFit | None
    #: Site coordinates, checksums, and the arrays given as `where`, `weights` and `regions`.
    _inputs: xr.Dataset
    #: The maxima of a loaded fit are not read until they are needed.
    _source: Field | Request | None = None

    @property
    def loglik(self) -> Any:
        """The pairwise log-likelihood at the estimate."""
        return _plain(self._dataset["loglik"])

    @property
    def clic(self) -> Any:
        """``-2 loglik + 2 trace(J inv(H))``; lower is better. It takes the margins as known."""
        return _plain(self._dataset["clic"])

    @property
    def n_pairs(self) -> Any:
        """The number of pairs of sites that have values at a common time."""
        return _plain(self._dataset["n_pairs"])

    @property
    def converged(self) -> Any:
        """Whether the search ended at a maximum, which may lie on a bound."""
        return _plain((self._dataset["status"] == status.OK).drop_attrs(deep=False))

    @property
    def on_bound(self) -> tuple[str, ...]:
        """The parameters that ended on a bound, in any region. They have no standard error."""
        return self._flagged("on_bound")

    @property
    def max_distance(self) -> float:
        """The longest pair allowed, as given or chosen."""
        return float(self._settings["max_distance"])

    @property
    def n_outside(self) -> int:
        """How many maxima lay outside the support of their margin; see `GevFit.to_frechet`."""
        return self._settings["n_outside"]

    @property
    def stderr_kind(self) -> str | None:
        """How `stderr` was computed: "sandwich", or None."""
        return self._settings["stderr"]

    @property
    def model(self) -> MaxStableModel:
        """The model with its constant parameters fixed at their estimates."""
        if REGION in self._dataset.dims:
            raise InputError("There is one model per region. Choose one with .sel(region=...).")
        constants = {p.name: float(self._dataset[p.name]) for p in self._parameters if not p.design}
        return self._given._replace(**constants)

    def sel(self, *, region: Any) -> Self:
        """The fit of one region.

        Parameters
        ----------
        region
            One of the labels of ``regions=``.

        Returns
        -------
        MaxStableFit

        Examples
        --------
        >>> halves = xr.where(maxima.x < 3, "west", "east")
        >>> dx.fit_maxstable(maxima, dx.BrownResnick(), regions=halves).sel(region="east").n_pairs
        153
        """
        labels = self._dataset[REGION].values.tolist() if REGION in self._dataset.dims else []
        if region not in labels:
            raise InputError(f"There is no region {region!r}. This fit has: {labels}.")
        return self._with(self._dataset.sel({REGION: region}))

    def extremal_coefficient(
        self,
        distance: Any,
        direction: Any = None,
        at: Mapping[str, Any] | None = None,
        **values: Any,
    ) -> xr.DataArray:
        """The fitted extremal coefficient: 1 is complete dependence, 2 independence.

        Parameters
        ----------
        distance, direction : float, list or DataArray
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
        natural = {str(name): value for name, value in self.at(at, **values).items()}
        bearing = None if direction is None else labelled("direction", direction)
        theta = self._given._theta_at(natural, labelled("distance", distance), bearing)
        return theta.rename("theta").assign_attrs(long_name="extremal coefficient")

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
        stderr: str | None,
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
            "stderr": stderr and "sandwich",
            "n_outside": field.n_outside,
        }
        if stderr is None:
            errors = [f"{p.variable}_stderr" for p in parameters] + ["covariance"]
            dataset = dataset.assign({name: dataset[name].where(False) for name in errors})
        fit = cls(dataset, settings, parameters, request.blocks)
        fit.margins, fit._source = field.margins, field
        places = {k: v for k, v in request.maxima.coords.items() if request.time not in v.dims}
        fit._inputs = xr.Dataset({"checksum": field.checksum.variable, **request.extras}, places)
        for doubt in fit._doubts():
            warn(doubt)
        return fit

    def _flagged(self, flag: str) -> tuple[str, ...]:
        flags = self._dataset[flag]
        anywhere = flags.any([dim for dim in flags.dims if dim != COEFFICIENT])
        return tuple(flags[COEFFICIENT].values[anywhere.values].tolist())

    def _doubts(self) -> list[str]:
        """What users must hear about this fit."""
        codes, doubts = self._dataset["status"], []
        if (failed := codes == status.NOT_CONVERGED).any():
            flat = ", ".join(self._flagged("unidentified"))
            reason = (
                f"the likelihood is flat in {flat} (singular Hessian)"
                if flat
                else "no maximum was found"
            )
            doubts.append(
                f"The fit did not converge{_in_regions(failed)}: {reason}. The sites may be "
                "independent, or the distances too few. Fix a parameter, or change max_distance."
            )
        if (empty := codes == status.NO_DATA).any():
            doubts.append(f"There are no pairs{_in_regions(empty)}, so the estimates are NaN.")
        if self.on_bound:
            doubts.append(
                f"The estimate of {', '.join(self.on_bound)} ended on a bound"
                f"{_in_regions(self._dataset['on_bound'].any(COEFFICIENT))}. It has no standard "
                "error, and the others take it as fixed."
            )
        return doubts

    def _own_groups(self) -> Groups:
        return super()._own_groups() | {f"{self._group}/inputs": self._inputs}

    def _groups(self) -> Groups:
        return (self.margins._groups() if self.margins else {}) | self._own_groups()

    @classmethod
    def _load(cls, store: Store) -> Self:
        dataset, settings, table, blocks = read_fit(store, cls._group)
        model = FAMILIES[settings["family"]](**settings["model"])
        fit = cls(dataset, settings, Parameters(model._domains, vars(model), table), blocks)
        fit._inputs = store.read(f"{cls._group}/inputs")
        fitted = settings["margins"] in ("gev", "given")
        fit.margins = GevFit._load(store) if fitted else None
        return fit

    def _attach(self, data: xr.DataArray, trusted: bool) -> bool:
        """Take back the maxima of a loaded fit, if they are the same."""
        settings = self._settings
        margins = self.margins if settings["margins"] == "given" else settings["margins"]
        extras = {str(key): value for key, value in self._inputs.items() if key != "checksum"}
        request = Request.check(
            data, margins, settings["by"], settings["minima"], settings["metric"], **extras
        )
        if not trusted and not request.matches(self._inputs["checksum"], self._blocks):
            return False
        self._source = request
        if self.margins:
            self.margins._attach(request.margin_data(), trusted)
        return True

    def _identity(self) -> dict[str, Any]:
        arrays = [self._inputs["checksum"].values, self._parameters.table.to_numpy()]
        request = self._field.request
        arrays += [np.round(request.sites.points, 6), request.region_numbers()[0]]
        if "weights" in request.extras:
            arrays.append(request.per_site("weights").astype("f4"))
        margins = self.margins._settings if self.margins else None
        region = self._dataset[REGION].values.tolist() if REGION in self._dataset.coords else None
        own = {"dependence": self._settings, "margins": margins, "region": region}
        if self.margins:
            arrays.append(self.margins._parameters.table.to_numpy())
        return own | {"input_digest": digest(*arrays)}

    @property
    def _field(self) -> Field:
        if self._source is None:
            raise needs_data("The bootstrap")
        if isinstance(self._source, Request):
            self._source = Field.of(self._source, self.margins)
        return self._source

    def _for_resampling(self) -> Self:
        self._field.standardiser()
        if not (self._dataset["status"] == status.OK).any():
            raise InputError(
                "The fit did not converge, so there is no estimate to resample around."
            )
        return self

    def _replicates(self, weights: np.ndarray) -> Generator[tuple[np.ndarray, xr.Dataset]]:
        field, parameters = self._field, self._parameters
        regional = (
            self._dataset if REGION in self._dataset.dims else self._dataset.expand_dims(REGION)
        )
        labels = field.request.region_numbers()[1]
        numbers = [0] if labels is None else pd.Index(labels).get_indexer(regional[REGION].values)
        to_user = parameters.basis()[1]
        centres = np.linalg.solve(to_user, parameters.coefficients(regional).values.T).T
        good = np.flatnonzero(regional["status"] == status.OK)
        plan = field.plan(self.max_distance)
        refitter = Refitter(
            PairLikelihood.of(self._given, parameters),
            field.standardiser(),
            {numbers[k]: centres[k] for k in good},
            search_bounds(parameters, plan),
        )
        parts = field.tiles(plan, with_maxima=refitter.standardiser is not None, spread=True)
        for rows, found in refitter.run(parts, plan, weights):
            results = np.full((len(rows), len(centres), parameters.size + 1), np.nan)
            results[:, good] = found
            for b, k in zip(*np.nonzero(~np.isnan(results[..., -1])), strict=True):
                results[b, k, :-1] = to_user @ equivalent(
                    parameters, results[b, k, :-1], centres[k]
                )
            yield (
                rows,
                self._label_replicates(
                    xr.DataArray(results, dims=(REPLICATE, REGION, COEFFICIENT))
                ),
            )

    def _label_replicates(self, results: xr.DataArray) -> xr.Dataset:
        results = results if REGION in self._dataset.dims else results.squeeze(REGION)
        batch = self._parameters.to_dataset(results[..., :-1], results[..., -1].notnull())
        for name in batch:
            batch[name].attrs = dict(self._dataset[name].attrs)
        return batch.assign({ORIGINAL_LOGLIK: results[..., -1]}).assign_coords(self.params.coords)

    def _summary(self) -> tuple[str, pd.DataFrame | None, list[str]]:
        settings = self._settings
        reach = f"within {self.max_distance:.4g} {settings['units']}".rstrip()
        title = (
            f"{settings['family']} fit: {int(self._dataset['n_pairs'].sum()):,} pairs "
            f"{reach if np.isfinite(self.max_distance) else '(all)'}, {len(self._blocks)} times, "
            f"margins {'gev' if self.margins else settings['margins']}"
        )
        if REGION in self._dataset.dims:
            labels = self._dataset[REGION].values
            columns = {str(label): self.params.sel({REGION: label}) for label in labels}
            return title, self._parameters.tabulate(columns).T.rename_axis(REGION), self._doubts()
        table = self._parameters.tabulate({"estimate": self.params, "stderr": self.stderr})
        notes = [f"Log-likelihood {self.loglik:.2f}, CLIC {self.clic:.2f}", *self._doubts()]
        return title, table, notes + ([] if settings["margins"] == "frechet" else [SANDWICH_CAVEAT])


def _plain(value: xr.DataArray) -> Any:
    return value if value.ndim else value.item()


def _in_regions(flags: xr.DataArray) -> str:
    if flags.ndim == 0:
        return ""
    labels = [str(label) for label in flags[REGION].values[flags.values]]
    return f" in {len(labels)} of {flags.size} regions ({', '.join(labels[:8])})"
