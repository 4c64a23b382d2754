"""A conditional fit's estimates, its margins, its stored form and its replicates."""

import contextlib
from collections.abc import Generator
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.conditional.likelihood import ConditionalLikelihood
from dxtreme.conditional.model import ConditionalModel
from dxtreme.conditional.refit import Refitter
from dxtreme.conditional.request import Request, placement
from dxtreme.conditional.search import Search, Survey
from dxtreme.data.checksum import digest
from dxtreme.data.sites import Sites
from dxtreme.data.store import Groups, Store
from dxtreme.errors import warn
from dxtreme.inference.parameters import COEFFICIENT, Parameters
from dxtreme.inference.results import ORIGINAL_LOGLIK, REPLICATE, needs_data, read_fit
from dxtreme.inference.schemes import MovingBlocks, Scheme
from dxtreme.inference.searched import SearchedFit

_ARGUMENTS = ("days", "quantile", "months", "max_distance", "metric", "minima")


class ConditionalCore(SearchedFit):
    """What every use of a conditional fit rests on."""

    _group = "conditional"
    #: The coordinates and checksums of the sites, and which were usable.
    _inputs: xr.Dataset
    _source: Request | None = None
    #: Of a bootstrap that is under way.
    _scheme: Scheme

    @property
    def loglik(self) -> float:
        """The composite log-likelihood at the estimate."""
        return float(self._dataset["loglik"])

    @property
    def clic(self) -> float:
        """``-2 loglik + 2 trace(J inv(H))``, with J over seasons; lower is better."""
        return float(self._dataset["clic"])

    @property
    def n_events(self) -> int:
        """The number of exceedances that the likelihood conditions on."""
        return int(self._dataset["n_events"])

    @property
    def max_distance(self) -> float:
        """The radius of a neighbourhood, as given or chosen."""
        return float(self._settings["max_distance"])

    @property
    def _given(self) -> ConditionalModel:
        return ConditionalModel(**self._settings["model"])

    @property
    def _sites(self) -> Sites:
        return Sites.of(self._inputs["usable"], self._settings["metric"])

    @property
    def _usable(self) -> np.ndarray:
        return self._sites.flatten(self._inputs["usable"])

    @property
    def _request(self) -> Request:
        if self._source is None:
            raise needs_data("This", "daily series")
        return self._source

    @classmethod
    def _made(
        cls, dataset: xr.Dataset, model: ConditionalModel, parameters: Parameters, request: Request
    ) -> Self:
        record, distance = request.record, request.plan.max_distance
        settings = {
            "model": dict(vars(model)),
            **{"days": record.days, "quantile": record.quantile, "months": request.daily.months},
            "max_distance": distance if np.isfinite(distance) else "inf",  # JSON has no infinity.
            **{"metric": request.sites.metric, "units": request.sites.units},
            **{"minima": record.sign < 0, "days_per_year": request.daily.days_per_year},
        }
        fit = cls(dataset, settings, parameters, request.blocks)
        fit._inputs, fit._source = request.inputs[["checksum", "usable"]], request
        placement(request.sites, fit._usable, fit.model)
        for doubt in fit._doubts():
            warn(doubt)
        return fit

    def _own_groups(self) -> Groups:
        return super()._own_groups() | {f"{self._group}/inputs": self._inputs}

    @classmethod
    def _load(cls, store: Store) -> Self:
        dataset, settings, table, blocks = read_fit(store, cls._group)
        model = ConditionalModel(**settings["model"])
        fit = cls(dataset, settings, Parameters(model._domains, vars(model), table), blocks)
        fit._inputs = store.read(f"{cls._group}/inputs")
        return fit

    def _attach(self, data: xr.DataArray, trusted: bool) -> bool:
        arguments: Any = self._settings | {"max_distance": self.max_distance}
        request = Request.check(data, *(arguments[name] for name in _ARGUMENTS))
        same = trusted or (
            np.array_equal(request.blocks.start, self._blocks.start)
            and request.inputs["checksum"].variable.equals(self._inputs["checksum"].variable)
            and np.allclose(request.sites.points, self._sites.points, equal_nan=True)
        )
        self._source = request if same else None
        return same

    def _identity(self) -> dict[str, Any]:
        inputs = self._basis_of_comparison()["data"] + digest(self._table.to_numpy())
        return {self._group: self._settings, "input_digest": inputs}

    def _basis_of_comparison(self) -> dict[str, Any]:
        arrays = self._inputs["checksum"].values, self._blocks.start, self._sites.points.round(6)
        events = [self._settings[name] for name in _ARGUMENTS]
        return {"data": digest(*arrays), "blocks, thresholds or neighbourhoods": events}

    def _resampling(self, block: int | str | None) -> Scheme:
        self._scheme = self._request.resampling(block)
        return self._scheme

    def _for_resampling(self) -> Self:
        self._check_estimate()
        return self

    def _replicates(self, weights: np.ndarray) -> Generator[tuple[np.ndarray, xr.Dataset]]:
        request, parameters = self._request, self._parameters
        parts, to_user = request.tiles(self._given), parameters.basis()[1]
        likelihood = ConditionalLikelihood.of(self._given, parameters, request.record.days)
        search = Search.of(likelihood, parameters, Survey.of(parts, request.record.days))
        estimate = np.linalg.solve(to_user, parameters.coefficients(self.params).values)
        stretch = self._scheme.length if isinstance(self._scheme, MovingBlocks) else None
        refitter = Refitter(
            search, estimate, self._dataset["hessian"].values, request.record, stretch
        )
        with contextlib.closing(refitter.run(parts, request.plan, weights)) as batches:
            for rows, found in batches:
                coef = xr.DataArray(found[:, :-1] @ to_user.T, dims=(REPLICATE, COEFFICIENT))
                loglik = xr.DataArray(found[:, -1], dims=REPLICATE)
                batch = parameters.to_dataset(coef, loglik.notnull())
                yield rows, batch.assign({ORIGINAL_LOGLIK: loglik})

    def _summary(self) -> tuple[str, pd.DataFrame | None, list[str]]:
        settings = self._settings
        reach = f", within {self.max_distance:.4g} {settings['units']}".rstrip()
        title = (
            f"Conditional fit: {self.n_events:,} exceedances of the {settings['quantile']:g} "
            f"quantile at {self._usable.sum():,} sites, blocks of {settings['days']} days"
            f"{reach if np.isfinite(self.max_distance) else ''}"
        )
        table = self._parameters.tabulate({"estimate": self.params, "stderr": self.stderr})
        caveat = "Sandwich standard errors, which take the ranks as known. The bootstrap does not."
        criteria = f"Log-likelihood {self.loglik:.2f}, CLIC {self.clic:.2f}"
        return title, table, [criteria, *self._doubts(), caveat]
