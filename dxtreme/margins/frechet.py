"""From the scale of the data to the unit Frechet scale and back."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from dxtreme.data.axes import check_data, time_dim
from dxtreme.data.checksum import site_checksums
from dxtreme.data.covariates import Covariates, covariate_table
from dxtreme.data.maxima import whole_in_time
from dxtreme.data.time.blocks import BLOCK_END, EXTREME, Blocks, group_labels
from dxtreme.data.time.members import STAMP, unstacked
from dxtreme.doubts import announce
from dxtreme.errors import InputError
from dxtreme.inference.formulas.parameters import COEFFICIENT
from dxtreme.margins.checks.statuses import outside_support
from dxtreme.margins.distributions.zeros import ZERO_PROBABILITY
from dxtreme.margins.estimate import GROUP, MarginEstimate, Problem
from dxtreme.margins.estimators import Estimator
from dxtreme.margins.model import MarginModel
from dxtreme.margins.site_by_site import map_data
from dxtreme.margins.sitewise import Arrays


def unit_frechet(
    estimate: MarginEstimate, maxima: xr.DataArray | None, covariates: Covariates | None
) -> xr.DataArray:
    """Maxima on the unit Frechet scale; by default the fit's own."""
    if maxima is None:
        maxima = estimate.data_for("to_frechet")["maxima"]
    log_z, outside = to_log_frechet(estimate, maxima, covariates)
    if STAMP in log_z.coords:
        log_z = unstacked(log_z, estimate.spec.members)
    if outside.chunks is None:
        announce(outside_support(int(outside.sum()), int(log_z.count())))
    attrs = {"long_name": "maxima on the unit Frechet scale", "units": "1"}
    return _marked_as_maxima(xr.ufuncs.exp(log_z)).rename(maxima.name).assign_attrs(attrs)


def to_log_frechet(
    estimate: MarginEstimate, maxima: xr.DataArray, covariates: Covariates | None = None
) -> tuple[xr.DataArray, xr.DataArray]:
    """The logarithm of the maxima on the Frechet scale, and counts of those outside the support."""
    check_data(maxima, "maxima")
    time = time_dim(maxima)
    if estimate.spec.own_covariates and covariates is None and _is_laid_out_alike(estimate, maxima):
        return _by_own_covariates(estimate, maxima)
    model = model_for(estimate, maxima, covariates)
    log_z, outside = xr.apply_ufunc(
        model.standardise,
        whole_in_time(maxima, time),
        *_site_laws(estimate, maxima),
        input_core_dims=[[time], [GROUP, COEFFICIENT], [GROUP]],
        output_core_dims=[[time], [GROUP]],
        dask="parallelized",
        output_dtypes=[float, np.int32],
        dask_gufunc_kwargs={"allow_rechunk": True},
        keep_attrs=True,
    )
    return log_z.transpose(*maxima.dims, ...).drop_attrs(deep=False), outside


def _is_laid_out_alike(estimate: MarginEstimate, maxima: xr.DataArray) -> bool:
    """Whether some maxima have the blocks and the sites of the fit's own, in their order."""
    own = estimate.data_for("to_frechet")["maxima"]
    if own.sizes != maxima.sizes:
        return False
    return all(own.get_index(dim).equals(maxima.get_index(dim)) for dim in own.dims)


def _by_own_covariates(
    estimate: MarginEstimate, maxima: xr.DataArray
) -> tuple[xr.DataArray, xr.DataArray]:
    """`to_log_frechet` under covariates that differ between sites."""
    time = time_dim(maxima)
    coef, p = _site_laws(estimate, maxima)
    inputs = {"values": whole_in_time(maxima, time), "coef": coef, "p": p}
    outputs = {"log_z": ((time,), float), "outside": ((GROUP,), np.int32)}
    found = map_data(estimate, _standardised, outputs, inputs)
    log_z = found["log_z"].transpose(*maxima.dims)
    return xr.DataArray(log_z.variable, maxima.coords), found["outside"]


def _standardised(data: Arrays, estimator: Estimator) -> Arrays:
    log_z, outside = estimator.model.standardise(data["values"], data["coef"], data["p"])
    return {"log_z": log_z, "outside": outside}


def to_data_scale(estimate: MarginEstimate, log_z: xr.DataArray) -> xr.DataArray:
    """The inverse of `to_log_frechet`, in memory."""
    time = time_dim(log_z)
    return xr.apply_ufunc(
        model_for(estimate, log_z, None).unstandardise,
        log_z,
        *(values.compute() for values in _site_laws(estimate, log_z)),
        input_core_dims=[[time], [GROUP, COEFFICIENT], [GROUP]],
        output_core_dims=[[time]],
        keep_attrs=True,
    ).transpose(*log_z.dims)


def _site_laws(estimate: MarginEstimate, maxima: xr.DataArray) -> list[xr.DataArray]:
    """The coefficients and the chance of a zero in each group, at the sites of `maxima`."""
    p = xr.DataArray(np.zeros(len(estimate.seasons)), dims=GROUP)
    if ZERO_PROBABILITY in estimate.variables:
        p = estimate.by_group(estimate.zero_probability)
    laws = estimate.site_coefficients(), p
    return [at_sites_of(estimate, values, maxima).reset_coords(drop=True) for values in laws]


def model_for(
    estimate: MarginEstimate, maxima: xr.DataArray, covariates: Covariates | None
) -> MarginModel:
    """The model laid over the blocks of other maxima."""
    estimate.check_shared_covariates()
    blocks = Blocks.of(maxima)
    table = estimate.table
    labels = group_labels(blocks.month, estimate.spec.by)
    if blocks.length != estimate.blocks.length or not set(labels) <= set(estimate.seasons):
        raise InputError(
            f"The margins were fitted to blocks of {estimate.blocks.length} months starting in "
            f"{sorted(set(estimate.blocks.month.tolist()))}, and these maxima have other blocks. "
            "Take them with the same arguments of block_maxima."
        )
    if covariates is None and np.array_equal(blocks.start, table.index):
        return estimate.model()
    members_agree = len(table.drop_duplicates()) == table.index.nunique()
    if covariates is None and members_agree and np.isin(blocks.start, table.index).all():
        table = table[~table.index.duplicated()].loc[blocks.start]
    else:
        table = covariate_table(blocks, covariates, estimate.covariates)
    times = [np.flatnonzero(labels == label) for label in estimate.seasons]
    return estimate.model(estimate.time_matrix(table), times)


def at_sites_of(estimate: Problem, values: xr.DataArray, maxima: xr.DataArray) -> xr.DataArray:
    """Values at each site of the fit, taken at the sites of `maxima` and in their order."""
    for dim, size in estimate.site_labels.sizes.items():
        if dim not in values.dims:
            continue
        if dim not in values.indexes:
            if maxima.sizes.get(dim) != size:
                raise _other_sites(dim)
            continue
        try:
            wanted = maxima.coords[dim].variable
            if not values[dim].variable.equals(wanted):
                values = values.sel({dim: wanted})
        except KeyError:
            raise _other_sites(dim) from None
    return values


def _other_sites(dim: Hashable) -> InputError:
    return InputError(
        f"The margins were fitted at other sites: '{dim}' does not match the maxima. "
        "Fit them to these maxima."
    )


def is_fit_of(estimate: MarginEstimate, maxima: xr.DataArray) -> bool:
    """Whether resampling the blocks of these maxima resamples the fit's own data."""
    if not np.array_equal(Blocks.of(maxima).start, estimate.blocks.start):
        return False
    time = time_dim(maxima)
    own = at_sites_of(estimate, estimate.variables["checksum"], maxima)
    given = site_checksums(whole_in_time(maxima, time), time)
    return estimate.uses_thresholds or bool((own.variable == given.variable).all())


def _marked_as_maxima(data: xr.DataArray) -> xr.DataArray:
    """Mark the data as maxima, since minima become maxima on the Frechet scale."""
    if BLOCK_END not in data.coords:
        return data
    return data.assign_coords({BLOCK_END: data[BLOCK_END].assign_attrs({EXTREME: "maxima"})})
