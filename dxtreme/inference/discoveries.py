"""Control of the false discovery rate, for the many tests of a map."""

import numpy as np
import xarray as xr

from dxtreme.defaults import SIGNIFICANCE
from dxtreme.errors import InputError, check_choice, check_share


def false_discovery(
    pvalue: xr.DataArray, level: float = SIGNIFICANCE, *, method: str = "bh"
) -> xr.Dataset:
    """Decide which of many tests are significant, while controlling the false discovery rate.

    Among thousands of tests on a map, many have a small p-value by chance. This chooses the
    significant ones so that the expected share of false alarms among them is at most `level`.

    Parameters
    ----------
    pvalue : xarray.DataArray
        The p-values of all the tests, such as one for each site. NaN is ignored.
    level : float
        The false discovery rate.
    method : {"bh", "by"}
        "bh" is the rule of Benjamini and Hochberg, which holds under the positive dependence that
        maps usually have. "by" is that of Benjamini and Yekutieli, which holds under any dependence
        and finds fewer tests significant.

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
