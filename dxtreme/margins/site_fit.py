"""A marginal fit of its own at every site."""

import abc
import functools
from collections.abc import Callable, Generator, Mapping
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.maxima import split_like
from dxtreme.doubts import Doubt
from dxtreme.errors import InputError
from dxtreme.inference.formulas.links import Domain
from dxtreme.inference.formulas.parameters import COEFFICIENT, Parameters
from dxtreme.inference.results import BLOCK, ORIGINAL_LOGLIK, REPLICATE, Fit
from dxtreme.inference.stored import read_fit
from dxtreme.io.store import Groups, Store
from dxtreme.kernels import status
from dxtreme.margins.checks.statistics import CHECK, CHECKS, STATISTICS, with_statistics
from dxtreme.margins.doubts import site_doubts
from dxtreme.margins.estimators import Estimator, SiteFits
from dxtreme.margins.gev.model import DOMAINS
from dxtreme.margins.margin_fit import GROUP, Evidence, MarginFit
from dxtreme.margins.site_status import tally
from dxtreme.margins.sitewise import Arrays, Outputs, map_sites
from dxtreme.parallel.scheduler import persist, under_new_keys

EACH, SQUARE = (GROUP, COEFFICIENT), (GROUP, COEFFICIENT, "coefficient2")
BREAD = "inverse_information"
_BATCH, _TASK = 25, 5
_LONG_NAMES = {
    "loglik": "log-likelihood",
    "n": "number of values",
    "n_outside": "number of maxima outside the fitted support",
    "covariance": "covariance of the link-scale coefficients",
    CHECKS: "statistics from which the doubts are found",
    BREAD: "the same if all values were independent",
}

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


class SiteFit(MarginFit):
    """Lazy on Dask-backed data."""

    _domains: ClassVar[dict[str, Domain]] = DOMAINS
    _title: ClassVar[str]

    @property
    def clic(self) -> xr.DataArray:
        """``-2 loglik + 2 trace(J inv(H))`` at each site, with J over blocks. Needs the data."""
        if self._settings["method"] == "joint":  # They are no maximum of this likelihood.
            return (np.nan * self.loglik).rename("clic")
        trace = self._map(_trace, {"trace": ((GROUP,), float)}, self._estimates_by_group())["trace"]
        return (2 * self._label_groups(trace) - 2 * self.loglik).rename("clic")

    def compute(self) -> Self:
        """Run a lazy fit, and bring its results into this process.

        Examples
        --------
        >>> dx.fit_gev(maxima.chunk(x=3)).compute().status.chunks is None
        True
        """
        return self._moved(persist("Margins", self._dataset)[0].compute())._announced()

    def persist(self) -> Self:
        """Run a lazy fit, and keep its results and what it was made from where they are.

        Examples
        --------
        >>> dx.fit_gev(maxima.chunk(x=3)).persist().status.chunks
        ((6,), (3, 3))
        """
        return self._persisted_with()[0]._announced()

    def _persisted_with(self, *others: Any) -> tuple[Any, ...]:
        evidence = self._evidence or {}
        dataset, *rest = persist("Margins", self._dataset, *evidence.values(), *others)
        held = self._moved(dataset)
        held._evidence = dict(zip(evidence, rest, strict=False)) or None
        return held, *rest[len(evidence) :]

    @abc.abstractmethod
    def _estimator(self) -> Estimator:
        """The fit as plain arrays."""

    def _bases(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [self._parameters.basis(index) for index in self._members.values()]

    def _label_groups(self, result: Labelled) -> Labelled:
        if by := self._settings["by"]:
            return result.rename({GROUP: by}).assign_coords({by: list(self._members)})
        return result.squeeze(GROUP)

    def _by_group(self, values: xr.DataArray) -> xr.DataArray:
        """The inverse of `_label_groups`."""
        by = self._settings["by"]
        values = values.drop_vars(by).rename({by: GROUP}) if by else values.expand_dims(GROUP)
        values = values.transpose(..., GROUP, *(d for d in SQUARE[1:] if d in values.dims))
        return (
            values.chunk({d: -1 for d in SQUARE if d in values.dims}) if values.chunks else values
        )

    def _site_coefficients(self) -> xr.DataArray:
        return self._by_group(self._parameters.coefficients(self.params))

    def _estimates_by_group(self) -> Evidence:
        bread = self._estimate[BREAD if BREAD in self._dataset else "covariance"]
        coef = self._parameters.coefficients(self.params.map(under_new_keys))
        return {"coef": self._by_group(coef), "bread": self._by_group(bread)}

    def _first_step(self, weights: np.ndarray | None = None) -> tuple[Any, Evidence]:
        known = self._estimates_by_group() if weights is None else {}
        # A GEV needs only the maxima, which the dependence brings itself.
        return self._estimator(), (self._input("This") if self._uses_thresholds else {}) | known

    def _map(
        self,
        function: Callable[..., Mapping[str, np.ndarray]],
        outputs: Outputs,
        more: Evidence | None = None,
        sizes: Mapping[str, int] | None = None,
        **arguments: Any,
    ) -> dict[str, xr.DataArray]:
        """Call `function(arrays, estimator, **arguments)` on the evidence of every site."""
        inputs, size = self._input("This") | (more or {}), self._parameters.size
        known = dict(zip(SQUARE, (len(self._members), size, size), strict=True))
        wanted = {dim for dims, _ in outputs.values() for dim in dims}
        given = {dim for array in inputs.values() for dim in array.dims}
        new = {k: v for k, v in (known | dict(sizes or {})).items() if k in wanted - given}
        call = functools.partial(function, estimator=self._estimator(), **arguments)
        sites = tuple(dim for dim in inputs["maxima"].dims if dim != time_dim(inputs["maxima"]))
        return map_sites(call, inputs, sites, outputs, new)

    def _estimated(self, function: Callable[..., Any], more: Outputs) -> Self:
        """With its Dataset. `function` gives `site_results`, and the outputs `more`."""
        per_group = {"loglik": float, "status": np.int8, "n": np.int32, "n_outside": np.int32}
        outputs: dict[str, Any] = {name: ((GROUP,), dtype) for name, dtype in per_group.items()}
        outputs |= {"coef": (EACH, float), "stderr": (EACH, float), "covariance": (SQUARE, float)}
        outputs |= {"checksum": ((), np.int64), CHECKS: ((GROUP, CHECK), np.float32)}
        checked = functools.partial(with_statistics, function, self._blocks)
        found = self._map(checked, outputs | dict(more), sizes={CHECK: len(STATISTICS)})
        dataset = self._parameter_variables(found.pop("coef"), found.pop("stderr"), found["loglik"])
        for name, values in found.items():
            text = {"long_name": _LONG_NAMES.get(name, name.replace("_", " "))}
            dataset[name] = values.assign_attrs(status.FLAGS if name == "status" else text)
        labels = dict.fromkeys(SQUARE[1:], self._parameters.labels) | {CHECK: list(STATISTICS)}
        return self._with(self._label_groups(dataset.assign_coords(labels)))

    def _parameter_variables(
        self, coef: xr.DataArray, stderr: xr.DataArray, loglik: xr.DataArray
    ) -> xr.Dataset:
        params = self._parameters.to_dataset(coef, loglik.notnull())
        dataset = params.assign(self._parameters.stderr_variables(params, stderr))
        dataset = self._in_data_units(dataset)
        # xarray's arithmetic can drop the attributes of coordinates, and CF axes are found by them.
        return dataset.assign_coords({name: c.variable for name, c in loglik.coords.items()})

    def _find_doubts(self) -> list[Doubt]:
        return site_doubts(self._moved(persist("Margins", self._dataset)[0]))

    def _own_groups(self) -> Groups:
        held = self._moved(persist("Margins", self._dataset)[0])._announced()
        return Fit._own_groups(held)

    @classmethod
    def _load(cls, store: Store) -> Self:
        estimate, settings, table, blocks = read_fit(store, cls._group)
        fit = cls(estimate, settings, Parameters(cls._domains, settings, table), blocks)
        fit._warned.update(estimate.doubts or ())
        return fit

    def _for_resampling(self) -> Self:
        self._input("The bootstrap")
        if self._settings["method"] == "joint":
            raise InputError("These margins were fitted with the dependence. Resample that fit.")
        return self.persist()

    def _replicates(self, weights: np.ndarray) -> Generator[tuple[np.ndarray, xr.Dataset]]:
        return self._in_batches(weights, _refit, {})

    def _normal_replicates(self, weights: np.ndarray) -> Generator[tuple[np.ndarray, xr.Dataset]]:
        if self._settings["method"] == "lmoments":
            raise InputError("L-moments have no covariance here. Use method='resample'.")
        more = self._estimates_by_group() | {"loglik": self._by_group(self.loglik)}
        if "influence" in self._dataset:
            more["influence"] = self._dataset["influence"].transpose(..., BLOCK, COEFFICIENT)
        return self._in_batches(weights, _perturb, more, 20)

    def _in_batches(
        self, weights: np.ndarray, function: Callable[..., Any], more: Evidence, factor: int = 1
    ) -> Generator[tuple[np.ndarray, xr.Dataset]]:
        maxima = self._input("The bootstrap")["maxima"]
        inputs = split_like(self._input("The bootstrap") | more, maxima, time_dim(maxima))
        outputs = {
            "coef": ((REPLICATE, *EACH), float),
            ORIGINAL_LOGLIK: ((REPLICATE, GROUP), float),
        }
        # Few sites make short tasks, and then a batch can hold more replicates.
        factor *= max(1, min(10, 100_000 // maxima.size))
        for rows in np.array_split(np.arange(len(weights)), -(-len(weights) // (_BATCH * factor))):
            found = [
                self._map(function, outputs, inputs, {REPLICATE: len(part)}, weights=weights[part])
                for part in np.array_split(rows, -(-len(rows) // (_TASK * factor)))
            ]
            coef, loglik = (
                xr.concat([f[k] for f in found], REPLICATE, coords="minimal", compat="override")
                for k in outputs
            )
            batch = self._parameters.to_dataset(coef, loglik.notnull())
            batch = self._label_groups(batch.assign({ORIGINAL_LOGLIK: loglik}))
            batch = batch.transpose(REPLICATE, ...).assign_coords(self.params.coords)
            yield rows, batch.compute() if maxima.chunks is None else persist("Refits", batch)[0]

    def _summary(self) -> tuple[str, pd.DataFrame | None, list[str]]:
        what = "blocks" if self._uses_thresholds else "maxima"
        what += " (negated, for minima)" if self._settings["minima"] else ""
        sizes = ", ".join(f"{dim}: {size}" for dim, size in self.status.sizes.items())
        title = f"{self._title} fit ({self._settings['method']}) to {len(self._blocks)} {what}"
        title += f" at ({sizes})" if sizes else ""
        if self.status.chunks is not None:
            return title, None, ["Lazy: call .compute() to see the estimates."]
        notes = [f"Status: {tally(self.status)}"]
        notes += ["Standard errors are sandwich estimates over blocks."] * (BREAD in self._dataset)
        if self.status.ndim:
            return title, self._spread(), notes
        columns = {"estimate": self.params, "stderr": self.stderr}
        return title, self._parameters.tabulate(columns), notes


def site_results(fits: SiteFits, covariance: np.ndarray) -> dict[str, np.ndarray]:
    """The outputs that every kind of fit has."""
    stderr = np.sqrt(np.abs(np.diagonal(covariance, axis1=-2, axis2=-1)))
    return fits._asdict() | {"covariance": covariance, "stderr": stderr, BREAD: fits.bread}


def _trace(data: Arrays, estimator: Estimator) -> dict[str, np.ndarray]:
    products = estimator.influence(data) * estimator.scores(data, data["coef"])
    inside = np.isin(estimator.model.owner, estimator.in_likelihood)
    return {"trace": products @ inside @ estimator.model.membership.T}


def _refit(data: Arrays, estimator: Estimator, weights: np.ndarray) -> dict[str, np.ndarray]:
    rows, coefs = estimator.rows(data), [estimator.fit_data(data, w).coef for w in weights]
    logliks = [estimator.logliks(rows, coef) for coef in coefs]
    return {"coef": np.stack(coefs, axis=1), ORIGINAL_LOGLIK: np.stack(logliks, axis=1)}


def _perturb(data: Arrays, estimator: Estimator, weights: np.ndarray) -> dict[str, np.ndarray]:
    influence = data["influence"] if "influence" in data else estimator.influence(data)
    moves = [(weights * member) @ influence for member in estimator.model.membership]
    logliks = np.repeat(data["loglik"][:, None], len(weights), axis=1)
    return {"coef": data["coef"][:, None] + np.stack(moves, axis=2), ORIGINAL_LOGLIK: logliks}
