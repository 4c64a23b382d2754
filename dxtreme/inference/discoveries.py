"""Many tests across a map."""

import numpy as np
import xarray as xr

from dxtreme.errors import InputError, check_choice, check_share


def false_discovery(pvalue: xr.DataArray, level: float = 0.05, *, method: str = "bh") -> xr.Dataset:
    """Choose the significant tests so that the expected share of false ones is at most `level`.

    Parameters
    ----------
    pvalue : xarray.DataArray
        All the tests of one family. NaN is no test.
    level : float
        The false discovery rate.
    method : {"bh", "by"}
        Benjamini and Hochberg's rule holds under the positive dependence that maps usually have.
        Benjamini and Yekutieli's holds under any, and finds less.

    Returns
    -------
    xarray.Dataset
        ``qvalue``, the lowest level at which each test is significant, and ``significant``.

    Examples
    --------
    >>> dx.false_discovery(xr.DataArray([0.001, 0.04, 0.6])).significant.values.tolist()
    [True, False, False]
    """
    from scipy.stats import false_discovery_control  # Importing scipy.stats takes half a second.

    check_share("level", level)
    check_choice("method", method, ("bh", "by"))
    if not isinstance(pvalue, xr.DataArray) or ((pvalue < 0) | (pvalue > 1)).any():
        raise InputError("pvalue must be a DataArray of values from 0 to 1.")
    adjusted = np.array(pvalue, float)
    tested = ~np.isnan(adjusted)
    adjusted[tested] = false_discovery_control(adjusted[tested], method=method)
    qvalue = xr.DataArray(adjusted, pvalue.coords, pvalue.dims)
    return xr.Dataset({"qvalue": qvalue, "significant": qvalue <= level})
