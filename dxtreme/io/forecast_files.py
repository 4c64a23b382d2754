"""Files of forecasts, GRIB among them, as unread Datasets that each have one time axis."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from dxtreme.data.time.forecasts import Forecasts, series_dims
from dxtreme.doubts import carrying
from dxtreme.errors import require
from dxtreme.io.file_ends import check_grib
from dxtreme.io.paths import PathLike

# Messages that differ in one of these keys cannot be one array.
_KIND_KEYS = ("paramId", "typeOfLevel", "stepType", "gridType", "numberOfPoints", "edition")


class _Unread(BackendArray):
    """An array whose parts a function reads, as xarray's guide for backends describes it."""

    def __init__(self, read: Callable[..., np.ndarray], shape: tuple[int, ...], dtype: Any) -> None:
        self.read = read
        self.shape = shape
        self.dtype = np.dtype(dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._basic)

    def _basic(self, key: tuple[Any, ...]) -> np.ndarray:
        """Read with slices alone, and then drop the axes that a number has chosen from."""
        slices = [k if isinstance(k, slice) else slice(k, k + 1) for k in key]
        kept = tuple(slice(None) if isinstance(k, slice) else 0 for k in key)
        return self.read(tuple(slices))[kept]

    def lazy(self) -> Any:
        """The data for a Variable."""
        return indexing.LazilyIndexedArray(self)


class _SeriesReader:
    """Reads a stretch of the series from the forecasts that cover it."""

    def __init__(self, stored: xr.Variable, forecasts: Forecasts, positions: np.ndarray) -> None:
        self.stored = stored
        self.start = forecasts.start
        self.lead = forecasts.lead
        self.dims = series_dims(stored.dims, forecasts)
        self.n_leads = len(forecasts.leads)
        self.positions = positions

    def __call__(self, key: tuple[slice, ...]) -> np.ndarray:
        wanted: dict[Any, Any] = dict(zip(self.dims, key, strict=True))
        rows, columns = np.divmod(self.positions[wanted.pop("time")], self.n_leads)
        sites = list(wanted)
        wanted[self.start], rows = _covering(rows)
        wanted[self.lead], columns = _covering(columns)
        block = self.stored.isel(wanted, missing_dims="ignore").compute()
        values = block.set_dims([self.start, self.lead, *sites]).values
        return np.moveaxis(values[rows, columns], 0, self.dims.index("time"))


def _covering(positions: np.ndarray) -> tuple[slice, np.ndarray]:
    """The slice that holds some positions, and their positions within it."""
    if not len(positions):
        return slice(0, 1), positions
    first = int(positions.min())
    return slice(first, int(positions.max()) + 1), positions - first


def split_by_axis(file: xr.Dataset, present: xr.Variable | None = None) -> list[xr.Dataset]:
    """The forecasts of a file along their valid time, and apart from them its other series.

    `present` says which starts and leads the file holds, if not all.
    """
    forecasts = Forecasts.of(file)
    if forecasts is None:
        return [file]
    axes = [forecasts.start, forecasts.lead]
    own_dims = set(axes) & set(file.dims)
    start_bounds = file[forecasts.start].attrs.get("bounds")
    fields = {k: v for k, v in file.data_vars.items() if k != start_bounds}
    forecast = [k for k, v in fields.items() if v.ndim and own_dims <= set(v.dims)]
    static = [k for k, v in fields.items() if k not in forecast and not own_dims & set(v.dims)]
    others = [k for k in fields if k not in forecast and k not in static]
    if not forecast:
        return [file]
    held = np.ones((len(forecasts.starts), len(forecasts.leads)), bool)
    if present is not None:
        held = present.any([dim for dim in present.dims if dim not in axes]).set_dims(axes).values
    positions = forecasts.in_order(held, file[forecast[0]].attrs)
    if positions is None:
        return [file.assign({k: carrying(file[k], [forecasts.overlap()]) for k in forecast})]
    variables = {k: _along_valid_time(file[k].variable, forecasts, positions) for k in forecast}
    variables |= {k: file[k].variable for k in static}
    series = xr.Dataset(variables, forecasts.coordinates(file, positions), file.attrs)
    analyses = [k for k in others if forecasts.lead not in file[k].dims]
    return [series, file[analyses]] if analyses else [series]


def _along_valid_time(
    stored: xr.Variable, forecasts: Forecasts, positions: np.ndarray
) -> xr.Variable:
    reader = _SeriesReader(stored, forecasts, positions)
    sizes = {**stored.sizes, "time": len(positions)}
    values = _Unread(reader, tuple(sizes[dim] for dim in reader.dims), stored.dtype)
    encoding = dict(stored.encoding)
    chunks = dict(encoding.get("preferred_chunks") or {})
    chunks.pop(forecasts.lead, None)
    chunks["time"] = chunks.pop(forecasts.start, 1) * len(forecasts.leads)
    encoding["preferred_chunks"] = chunks
    return xr.Variable(reader.dims, values.lazy(), stored.attrs, encoding)


def open_grib(path: PathLike) -> list[xr.Dataset]:
    """A Dataset for each variable of a GRIB file.

    cfgrib's own Dataset leaves out every variable whose times or levels differ from the first's,
    and skips a damaged message. So its index of the messages is made once, and split here.
    """
    require("cfgrib", "grib", "Reading GRIB")
    import cfgrib.dataset

    check_grib(path)
    # Analyses and forecasts, or a control run and its members, are parts of one array.
    index = cfgrib.dataset.open_fileindex(
        cfgrib.FileStream(path, errors="raise"),
        indexpath="",
        index_keys=cfgrib.dataset.compute_index_keys(),
        ignore_keys=["dataType"],
    )
    columns = [index.index_keys.index(key) for key in _KIND_KEYS]
    kinds = dict.fromkeys(tuple(header[k] for k in columns) for header, _ in index.iter_index())
    parts = []
    for kind in kinds:
        messages = index.subindex(dict(zip(_KIND_KEYS, kind, strict=True)))
        found = cfgrib.dataset.open_from_index(messages, read_keys=["dataType"], errors="raise")
        parts += split_by_axis(*_decoded(found))
    return _named_apart(parts)


class _MessageReader:
    """Reads a part of a cfgrib array, under the lock that cfgrib holds for ecCodes."""

    def __init__(self, messages: Any) -> None:
        self.messages = messages

    def __call__(self, key: tuple[slice, ...]) -> np.ndarray:
        from cfgrib.xarray_plugin import ECCODES_LOCK

        with ECCODES_LOCK:
            return self.messages[key]


def _decoded(found: Any) -> tuple[xr.Dataset, xr.Variable]:
    """One variable as cfgrib's backend would give it, and which of its fields have a message."""
    variables = {}
    for name, variable in found.variables.items():
        values = variable.data
        if hasattr(values, "field_id_index"):
            present = _fields_with_message(variable.dimensions, values)
            values = _Unread(_MessageReader(values), values.shape, values.dtype).lazy()
        variables[name] = xr.Variable(variable.dimensions, values, dict(variable.attributes))
    encoded = xr.Dataset(variables, attrs=found.attributes)
    return xr.decode_cf(encoded, decode_timedelta=False), present


def _fields_with_message(dims: tuple[str, ...], messages: Any) -> xr.Variable:
    present = np.zeros(messages.shape[: -messages.geo_ndim], bool)
    for position in messages.field_id_index:
        present[position] = True
    return xr.Variable(dims[: present.ndim], present)


def _named_apart(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """Variables that share a name get their kind of level or of step added to it."""
    fields = [next(iter(part.data_vars.values())) for part in parts]
    counts = Counter(field.name for field in fields)
    renamed = []
    for part, field in zip(parts, fields, strict=True):
        words = [str(field.name)]
        if counts[field.name] > 1:
            namesakes = [other for other in fields if other.name == field.name]
            for key in _KIND_KEYS[:-1]:
                labels = {other.attrs.get(f"GRIB_{key}") for other in namesakes}
                if len(labels) > 1:
                    words.append(str(field.attrs.get(f"GRIB_{key}")))
        renamed.append(part.rename_vars({field.name: "_".join(words)}))
    return renamed
