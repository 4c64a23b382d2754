"""The CF variable that says how a grid's axes lie on the Earth."""

import xarray as xr


def is_grid_mapping(values: xr.DataArray) -> bool:
    """Whether a coordinate only holds, in its attributes, the description of a projection.

    Digests of stored inputs depend on this test, so it cannot grow as `mapping_names` may.
    """
    return not values.ndim and bool({"grid_mapping_name", "crs_wkt"} & set(values.attrs))
