"""The concurrence probability of any set of sites under a max-stable model."""

import numpy as np
import xarray as xr

from dxtreme.data.axes import Labelled
from dxtreme.data.space.sites import Sites
from dxtreme.errors import InputError
from dxtreme.inference.draws import check_draws
from dxtreme.inference.formulas.parameters import fixed_values
from dxtreme.maxstable.models.base import MaxStableModel, check_model
from dxtreme.maxstable.simulation.exact import Simulator, keep_fields


def model_concurrence(
    model: MaxStableModel,
    sites: Labelled,
    *,
    n: int = 100_000,
    seed: int | None = None,
    metric: str | None = None,
) -> xr.Dataset:
    """Simulate the chance that one event makes the maxima of all the sites, under a model.

    For two sites, the model's own method `concurrence` is exact.

    The probability is the mean of 1 / V(Y), where Y is the random profile of a storm and V is the
    model's exponent function (Dombry et al. 2018, equation 21). For an independent max-stable field
    Z, the minimum of Y / Z over the sites has that same mean, so V is never evaluated.

    Parameters
    ----------
    model : BrownResnick, Smith, Schlather, ExtremalT or GeometricGaussian
        A model with a number for each parameter, such as a fit's `model` or `model_at` gives.
    sites, seed, metric
        As in `simulate`.
    n : int
        The number of draws.

    Returns
    -------
    xarray.Dataset
        The probability ``p``, and ``stderr``, its standard error due to the simulation.

    Examples
    --------
    >>> pair = xr.Dataset(coords={"x": ("site", [0, 1]), "y": 0})
    >>> round(float(dx.model_concurrence(dx.BrownResnick(range=1, smooth=1), pair, seed=0).p), 1)
    0.4
    """
    check_model(model)
    if not isinstance(sites, Labelled):
        raise InputError("sites must be a DataArray or Dataset with site coordinates.")
    places, values = Sites.of(sites, metric), fixed_values(model, "model_concurrence")
    check_draws(n, 100, len(places))
    simulator = Simulator.of(model, values, places, np.arange(len(places)), n, seed)
    draws = np.exp((simulator.spectral_functions() - simulator.run(keep_fields)).min(axis=1))
    return xr.Dataset({"p": draws.mean(), "stderr": draws.std(ddof=1) / n**0.5})
