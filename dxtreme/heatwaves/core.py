"""A heat-wave fit's estimates at every site, its stored form and its replicates."""

import functools
from collections.abc import Generator
from typing import Any, Self

import numpy as np
import xarray as xr

from dxtreme.data.checksum import digest, site_checksums
from dxtreme.data.daily import Daily
from dxtreme.data.maxima import split_like, whole_in_time
from dxtreme.doubts import Doubt
from dxtreme.errors import InputError
from dxtreme.heatwaves.checks import CHECKED, fit_and_check
from dxtreme.heatwaves.doubts import heatwave_doubts
from dxtreme.heatwaves.model import HeatwaveModel
from dxtreme.heatwaves.sites import SiteModel, refit_chunk
from dxtreme.inference.estimate import Estimate
from dxtreme.inference.formulas.models import domains_of, with_specs
from dxtreme.inference.formulas.parameters import COEFFICIENT, Parameters
from dxtreme.inference.results import ORIGINAL_LOGLIK, REPLICATE, Fit, needs_data
from dxtreme.inference.stored import read_fit
from dxtreme.io.store import Groups, Store
from dxtreme.kernels import status
from dxtreme.margins.sitewise import map_sites
from dxtreme.parallel.scheduler import persist

#: Covariates that change within a season.
WITHIN_SEASON = ("day", "dayofyear", "month")
LEVEL_QUANTILE = "level_quantile"
_SQUARE = (COEFFICIENT, "coefficient2")
# A replicate takes about 10 ms a site, and a batch is a checkpoint.
_BATCH_FITS, _SITES_PER_TASK = 20_000, 100
_LONG_NAMES = {
    "covariance": "covariance of the link-scale coefficients",
    "loglik": "censored pairwise log-likelihood",
    "clic": "composite likelihood information criterion",
    "n": "number of exceedances",
    "levels": "empirical quantiles",
}


class HeatwaveCore(Fit):
    """Lazy on Dask-backed data, until it is computed."""

    _group = "heatwaves"
    _daily: Daily | None = None
    _input_names = ("checksum", "threshold", "levels", "site_months")

    @property
    def n(self) -> xr.DataArray:
        """The number of exceedances at each site."""
        return self._estimate["n"]

    @property
    def status(self) -> xr.DataArray:
        """0 ok, 1 no_data, 2 too_few, 3 constant, 4 penalised, 5 not_converged."""
        return self._dataset["status"]

    @property
    def threshold(self) -> xr.DataArray:
        """At each site, on the scale of the data."""
        return self._dataset["threshold"]

    @property
    def clic(self) -> xr.DataArray:
        """Of a pairwise fit: ``-2 loglik + 2 trace(J inv(H))`` at each site, J over seasons."""
        if self._settings["method"] == "mcmc":
            raise InputError("A fit by MCMC has .deviance in the place of .clic.")
        return self._estimate["clic"]

    @property
    def model(self) -> HeatwaveModel:
        """Of one site: the model with its constant parameters fixed at their estimates."""
        if self.status.size > 1:
            raise InputError("There is one model at each site. Use .params or .at() for maps.")
        fitted = self._in_memory()._dataset
        return with_specs(
            self._given, **{p.name: fitted[p.name].item() for p in self._parameters if not p.design}
        )

    def compute(self) -> Self:
        """Run a lazy fit, and bring its results into this process.

        Examples
        --------
        >>> dx.fit_heatwaves(heat.chunk(), dx.HeatwaveModel(), method="pairwise").compute().n.item()
        184
        """
        return self._in_memory()._announced()

    def persist(self) -> Self:
        """Run a lazy fit, and keep its results where they are.

        Examples
        --------
        >>> dx.fit_heatwaves(heat.chunk(), dx.HeatwaveModel(), method="pairwise").persist().n.chunks
        ()
        """
        return self._moved(persist("Heat waves", self._dataset)[0])._announced()

    def _in_memory(self) -> Self:
        if self.status.chunks is None:
            return self
        if "_computed" not in vars(self):
            self._computed = self._moved(persist("Heat waves", self._dataset)[0].compute())
        return self._computed

    def _holding(self, estimate: Estimate) -> Self:
        twin = super()._holding(estimate)
        vars(twin).pop("_computed", None)
        return twin

    @property
    def _given(self) -> HeatwaveModel:
        return HeatwaveModel(**self._settings["model"])

    @property
    def _sign(self) -> float:
        return -1.0 if self._settings["minima"] else 1.0

    @property
    def _input(self) -> Daily:
        if self._daily is None:
            raise needs_data("This", "daily series")
        return self._daily

    @property
    def _site_dims(self) -> tuple[Any, ...]:
        return tuple(dim for dim in self._input.series.dims if dim != self._input.time)

    def _site_model(self) -> SiteModel:
        return SiteModel.of(self._input, self._parameters, self._settings)

    def _in_chunks(self, **more: xr.DataArray) -> dict[str, xr.DataArray]:
        """The series and some maps, in chunks of few enough sites for short tasks."""
        series, time = self._input.series, self._input.time
        size = f"{_SITES_PER_TASK * series.sizes[time] * series.dtype.itemsize}B"
        maps = {name: array.broadcast_like(series, exclude=[time]) for name, array in more.items()}
        return split_like({"values": series, **maps}, series, time, size)

    def _estimated(self, announce: bool = True) -> Self:
        """The pairwise fit, from one that `prepared` made."""
        given, quantile, size = (
            {str(name): values for name, values in self._dataset.items()},
            self._settings["quantile"],
            self._parameters.size,
        )
        grid = np.arange(500, 1001) / 1000
        quantiles = grid if given else np.r_[quantile, grid[grid > quantile + 1e-9]]
        outputs: dict[str, Any] = dict.fromkeys(("coef", "stderr"), ((COEFFICIENT,), float))
        outputs |= dict.fromkeys(("loglik", "clic", "threshold"), ((), float))
        outputs |= {"covariance": (_SQUARE, float), "levels": ((LEVEL_QUANTILE,), float)}
        outputs |= {"status": ((), np.int8), "n": ((), np.int32), "checksum": ((), np.int64)}
        outputs |= {name: ((), dtype) for name, dtype in CHECKED.items()}
        sizes = dict.fromkeys(_SQUARE, size) | {LEVEL_QUANTILE: len(quantiles)}
        function = functools.partial(fit_and_check, model=self._site_model(), quantiles=quantiles)
        found = map_sites(function, self._in_chunks(**given), self._site_dims, outputs, sizes)
        dataset = self._labelled(found.pop("coef"), found["loglik"].notnull(), found.pop("stderr"))
        for name, values in found.items():
            text = {"long_name": _LONG_NAMES.get(name, name)}
            dataset[name] = values.assign_attrs(status.FLAGS if name == "status" else text)
        for name in ("threshold", "levels", "scale") * bool(self._settings["units"]):
            if name in dataset:
                dataset[name].attrs["units"] = self._settings["units"]
        labels = dict.fromkeys(_SQUARE, self._parameters.labels) | {LEVEL_QUANTILE: quantiles}
        fit = self._with(dataset.assign_coords(labels))
        return fit.compute() if announce and self._input.series.chunks is None else fit

    def _labelled(self, coef: xr.DataArray, fitted: xr.DataArray, stderr: Any = None) -> xr.Dataset:
        """From link-scale coefficients to the layout of `params`, with standard errors if given."""
        dataset = self._parameters.to_dataset(coef, fitted, linked=True)
        if stderr is not None:
            dataset = dataset.assign(
                self._parameters.stderr_variables(dataset, stderr, linked=True)
            )
        return dataset.assign_coords({name: c.variable for name, c in fitted.coords.items()})

    def _find_doubts(self) -> list[Doubt]:
        return heatwave_doubts(self._in_memory())

    def _own_groups(self) -> Groups:
        return Fit._own_groups(self.compute())

    @classmethod
    def _load(cls, store: Store) -> Self:
        estimate, settings, table, blocks = read_fit(store, cls._group)
        model = HeatwaveModel(**settings["model"])
        return cls(estimate, settings, Parameters(domains_of(model), vars(model), table), blocks)

    def _attach(self, data: xr.DataArray, trusted: bool) -> bool:
        daily, known = Daily.of(data, self._settings["months"]), self._dataset["checksum"]
        same = trusted or (
            np.array_equal(daily.season, self._blocks.start)
            and site_checksums(whole_in_time(daily.series, daily.time), daily.time).variable.equals(
                known.variable
            )
        )
        self._daily = daily if same else None
        return same

    def _basis_of_comparison(self) -> dict[str, Any]:
        fitted, method = self._in_memory()._dataset, self._settings["method"]
        return {
            "methods": [
                method,
                self._settings["minima"],
                method == "mcmc" or self._settings["max_lag"],
            ],
            "data or thresholds": digest(fitted["checksum"].values, fitted["threshold"].values),
            "sites that have a fit": digest(fitted["loglik"].notnull().values),
        }

    def _for_resampling(self) -> Self:
        if self._settings["method"] == "mcmc":
            raise InputError("A fit by MCMC has its own uncertainty: use its .intervals().")
        self._input  # noqa: B018  (raises if the data is absent)
        return self.compute()

    def _replicates(self, weights: np.ndarray) -> Generator[tuple[np.ndarray, xr.Dataset]]:
        model, estimate = (
            self._site_model(),
            self._parameters.coefficients(self.params, linked=True),
        )
        inputs = self._in_chunks(threshold=self.threshold, coef=estimate)
        inputs = dict(zip(inputs, persist("Reading", *inputs.values()), strict=True))
        by_season = self._input.by_season(weights, 0.0).max(axis=-1)
        outputs = {"coef": ((REPLICATE, COEFFICIENT), float), "loglik": ((REPLICATE,), float)}
        size = int(np.clip(_BATCH_FITS // self.status.size, 1, 100))
        for rows in np.array_split(np.arange(len(weights)), -(-len(weights) // size)):
            function = functools.partial(refit_chunk, model=model, weights=by_season[rows])
            found = map_sites(function, inputs, self._site_dims, outputs, {REPLICATE: len(rows)})
            batch = self._labelled(found["coef"], found["loglik"].notnull())
            batch = batch.assign({ORIGINAL_LOGLIK: found["loglik"]}).transpose(REPLICATE, ...)
            yield rows, persist("Refits", batch)[0].compute()
