"""Sites that are labelled by geometries, as in the vector data cubes of xvec.

Only data that holds shapely's objects, or a result that was made from such data, needs shapely.
"""

import importlib.util
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from dxtreme.data.axes import Labelled

# The attribute that marks a coordinate whose geometries are written as well-known text.
_AS_TEXT = "geometry_encoding"
_POINT = 0


def geometry_names(data: Labelled) -> list[str]:
    """The coordinates that hold a geometry for each site, or for the only one."""
    return [
        str(name)
        for name, labels in data.coords.variables.items()
        if labels.dtype.kind == "O"
        and labels.ndim <= 1
        and any(hasattr(label, "geom_type") for label in labels.values.flat)
    ]


def with_plain_geometries(data: Any) -> Any:
    """The data without xvec's index, and with the coordinate system of its geometries as text."""
    for name in geometry_names(data):
        labels = data[name].variable
        index = data.xindexes.get(name)
        crs = getattr(index, "crs", None) or labels.attrs.get("crs")
        if not hasattr(index, "crs") and isinstance(crs, str | None):
            continue
        attrs = {key: value for key, value in labels.attrs.items() if key != "crs"}
        if crs is not None:
            attrs["crs"] = pyproj.CRS.from_user_input(crs).to_string()
        plain = xr.Variable(labels.dims, labels.values, attrs)
        data = data.drop_vars(name).assign_coords({name: plain})
    return data


def points_of(data: Labelled) -> tuple[xr.Variable, xr.Variable, pyproj.CRS | None] | None:
    """The x and y of the sites and their coordinate system, if one coordinate holds points."""
    names = geometry_names(data)
    if len(names) != 1:
        return None
    import shapely

    labels = data[names[0]].variable
    points = labels.values.copy()
    points[~shapely.is_geometry(points)] = None
    points[shapely.is_empty(points)] = None
    if (shapely.get_type_id(points) > _POINT).any():
        return None
    crs = labels.attrs.get("crs")
    x = xr.Variable(labels.dims, shapely.get_x(points))
    y = xr.Variable(labels.dims, shapely.get_y(points))
    return x, y, None if crs is None else pyproj.CRS.from_user_input(crs)


def geometries_as_text(dataset: xr.Dataset) -> xr.Dataset:
    """The Dataset with well-known text, such as "POINT (8.5 47.4)", which any file can hold."""
    dataset = with_plain_geometries(dataset)
    for name in geometry_names(dataset):
        labels = dataset[name].variable
        texts = np.reshape([_text(shape) for shape in labels.values.flat], labels.shape)
        attrs = labels.attrs | {_AS_TEXT: "WKT"}
        dataset = dataset.assign_coords({name: (labels.dims, texts.astype(object), attrs)})
    return dataset


def geometries_from_text(dataset: xr.Dataset) -> xr.Dataset:
    """The inverse of `geometries_as_text`. Without shapely, the text stays."""
    names = [name for name, labels in dataset.coords.items() if _AS_TEXT in labels.attrs]
    if not names or importlib.util.find_spec("shapely") is None:
        return dataset
    import shapely

    for name in names:
        labels = dataset[name].variable
        texts = labels.values.astype(object)
        texts[texts == ""] = None
        shapes = np.empty(labels.shape, object)
        shapes[...] = shapely.from_wkt(texts)
        attrs = {key: value for key, value in labels.attrs.items() if key != _AS_TEXT}
        dataset = dataset.assign_coords({name: (labels.dims, shapes, attrs)})
    return dataset


def _text(shape: Any) -> str:
    import shapely

    if not shapely.is_geometry(shape):
        return ""
    if shape.geom_type == "Point" and not shape.is_empty:
        # shapely's own text may lose the last digit, and the label would no longer be equal.
        numbers = " ".join(map(repr, shape.coords[0]))
        return f"POINT Z ({numbers})" if shape.has_z else f"POINT ({numbers})"
    return shapely.to_wkt(shape, rounding_precision=-1)
