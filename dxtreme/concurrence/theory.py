"""Concurrence probabilities under a model: by simulation, or by a formula (Dombry et al., 3.1)."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import betainc

from dxtreme.data.axes import Labelled
from dxtreme.data.space.sites import Sites
from dxtreme.errors import InputError, check_integer
from dxtreme.inference.draws import check_draws
from dxtreme.inference.formulas.parameters import fixed_values
from dxtreme.maxstable.models import MaxStableModel, check_model
from dxtreme.maxstable.simulation import Simulator, keep_fields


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
    places = Sites.of(sites, metric)
    values = fixed_values(model, "model_concurrence")
    check_draws(n, 100, len(places))
    simulator = Simulator.of(model, values, places, np.arange(len(places)), n, seed)
    log_ratio = simulator.spectral_functions() - simulator.run(keep_fields)
    draws = np.exp(log_ratio.min(axis=1))
    return xr.Dataset({"p": draws.mean(), "stderr": draws.std(ddof=1) / n**0.5})


def logistic_concurrence(alpha: float, k: int = 2) -> float:
    """The chance that one event makes the maxima of `k` sites, under the logistic model.

    In that max-stable model all sites depend on each other equally, wherever they lie.

    Parameters
    ----------
    alpha : float
        The dependence parameter, above 0 and at most 1. The sites are independent at 1.
    k : int
        The number of sites.

    Returns
    -------
    float
        The concurrence probability.

    Examples
    --------
    >>> dx.logistic_concurrence(0.5, 3)
    0.375
    """
    check_integer("k", k, 1)
    if not 0 < alpha <= 1:
        raise InputError(f"alpha must lie in (0, 1], not {alpha!r}.")
    return float(np.prod(1 - alpha / np.arange(1, k)))


def max_linear_concurrence(weights: ArrayLike) -> np.ndarray:
    """The chance that each component of a max-linear model makes the maxima of all sites.

    In a max-linear model, the value at each site is the largest of a few independent unit Frechet
    variables, each multiplied by a weight. Those variables are the components.

    Parameters
    ----------
    weights : array
        The weights, with a row for each site and a column for each component. None may be negative.

    Returns
    -------
    numpy.ndarray
        One probability for each component. Their sum is the concurrence probability.

    Examples
    --------
    >>> dx.max_linear_concurrence([[0.5, 0.5], [1.0, 0.0]]).tolist()
    [0.5, 0.0]
    """
    phi = np.asarray(weights, float)
    is_valid = np.isfinite(phi).all() and (phi >= 0).all()
    if phi.ndim != 2 or not is_valid or not phi.any(axis=1).all():
        raise InputError(
            "weights must be an array along (site, component), nowhere negative and not all 0 at "
            "any site."
        )
    shares = np.zeros(phi.shape[1])
    for component in np.flatnonzero((phi > 0).all(axis=0)):
        shares[component] = 1 / (phi / phi[:, [component]]).max(axis=0).sum()
    return shares


def chentsov_concurrence(covers: ArrayLike, weights: ArrayLike | None = None) -> float:
    """The chance that one event makes the maxima of all sites, in a Chentsov field.

    Each storm of such a field has one value on a random set, and is zero elsewhere. The result is
    the chance that a set covers all the sites, given that it covers any.

    Parameters
    ----------
    covers : array
        A boolean array with a row for each set and a column for each site, which is true where the
        set covers the site. The rows are all the possible sets, or a random sample of them.
    weights : array, optional
        The probability or measure of each set. By default, all sets count equally.

    Returns
    -------
    float
        The concurrence probability.

    Examples
    --------
    >>> dx.chentsov_concurrence([[True, True], [True, False], [False, False]])
    0.5
    """
    covers = np.asarray(covers)
    measure = np.ones(covers.shape[:1]) if weights is None else np.asarray(weights, float)
    if covers.ndim != 2 or covers.dtype != bool or measure.shape != covers.shape[:1]:
        raise InputError(
            "covers must be true or false along (set, site), and each set needs one weight."
        )
    if not ((measure >= 0).all() and measure @ covers.any(axis=1) > 0):
        raise InputError("weights cannot be negative, and some set with weight must cover a site.")
    return float(measure @ covers.all(axis=1) / (measure @ covers.any(axis=1)))


def extremal_process_concurrence(times: ArrayLike) -> float:
    """The chance that an extremal process sets no new record between the first and last time.

    An extremal process is the running maximum of independent events that arrive in continuous time.

    Parameters
    ----------
    times : list of float
        The times at which the process is observed. They must be positive.

    Returns
    -------
    float
        The concurrence probability, which is the first time divided by the last.

    Examples
    --------
    >>> dx.extremal_process_concurrence([0.2, 0.5, 0.8])
    0.25
    """
    times = np.asarray(times, float)
    if not (times.size and (times > 0).all()):
        raise InputError("times must be positive.")
    return float(times.min() / times.max())


def ball_concurrence(
    distance: ArrayLike, radius: float, dimension: int = 2
) -> float | np.ndarray | xr.DataArray:
    """The chance that one event makes the maxima of two sites, if storms are equal balls.

    It is the volume that the balls around the two sites share, divided by the volume of their
    union.

    Parameters
    ----------
    distance : float, array or DataArray
        The distance between the sites.
    radius : float
        The radius of the balls, in the same unit.
    dimension : int
        The number of dimensions of the space: 1 for intervals, 2 for discs, and so on.

    Returns
    -------
    float, array or DataArray
        The concurrence probability at each distance.

    Examples
    --------
    >>> round(float(dx.ball_concurrence(1, radius=1, dimension=1)), 6)
    0.333333
    """
    check_integer("dimension", dimension, 1)
    if not radius > 0 or np.any(np.less(distance, 0)):
        raise InputError("radius must be positive, and distance cannot be negative.")
    # The paper's argument of the beta function is a misprint: it gives 0 at distance 0.
    argument = np.maximum(1 - np.square(distance) / (2 * radius) ** 2, 0)
    overlap = betainc((dimension + 1) / 2, 0.5, argument)
    return overlap / (2 - overlap)
