"""Finding which model, experiment and run each file holds, and opening the files by model."""

import os
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dxtreme.climate.regridding import RUN
from dxtreme.data.axes import find_time
from dxtreme.data.entry import normalised
from dxtreme.errors import InputError
from dxtreme.io.grids import open_parts, open_variable
from dxtreme.io.indices import read_index
from dxtreme.io.paths import absolute, is_url, matches, public

HISTORY = "historical"
#: The label of a run that its files do not name.
ONLY_RUN = "only"
SCENARIO = re.compile(r"ssp\d{3}|rcp\d{2}")
_PAST = re.compile(r"hist|historical")
_ANY_EXPERIMENT = re.compile(
    r"(hist|historical|ssp\d{3}|rcp\d{2}|picontrol|amip|1pctco2|abrupt)([-+].*)?|historical[a-z]+"
)
_RUN_NAME = re.compile(r"r\d+i\d+p\d+(f\d+)?")
_DATES = re.compile(r"\d{4,12}(-\d{4,12})?")
_GRID_SUFFIXES = (".nc", ".nc4", ".zarr")
_TEXT_SUFFIXES = (".dat", ".txt", ".csv")
_MODEL_DIMS = ("model", "source_id")
_RUN_DIMS = (RUN, "member", "member_id", "realization", "variant_label", "ensemble", "number")


class Piece(NamedTuple):
    """The lazy series of one model in one experiment, along `RUN`."""

    #: None if nothing names it.
    experiment: str | None
    series: xr.DataArray


class _File(NamedTuple):
    location: str
    model: str
    experiment: str | None
    run: str | None


def pieces_by_model(source: Any, variable: str | None) -> dict[str, list[Piece]]:
    """Open a folder, a pattern or a list of files; or a mapping of names to those or to arrays."""
    found: dict[str, list[Piece]] = {}
    if isinstance(source, Mapping) and not isinstance(source, xr.Dataset):
        for name, own in source.items():
            each = pieces_by_model(own, variable).values()
            found[str(name)] = [piece for pieces in each for piece in pieces]
        return found
    if isinstance(source, xr.DataArray | xr.Dataset):
        opened = [(_File("", "model", None, None), _variable_of(source, variable))]
    else:
        opened = list(_opened(_identified(locations_of(source)), variable))
    for file, series in opened:
        for model, of_model in _along(series, _MODEL_DIMS, file.model):
            for experiment, values in _experiments(of_model, file.experiment):
                found.setdefault(model, []).append(Piece(experiment, _with_runs(values, file.run)))
    return found


def _variable_of(source: xr.DataArray | xr.Dataset, variable: str | None) -> xr.DataArray:
    if isinstance(source, xr.DataArray):
        return source
    names = [variable] if variable in source else list(source.data_vars)
    if len(names) != 1:
        raise InputError(
            f"Name the variable of the models. They have: {', '.join(map(str, names))}."
        )
    return source[names[0]]


def locations_of(source: Any) -> list[str]:
    """The files and stores that some paths or patterns stand for, at any depth of their folders."""
    if isinstance(source, list | tuple):
        return [location for each in source for location in locations_of(each)]
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            "The models are a folder, a pattern of files, a list of those, or a mapping from their "
            f"names to files or arrays, and not this {type(source).__name__}."
        )
    location = absolute(source)
    if is_url(location):
        return [location]
    found = []
    for path in [location] if os.path.exists(location) else matches(location):
        inside = list(_walk(path)) if os.path.isdir(path) else [path]
        grids = [each for each in inside if not each.lower().endswith(_TEXT_SUFFIXES)]
        found += grids or inside
    if not found:
        raise InputError(f"There is no file of a model at {public(os.fspath(source))}.")
    return found


def _walk(folder: str) -> Iterator[str]:
    names = sorted(os.listdir(folder))
    if {".zgroup", "zarr.json"} & set(names):
        yield folder
        return
    for name in names:
        path = os.path.join(folder, name)
        if name.startswith("."):  # Such as the copies that macOS leaves beside each file.
            continue
        if os.path.isdir(path):
            yield from _walk(path)
        elif name.lower().endswith(_GRID_SUFFIXES + _TEXT_SUFFIXES):
            yield path


# What a file holds, by its attributes and its path.


def _identified(locations: list[str]) -> list[_File]:
    paths = [re.split(r"[/\\]", location.rstrip("/\\")) for location in locations]
    shared = 0
    while shared < min(map(len, paths)) - 1 and len({path[shared] for path in paths}) == 1:
        shared += 1
    files: list[_File] = []
    nameless = {}
    for location, path in zip(locations, paths, strict=True):
        folders = path[shared:-1]
        words = os.path.splitext(path[-1])[0].split("_")
        attrs = _attributes(location)
        model = _stated_model(attrs) or _model_in_standard_name(words)
        if model is None:
            plain = [folder for folder in folders if not _is_label(folder)]
            nameless[len(files)] = plain[:1] or [word for word in words if not _is_label(word)]
        labels = [*words, *reversed(folders)]
        files.append(_File(location, model or "", _experiment(labels, attrs), _run(labels, attrs)))

    # Words that all the names have, such as the variable, are no part of any.
    distinct = set(map(tuple, nameless.values()))
    common = set.intersection(*map(set, distinct)) if len(distinct) > 1 else set()
    for k, words in nameless.items():
        name = "_".join([word for word in words if word not in common] or words)
        files[k] = files[k]._replace(model=name or paths[k][shared - 1])
    return files


def _attributes(location: str) -> dict[str, str]:
    if location.lower().endswith(_TEXT_SUFFIXES):
        return {}
    with open_parts(location, None)[0] as file:
        return {str(key): str(value) for key, value in file.attrs.items()}


def _stated_model(attrs: Mapping[str, str]) -> str | None:
    """The model as CMIP6, CMIP5 or CORDEX name it. A regional model goes with its driver."""
    own = attrs.get("source_id") or attrs.get("model_id")
    driver = attrs.get("driving_source_id") or attrs.get("driving_model_id")
    return f"{driver}_{own}" if own and driver else own


def _model_in_standard_name(words: list[str]) -> str | None:
    """The model in a name such as tasmax_day_MIROC6_historical_r1i1p1f1_gn."""
    for k in range(3, len(words) - 1):
        if _ANY_EXPERIMENT.fullmatch(words[k].lower()) and _RUN_NAME.fullmatch(words[k + 1]):
            return words[k - 1]
    return None


def _is_label(word: str) -> bool:
    return any(each.fullmatch(word.lower()) for each in (_ANY_EXPERIMENT, _RUN_NAME, _DATES))


def _experiment(words: list[str], attrs: Mapping[str, str]) -> str | None:
    """The path comes first: a history that was merged with a scenario keeps its attributes."""
    named = [_plain_experiment(word) for word in words if _ANY_EXPERIMENT.fullmatch(word.lower())]
    scenarios = [name for name in named if SCENARIO.fullmatch(name)]
    stated = [_plain_experiment(attrs["experiment_id"])] if "experiment_id" in attrs else []
    return next(iter([*scenarios, *named, *stated]), None)


def _plain_experiment(label: Any) -> str:
    """The label in lower case, with "historical+ssp585" as "ssp585"."""
    text = str(label).lower()
    first, _, rest = text.replace("+", "-").partition("-")
    if _PAST.fullmatch(first) and SCENARIO.fullmatch(rest):
        return rest
    return HISTORY if _PAST.fullmatch(text) else text


def _run(words: list[str], attrs: Mapping[str, str]) -> str | None:
    named = [word for word in words if _RUN_NAME.fullmatch(word)]
    if named:
        return named[0]
    if "realization" in attrs:
        method = attrs.get("initialization_method", 1)
        return f"r{attrs['realization']}i{method}p{attrs.get('physics_version', 1)}"
    return attrs.get("variant_label") or attrs.get("driving_model_ensemble_member")


# From files to pieces.


def _opened(files: list[_File], variable: str | None) -> Iterator[tuple[_File, xr.DataArray]]:
    """The files of one model, experiment and run as one series."""
    groups: dict[_File, list[str]] = {}
    for file in files:
        groups.setdefault(file._replace(location=""), []).append(file.location)
    for file, locations in groups.items():
        try:
            yield file, _series_in(locations, variable)
        except InputError as error:
            raise InputError(f"In the model {file.model}: {error}", advises=error.advises) from None


def _series_in(locations: list[str], variable: str | None) -> xr.DataArray:
    if not locations[0].lower().endswith(_TEXT_SUFFIXES):
        return open_variable(locations, variable, None)
    tables = [read_index(location, column=variable).rename_axis("time") for location in locations]
    return xr.concat([xr.DataArray(table) for table in tables], "time").sortby("time")


def _along(
    series: xr.DataArray, dims: Collection[str], otherwise: Any
) -> Iterator[tuple[Any, xr.DataArray]]:
    """Each entry of the first of these dimensions with its label, or the series as a whole."""
    dim = next((dim for dim in dims if dim in series.dims), None)
    if dim is None:
        yield otherwise, series
        return
    for k, label in enumerate(series[dim].values.astype(str).tolist()):
        yield label, series.isel({dim: k}, drop=True)


def _experiments(series: xr.DataArray, stated: str | None) -> Iterator[tuple[Any, xr.DataArray]]:
    """Split the series along a dimension whose labels are experiments, if it has one."""
    dims = [
        str(dim)
        for dim in series.dims
        if series[dim].dtype.kind in "OSUT"
        and dim != find_time(series)
        and any(_ANY_EXPERIMENT.fullmatch(x.lower()) for x in series[dim].values.astype(str))
    ]
    for label, values in _along(series, dims, stated):
        yield label and _plain_experiment(label), values


def _with_runs(series: xr.DataArray, stated: str | None) -> xr.DataArray:
    dim = next((dim for dim in _RUN_DIMS if dim in series.dims), None)
    if dim is None:
        series = series.drop_vars(RUN, errors="ignore").expand_dims({RUN: [stated or ONLY_RUN]})
    else:
        labels = np.asarray(series[dim].values, str)
        series = series.rename({dim: RUN}).assign_coords({RUN: labels})
    return normalised(series, forecasts=False)


def partner_of(model: str, others: Collection[str]) -> str | None:
    """The one of some names that stands for the same model, or for the model that drives it."""
    same = [other for other in others if other.lower() == model.lower()]
    if same:
        return same[0]
    own = set(model.lower().split("_"))
    words = {other: set(other.lower().split("_")) for other in others}
    within = [other for other in others if own <= words[other] or words[other] <= own]
    # CORDEX writes the institute before the driving model, as in MPI-M-MPI-ESM-LR.
    driver = model.lower().partition("_")[0]
    drivers = [other for other in others if "_" in model and driver.endswith(f"-{other.lower()}")]
    found = within or drivers
    return found[0] if len(found) == 1 else None
