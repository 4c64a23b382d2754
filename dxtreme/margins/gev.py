"""Fitting a GEV at every site."""

import numpy as np
import xarray as xr

from dxtreme.cluster.scheduler import thread_count
from dxtreme.data.axes import check_data, time_dim
from dxtreme.data.blocks import Blocks, resolve_minima
from dxtreme.data.checksum import series_checksum
from dxtreme.data.covariates import Covariates
from dxtreme.data.maxima import split_by_site, whole_in_time
from dxtreme.errors import InputError, check_choice, check_integer
from dxtreme.inference.parameters import COEFFICIENT, Given, Parameters
from dxtreme.kernels import status
from dxtreme.margins.gev_model import DOMAINS, GevEstimator
from dxtreme.margins.gev_result import GROUP, GevFit
from dxtreme.margins.ranks import MIN_N
from dxtreme.margins.return_levels import SEASONAL

# Below this many values, starting threads costs more than it saves.
_SERIAL_SIZE = 200_000


def fit_gev(
    maxima: xr.DataArray,
    *,
    location: float | str | None = None,
    scale: float | str | None = None,
    shape: float | str | None = None,
    covariates: Covariates | None = None,
    by: str | None = "auto",
    method: str = "mle",
    minima: bool | None = None,
    min_n: int = MIN_N,
) -> GevFit:
    """Fit a generalised extreme-value distribution at every site.

    Lazy on Dask-backed data. A site that cannot be fitted gets a status and never raises.

    Parameters
    ----------
    maxima : xarray.DataArray
        Block maxima. Every dimension but time is broadcast over.
    location, scale, shape : None, float or str
        None is estimated, a number is fixed, and a string is a formula such as ``"1 + year"``
        (for the logarithm, in `scale`). A positive shape is heavy-tailed; ``shape=0`` is Gumbel.
    covariates : Series, DataFrame, DataArray or Dataset, optional
        Named series by date, averaged over the months of each block. ``year``, ``month`` and
        ``dayofyear`` of the block's start are always there.
    by : {"auto", "month", "season", None}
        Fit each month or season apart. "auto" does so for monthly or seasonal maxima, unless a
        formula uses ``month`` or ``dayofyear``. None pools them.
    method : {"mle", "lmoments"}
        L-moments take no formulas, can fix only `shape`, and give no standard errors.
    minima : bool, optional
        Model the lower tail. The parameters then describe the negated data, and levels stay on
        the data's own scale. Required for data that `block_maxima` marked as minima.
    min_n : int
        Sites with fewer values get the status ``too_few``.

    Returns
    -------
    GevFit

    Examples
    --------
    >>> fit = dx.fit_gev(maxima, location="1 + year")
    >>> list(fit.params)
    ['location_coef', 'scale', 'shape']
    >>> fit.return_level(100, year=2020).dims
    ('y', 'x')
    """
    check_data(maxima, "maxima")
    check_integer("min_n", min_n, 3)
    arguments = {"location": location, "scale": scale, "shape": shape}
    given = {name: DOMAINS[name].check(name, value) for name, value in arguments.items()}
    _check_method(method, given)
    blocks = Blocks.of(maxima)
    parameters = Parameters.for_blocks(DOMAINS, given, blocks, covariates)
    settings = {
        **given,
        "by": _grouping(by, blocks, parameters),
        "method": method,
        "minima": resolve_minima(maxima, minima),
        "min_n": int(min_n),
        "units": maxima.attrs.get("units"),
    }
    fit = GevFit(xr.Dataset(), settings, parameters, blocks)
    fit._maxima = whole_in_time(maxima, time_dim(maxima))
    if maxima.chunks is not None:
        return fit._with(_estimates(fit, fit._maxima))
    if maxima.size > _SERIAL_SIZE and thread_count() > 1:
        maxima = split_by_site(maxima, time_dim(maxima))
    return fit._with(_estimates(fit, maxima).compute(scheduler="threads"))._announced()


def _check_method(method: str, given: Given) -> None:
    check_choice("method", method, ("mle", "lmoments"))
    shape = given["shape"]
    if None not in given.values() and not any(isinstance(v, str) for v in given.values()):
        raise InputError("Every parameter is fixed, so there is nothing to fit. Leave one as None.")
    if method == "mle":
        if isinstance(shape, float) and not -1 < shape < 4:
            raise InputError(f"A fixed shape must lie between -1 and 4, not {shape:g}.")
    elif isinstance(shape, str) or given["location"] is not None or given["scale"] is not None:
        raise InputError("method='lmoments' takes no formula and fixes only shape. Use 'mle'.")
    elif shape is not None and not -1 < shape < 1:
        raise InputError(f"method='lmoments' needs a shape between -1 and 1, not {shape:g}.")


def _grouping(by: str | None, blocks: Blocks, parameters: Parameters) -> str | None:
    seasonal = [name for name in SEASONAL if name in parameters.variables]
    if seasonal and by in ("month", "season"):
        raise InputError(f"by={by!r} cannot go with a formula in {seasonal[0]}. Use by=None.")
    return blocks.grouping(None if seasonal and by == "auto" else by)


def _fit_chunk(values: np.ndarray, estimator: GevEstimator) -> tuple[np.ndarray, ...]:
    fits = estimator.fit(values, np.ones(values.shape[-1]))
    present = ~np.isnan(values)
    counts = [present[..., g.times].sum(axis=-1, dtype=np.int32) for g in estimator.model.groups]
    # A likelihood keeps its own data inside the support.
    outside = np.zeros(fits.status.shape, np.int32)
    if estimator.use_lmoments:
        outside = estimator.model.log_frechet(values, fits.coef)[1]
    stderr = np.sqrt(np.diagonal(fits.covariance, axis1=-2, axis2=-1))
    return *fits, stderr, np.stack(counts, axis=-1), outside, series_checksum(values)


def _estimates(fit: GevFit, maxima: xr.DataArray) -> xr.Dataset:
    """The fit's Dataset, lazy if the maxima are."""
    parameters, estimator = fit._parameters, fit._estimator()
    square, each = [GROUP, COEFFICIENT, "coefficient2"], [GROUP, COEFFICIENT]
    sizes = dict(zip(square, (len(estimator.bases), parameters.size, parameters.size), strict=True))
    coef, covariance, loglik, code, stderr, n, outside, checksum = xr.apply_ufunc(
        _fit_chunk,
        maxima,
        kwargs={"estimator": estimator},
        input_core_dims=[[time_dim(maxima)]],
        output_core_dims=[each, square, [GROUP], [GROUP], each, [GROUP], [GROUP], []],
        dask="parallelized",
        output_dtypes=[float, float, float, np.int8, float, np.int32, np.int32, np.int64],
        dask_gufunc_kwargs={"output_sizes": sizes},
        keep_attrs=False,
    )
    params = parameters.to_dataset(coef, loglik.notnull())
    dataset = params.assign(
        **parameters.stderr_variables(params, stderr),
        loglik=loglik.assign_attrs(long_name="log-likelihood"),
        n=n.assign_attrs(long_name="number of maxima"),
        n_outside=outside.assign_attrs(long_name="number of maxima outside the fitted support"),
        status=code.assign_attrs(status.FLAGS),
        covariance=covariance.assign_attrs(long_name="covariance of the link-scale coefficients"),
        checksum=checksum.assign_attrs(long_name="checksum of the maxima"),
    ).assign_coords({COEFFICIENT: parameters.labels, "coefficient2": parameters.labels})
    for name in ("location", "scale", "location_stderr", "scale_stderr"):
        if name in dataset and fit._settings["units"]:
            dataset[name].attrs["units"] = fit._settings["units"]
    # apply_ufunc drops the attributes of coordinates too, and CF axes are found by them.
    kept = {name: maxima[name].variable for name in dataset.coords if name in maxima.coords}
    return fit._label_groups(dataset.assign_coords(kept))
