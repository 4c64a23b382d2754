"""A conditional fit's estimates, its margins, its stored form and its replicates."""

import contextlib
from collections.abc import Generator, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.conditional.doubts import conditional_doubts
from dxtreme.conditional.fitting.likelihood import ConditionalLikelihood
from dxtreme.conditional.fitting.refit import Refitter
from dxtreme.conditional.fitting.request import Request, placement
from dxtreme.conditional.fitting.search import Search, Survey
from dxtreme.conditional.model import ConditionalModel
from dxtreme.data.checksum import digest
from dxtreme.data.space.sites import Sites
from dxtreme.doubts import Doubt
from dxtreme.inference.estimate import Estimate
from dxtreme.inference.formulas.models import domains_of
from dxtreme.inference.formulas.parameters import COEFFICIENT, Parameters
from dxtreme.inference.optimisation.searched import SearchedFit
from dxtreme.inference.resampling.schemes import MovingBlocks, Scheme
from dxtreme.inference.results import ORIGINAL_LOGLIK, REPLICATE, needs_data
from dxtreme.inference.stored import read_fit
from dxtreme.io.store import Groups, Store

_ARGUMENTS = ("days", "quantile", "months", "max_distance", "metric", "minima")


class ConditionalCore(SearchedFit):
    """What every use of a conditional fit rests on."""

    _group = "conditional"
    #: The coordinates and checksums of the sites, and which were usable.
    _site_inputs: xr.Dataset
    _source: Request | None = None

    @property
    def loglik(self) -> float:
        """The composite log-likelihood at the estimate."""
        return float(self._estimate["loglik"])

    @property
    def clic(self) -> float:
        """``-2 loglik + 2 trace(J inv(H))``, with J over seasons; lower is better."""
        return float(self._estimate["clic"])

    @property
    def n_events(self) -> int:
        """The number of exceedances that the likelihood conditions on."""
        return int(self._estimate["n_events"])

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
        cls,
        dataset: xr.Dataset,
        model: ConditionalModel,
        parameters: Parameters,
        request: Request,
        idle: list[Doubt],
    ) -> Self:
        """`idle` has the doubt about any parameters that were held because blocks are short."""
        record, distance = request.record, request.plan.max_distance
        settings = {
            "model": dict(vars(model)),
            **{"days": record.days, "quantile": record.quantile, "months": request.daily.months},
            "max_distance": distance if np.isfinite(distance) else "inf",  # JSON has no infinity.
            **{"metric": request.sites.metric, "units": request.sites.units},
            **{"minima": record.sign < 0, "days_per_year": request.daily.days_per_year},
        }
        fit = cls(Estimate(dataset), settings, parameters, request.blocks)
        fit._site_inputs, fit._source = request.inputs[["checksum", "usable"]], request
        placement(request.sites, fit._usable, fit.model)
        doubts = (*parameters.doubts, *idle, *conditional_doubts(fit, request))
        return fit._holding(Estimate(dataset, doubts))._announced()

    @property
    def _inputs(self) -> xr.Dataset:
        return self._site_inputs

    def _find_doubts(self) -> list[Doubt]:
        return conditional_doubts(self)

    def _own_groups(self) -> Groups:
        return super()._own_groups() | {f"{self._group}/inputs": self._inputs}

    @classmethod
    def _load(cls, store: Store) -> Self:
        estimate, settings, table, blocks = read_fit(store, cls._group)
        model = ConditionalModel(**settings["model"])
        fit = cls(estimate, settings, Parameters(domains_of(model), vars(model), table), blocks)
        fit._site_inputs = store.read(f"{cls._group}/inputs")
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

    def _basis_of_comparison(self) -> dict[str, Any]:
        arrays = self._inputs["checksum"].values, self._blocks.start, self._sites.points.round(6)
        events = [self._settings[name] for name in _ARGUMENTS]
        return {"data": digest(*arrays), "blocks, thresholds or neighbourhoods": events}

    def _resampling(self, block: int | str | None) -> Scheme:
        return self._request.resampling(block)

    def _for_resampling(self) -> Self:
        self._check_estimate()
        return self

    @classmethod
    def _replicates_of(
        cls, fits: Sequence[Self], weights: np.ndarray, scheme: Scheme
    ) -> Generator[tuple[np.ndarray, list[xr.Dataset]]]:
        return fits[0]._refits(weights, scheme)

    def _refits(
        self, weights: np.ndarray, scheme: Scheme
    ) -> Generator[tuple[np.ndarray, list[xr.Dataset]]]:
        request, parameters = self._request, self._parameters
        parts, to_user = request.tiles(self._given), parameters.basis()[1]
        likelihood = ConditionalLikelihood.of(self._given, parameters, request.record.days)
        search = Search.of(likelihood, parameters, Survey.of(parts, request.record.days))
        estimate = np.linalg.solve(to_user, parameters.coefficients(self.params).values)
        stretch = scheme.length if isinstance(scheme, MovingBlocks) else None
        refitter = Refitter(
            search, estimate, self._dataset["hessian"].values, request.record, stretch
        )
        with contextlib.closing(refitter.run(parts, request.plan, weights)) as batches:
            for rows, found in batches:
                coef = xr.DataArray(found[:, :-1] @ to_user.T, dims=(REPLICATE, COEFFICIENT))
                loglik = xr.DataArray(found[:, -1], dims=REPLICATE)
                batch = parameters.to_dataset(coef, loglik.notnull())
                yield rows, [batch.assign({ORIGINAL_LOGLIK: loglik})]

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
        return title, table, [criteria, caveat]
