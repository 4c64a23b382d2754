"""Maps of dependence parameters, from a moving window."""

from collections.abc import Generator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import clear_of
from dxtreme.data.covariates import Covariates
from dxtreme.doubts import Doubt
from dxtreme.errors import InputError
from dxtreme.inference.formulas.parameters import COEFFICIENT, Parameters
from dxtreme.inference.optimisation.tabulation import columns_to_dataset, empty_row
from dxtreme.kernels import status
from dxtreme.margins.site_status import tally
from dxtreme.maxstable.diagnostics.doubts import local_doubts
from dxtreme.maxstable.fitting.field import Field
from dxtreme.maxstable.fitting.fit import TOLERANCE, free_parameters
from dxtreme.maxstable.fitting.likelihood import PairLikelihood
from dxtreme.maxstable.fitting.request import Margins, Request
from dxtreme.maxstable.fitting.start import search_bounds
from dxtreme.maxstable.local.windows import WindowFitter
from dxtreme.maxstable.models.base import MaxStableModel, check_model
from dxtreme.maxstable.pairwise_result import PairwiseFit
from dxtreme.parallel.neighbours import check_distance
from dxtreme.parallel.plan import Plan
from dxtreme.parallel.progress import progress

_CAVEAT = "Standard errors are sandwich estimates, which take the margins as known."


def fit_local(
    maxima: xr.DataArray,
    model: MaxStableModel,
    *,
    radius: float,
    margins: Margins = "gev",
    by: str | None = "auto",
    max_distance: float | None = None,
    metric: str | None = None,
    weights: str | xr.DataArray | None = None,
    covariates: Covariates | None = None,
    where: xr.DataArray | None = None,
    minima: bool | None = None,
) -> "LocalFit":
    """Fit a max-stable model in a window around every site.

    Each estimate is that of `fit_maxstable` on the sites within `radius`. Neighbouring windows
    share most of their data, so the maps are smooth even where the truth is not.

    Parameters
    ----------
    maxima, model
        As in `fit_maxstable`.
    radius : float
        Of each window, inclusive, in the unit of `max_distance`.
    margins, by, max_distance, metric, weights, covariates, where, minima
        As in `fit_maxstable`.

    Returns
    -------
    LocalFit

    Examples
    --------
    >>> maps = dx.fit_local(maxima, dx.BrownResnick(), radius=3, max_distance=2)
    >>> maps.params["range"].dims, int(maps.status.max())
    (('y', 'x'), 0)
    """
    check_model(model)
    check_distance("radius", radius)
    if radius is None or np.isinf(radius):
        raise InputError("radius must be finite. For one fit to all sites use fit_maxstable.")
    request = Request.check(maxima, margins, by, minima, metric, where=where, weights=weights)
    parameters = free_parameters(model, request, covariates)
    request.check_reach(max_distance)
    field = Field.of(request)
    plan = field.plan(max_distance).with_windows(float(radius))
    fitter, sites = _fitter(model, parameters, plan), plan.sites
    columns = {
        name: np.repeat([value], len(sites), axis=0)
        for name, value in empty_row(parameters.size).items()
    }
    with progress("Windows", int(field.usable.sum())) as advance:
        for k, found in field.tiles(plan, model).stream(fitter.fit_tile):
            for name, values in found.items():
                columns[name][plan.tiles[k].own] = values
            advance(plan.tiles[k].n_own)
    maps = {name: v.reshape(*sites.shape, *v.shape[1:]) for name, v in columns.items()}
    dataset = columns_to_dataset(maps, parameters, sites.units, sites.dims)
    dataset = dataset.assign_coords(clear_of(sites.coords_of(request.maxima), dataset))
    return LocalFit._made(dataset, model, parameters, field, plan, {"stderr": "sandwich"})


def _fitter(model: MaxStableModel, parameters: Parameters, plan: Plan) -> WindowFitter:
    assert plan.radius is not None
    likelihood, reach = PairLikelihood.of(model, parameters), plan.sites.reach(plan.radius)
    return WindowFitter(likelihood, search_bounds(parameters, plan), reach, TOLERANCE)


class LocalFit(PairwiseFit):
    """Maps of dependence parameters, as `dxtreme.fit_local` returns them."""

    @property
    def status(self) -> xr.DataArray:
        """0 ok, 1 no_data at the site, 2 too_few pairs in its window, 5 not_converged."""
        return self._dataset["status"]

    @property
    def on_bound(self) -> xr.DataArray:
        """Where a parameter ended on a bound, and so has no standard error."""
        return self._estimate["on_bound"].any(COEFFICIENT)

    @property
    def radius(self) -> float:
        """The radius of the windows."""
        return self._settings["radius"]

    def _basis_of_comparison(self) -> dict[str, Any]:
        raise InputError("A LocalFit has a criterion in each window. Compare the maps of .clic.")

    def _find_doubts(self, field: Field | None = None, plan: Plan | None = None) -> list[Doubt]:
        return local_doubts(self, field, plan)

    def _replicates(self, weights: np.ndarray) -> Generator[tuple[np.ndarray, xr.Dataset]]:
        field, (standardiser, data) = self._field, self._field.first_step(weights)
        plan = field.plan(self.max_distance).with_windows(self.radius)
        fitter = _fitter(self._given, self._parameters, plan)
        parts = field.tiles(plan, self._given, data=data)
        for row, weight in enumerate(weights):
            results = np.full((1, self.status.size, self._parameters.size + 1), np.nan)
            for k, found in parts.stream(
                fitter.refit_tile, standardiser=standardiser, weight=weight
            ):
                results[0, plan.tiles[k].own] = found
            results[0, self.status.values.ravel() != status.OK] = np.nan
            yield np.array([row]), self._label_replicates(results)

    def _summary(self) -> tuple[str, pd.DataFrame | None, list[str]]:
        reach = f"{self.radius:g} {self._settings['units']}".rstrip()
        title = f"Local {self._settings['family']} fit in windows of radius {reach}"
        return title, self._spread(), [f"Status: {tally(self.status)}", _CAVEAT]
