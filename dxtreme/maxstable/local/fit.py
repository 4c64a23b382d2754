"""Maps of dependence parameters, from a moving window."""

import numpy as np
import xarray as xr

from dxtreme.data.axes import clear_of
from dxtreme.data.covariates import Covariates
from dxtreme.errors import InputError
from dxtreme.inference.optimisation.tabulation import columns_to_dataset, empty_row
from dxtreme.inference.results import result_of
from dxtreme.maxstable.diagnostics.doubts import local_doubts
from dxtreme.maxstable.estimate import new_estimate
from dxtreme.maxstable.fitting.data import Margins, PairwiseData
from dxtreme.maxstable.fitting.field import Field
from dxtreme.maxstable.fitting.fit import free_parameters
from dxtreme.maxstable.local.family import LOCAL, window_fitter
from dxtreme.maxstable.local.result import LocalFit
from dxtreme.maxstable.models.base import MaxStableModel, check_model
from dxtreme.parallel.progress import progress
from dxtreme.parallel.tiles import check_distance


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
) -> LocalFit:
    """Fit a max-stable model in a window around every site.

    Each estimate is that of `fit_maxstable` on the sites within `radius`. Neighbouring windows
    share most of their data, so the maps are smooth even where the truth is not.

    Parameters
    ----------
    maxima, model
        As in `fit_maxstable`.
    radius : float
        A window holds the sites that are at most this far from its centre, in the unit of
        `max_distance`.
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
    request = PairwiseData.check(maxima, margins, by, minima, metric, where=where, weights=weights)
    parameters = free_parameters(model, request, covariates)
    request.check_reach(max_distance)
    field = Field.of(request)
    plan = field.plan(max_distance).with_windows(float(radius))
    fitter, sites = window_fitter(model, parameters, plan), plan.sites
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
    options = {"stderr": "sandwich"}
    return result_of(
        new_estimate(LOCAL, dataset, model, parameters, field, plan, options, local_doubts)
    )
