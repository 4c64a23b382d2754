"""The plain layout that all formats share: one variable for each estimate and each limit."""

import re

import xarray as xr

from dxtreme.errors import InputError

_SQUARE = ("coefficient", "coefficient2")
# They only serve to resume a run, or to find its doubts.
_INTERNAL = ("checksum", "checks", "inverse_information", "influence", "degrees_of_freedom")
_MAIN = ("return_level", "probability_ratio")


def separated(dataset: xr.Dataset) -> xr.Dataset:
    """Split a Dataset so that each bound, statistic and term of a formula is a variable."""
    plain: dict[str, xr.DataArray] = {}
    dataset = dataset.drop_vars(_INTERNAL, errors="ignore")
    # The first band of a GeoTIFF is what a map program shows at first.
    for name in sorted(dataset, key=lambda name: (name not in _MAIN, name != "limits", name)):
        values = dataset[name]
        stem = "return_level" if name == "limits" else str(name).removesuffix("_limits")
        plain |= _parts(stem, values)
    return xr.Dataset(plain, attrs=dataset.attrs)


def _parts(name: str, values: xr.DataArray) -> dict[str, xr.DataArray]:
    split = (d for d in values.dims if d in ("bound", "statistic") or str(d).endswith("_term"))
    if (dim := next(split, None)) is None:
        return {name: values}
    parts: dict[str, xr.DataArray] = {}
    title = values.attrs.get("long_name", name.replace("_", " "))
    for k, label in enumerate(values[dim].values.tolist()):
        word = re.sub(r"\W+", "_", label, flags=re.ASCII).strip("_")
        own = name if label == "estimate" else f"{name}_{word}"
        part = values.isel({dim: k}, drop=True).assign_attrs(long_name=f"{title}: {label}")
        parts |= _parts(own + f"_{k}" * (own in parts), part)
    return parts


def as_one_table(dataset: xr.Dataset) -> xr.Dataset:
    """The separated variables without covariances, if one of them has all the dimensions."""
    table = separated(dataset).drop_dims([*_SQUARE, "smoothed"], errors="ignore")
    if not any(len(values.dims) == len(table.dims) for values in table.values()):
        raise InputError("This group does not make one table. Export it as NetCDF, ending in .nc.")
    return table
