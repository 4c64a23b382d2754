"""The concurrence probability of any set of sites under a max-stable model."""

import numpy as np
import xarray as xr

from dxtreme.data.axes import Labelled
from dxtreme.data.space.sites import Sites
from dxtreme.errors import InputError, check_integer
from dxtreme.inference.formulas.models import fixed_values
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
    """The chance that one event makes the maxima of all the sites, by Monte Carlo.

    This is (21) of Dombry et al., the mean of 1 / V(Y) over spectral functions Y. For an
    independent field Z, the least of Y / Z has mean 1 / V(Y), so V itself is never needed. For
    two sites, the model's own `concurrence` is exact.

    Parameters
    ----------
    model : BrownResnick, Smith, Schlather, ExtremalT or GeometricGaussian
        With a number for each parameter, as from a fit's `model` or `model_at`.
    sites, seed, metric
        As in `simulate`.
    n : int
        The number of draws.

    Returns
    -------
    xarray.Dataset
        ``p``, and its Monte Carlo ``stderr``.

    Examples
    --------
    >>> pair = xr.Dataset(coords={"x": ("site", [0, 1]), "y": 0})
    >>> round(float(dx.model_concurrence(dx.BrownResnick(range=1, smooth=1), pair, seed=0).p), 1)
    0.4
    """
    check_model(model)
    check_integer("n", n, 100)
    if not isinstance(sites, Labelled):
        raise InputError("sites must be a DataArray or Dataset with site coordinates.")
    places, values = Sites.of(sites, metric), fixed_values(model, "model_concurrence")
    simulator = Simulator.of(model, values, places, np.arange(len(places)), n, seed)
    draws = np.exp((simulator.spectral_functions() - simulator.run(keep_fields)).min(axis=1))
    return xr.Dataset({"p": draws.mean(), "stderr": draws.std(ddof=1) / n**0.5})
