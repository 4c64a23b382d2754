"""Climate models as users have them, turned into yearly maxima beside each one's warming."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.climate.area_means import area_mean
from dxtreme.climate.model_files import (
    HISTORY,
    ONLY_RUN,
    SCENARIO,
    Piece,
    partner_of,
    pieces_by_model,
)
from dxtreme.climate.regions import regions_of
from dxtreme.climate.regridding import RUN
from dxtreme.climate.warming import BASELINE, GMST, warming_of, yearly_means
from dxtreme.data.axes import time_dim
from dxtreme.data.maxima import block_maxima
from dxtreme.data.quantity import Quantity, convert_units, time_methods
from dxtreme.data.time.blocking import is_raw
from dxtreme.data.time.blocks import Blocks
from dxtreme.data.time.record import Record
from dxtreme.data.time.running import WHOLE_BLOCK, Length
from dxtreme.defaults import MIN_COVERAGE
from dxtreme.doubts import Doubt, announce, carrying
from dxtreme.errors import InputError, check_integer
from dxtreme.parallel.scheduler import compute, is_small

MAXIMA = "maxima"
# So many years of each run are read to see whether it is empty, before all of it is.
_PROBED_YEARS = 3
# A warning names at most so many models that lose some of their runs.
_MOST_NAMED = 3
# A run is broken if the means of so many years before and after a year differ by so many standard
# deviations of a cell's maxima. Aerosols and chance reach 1.44 in 400 runs of CMIP6 at Paris.
_YEARS_BESIDE = 20
_LARGEST_JUMP = 1.9


def open_models(
    data: Any,
    index: Any,
    *,
    variable: str | None = None,
    index_variable: str | None = None,
    scenario: str | None = None,
    runs: int | None = None,
    exclude: Iterable[str] = (),
    region: Any = None,
    units: str | None = None,
    baseline: Sequence[int] = BASELINE,
    index_years: int = 4,
    start_month: int | None = None,
    months: Iterable[int] | None = None,
    min_coverage: float = MIN_COVERAGE,
    minima: bool = False,
    window: Length | None = None,
    reduce: str = "auto",
) -> dict[str, xr.Dataset]:
    """Open climate models as yearly maxima, each beside its own global warming.

    Each model keeps its grid, its runs and its last year, and may have any calendar. Its history
    and its scenario are joined, whether they are in separate files or along a dimension. Files are
    assigned to models, experiments and runs by the attributes and names of CMIP and CORDEX, or
    else by their folders and names. Runs without values or without a global temperature are left
    out, which raises the doubt ``runs_left_out``. Large models stay lazy. Small ones are read, and
    a run whose maxima jump raises the doubt ``broken_model``.

    Parameters
    ----------
    data : path, pattern, list or mapping
        The daily or hourly series of the models, or their yearly maxima. A folder is searched at
        any depth. A mapping gives each model's name with its files or its DataArray.
    index : path, pattern, list or mapping
        In the same way, their global mean temperature, or global fields of temperature.
    variable, index_variable : str, optional
        The variable to read from each, if the files have several.
    scenario : str, optional
        Such as ``"ssp245"``, or ``"historical"`` for none. By default it is the one that most
        models have, and of equally common ones the warmest.
    runs : int, optional
        At most so many runs of each model, the longest first. By default, all.
    exclude : list of str
        Models to leave out.
    region : optional
        Average each series over this region before its maxima are taken, as in `area_mean`.
    units : str, optional
        Convert the series to these units. One that states no units stays as it is.
    baseline : pair of int
        The first and the last of the years whose mean global temperature counts as no warming.
    index_years : int
        The length of the centred running mean that smooths the global temperature.
    start_month, months, min_coverage, minima, window, reduce
        As in `block_maxima`. For files that hold maxima already, a window does not apply, and
        `months` only says which months those cover.

    Returns
    -------
    dict of xarray.Dataset
        By the name of each model, its ``maxima`` along ``time``, ``run`` and its sites, and its
        warming ``gmst`` along ``time`` and ``run``. The time is the year in which a block starts.

    Examples
    --------
    >>> gsat = 287 + 0.02 * (maxima.time - 1961)
    >>> models = dx.open_models({"A": maxima}, {"A": gsat}, baseline=(1961, 1980))
    >>> models["A"]["maxima"].dims, round(models["A"]["gmst"].max().item(), 2)
    (('time', 'run', 'y', 'x'), 0.97)
    """
    _check_options(runs, baseline, index_years)
    fields = _without(pieces_by_model(data, variable), exclude)
    indices = pieces_by_model(index, index_variable)
    scenario = _chosen_scenario(fields, scenario)
    blocking = {
        "start_month": start_month,
        "months": months,
        "min_coverage": min_coverage,
        "minima": minima,
        "window": window,
        "reduce": reduce,
    }
    regions = None if region is None else regions_of(region)

    # All the models together must be no burden to this process.
    is_eager = is_small(*(piece.series for pieces in fields.values() for piece in pieces))

    def by_year(series: xr.DataArray) -> xr.DataArray:
        maxima = _maxima(compute(None, series)[0] if is_eager else series, regions, units, blocking)
        return compute(None, maxima)[0] if is_small(*[maxima] * len(fields)) else maxima

    models = {}
    left_out = _LeftOut()
    doubts = []
    for name, pieces in fields.items():
        partner = partner_of(name, indices)
        if len(fields) == len(indices) == 1:
            (partner,) = indices
        if partner is None:
            left_out.models[name] = "no global temperature"
            continue
        try:
            maxima = _yearly(pieces, scenario, by_year)
            temperature = _yearly(indices[partner], scenario, lambda x: yearly_means(name, x))  # noqa: B023
            if maxima is None or temperature is None:
                left_out.models[name] = f"no series of {scenario}"
                continue
            warming, own_doubts = warming_of(name, temperature, baseline, index_years)
            model = _with_warming(name, maxima, warming, runs, left_out)
        except InputError as error:
            raise InputError(f"In the model {name}: {error}", advises=error.advises) from None
        if model is None:
            continue
        if _lacks_scenario(pieces, scenario) or _lacks_scenario(indices[partner], scenario):
            left_out.only_history.append(name)
        own_doubts += _kind_doubts(name, pieces[0].series, blocking)
        if model[MAXIMA].chunks is None:
            own_doubts += broken_runs(name, model)[1]
        models[name] = carrying(model.assign_attrs(scenario=scenario), own_doubts)
        doubts += own_doubts
    if not models:
        raise InputError(
            f"No model is left. {left_out.doubts()[0].finding} The global temperatures are those "
            f"of {', '.join(indices)}."
        )
    announce([*left_out.doubts(), *doubts])
    return models


def _check_options(runs: Any, baseline: Any, index_years: Any) -> None:
    check_integer("index_years", index_years, 1)
    if runs is not None:
        check_integer("runs", runs, 1)
    if np.shape(baseline) != (2,) or not baseline[0] <= baseline[1]:
        raise InputError(f"baseline is a first and a last year, such as {BASELINE}.")


def _without(fields: dict[str, list[Piece]], exclude: Iterable[str]) -> dict[str, list[Piece]]:
    unwanted = set()
    for name in [exclude] if isinstance(exclude, str) else exclude:
        if (known := partner_of(name, fields)) is None:
            raise InputError(
                f"There is no model {name} to exclude. There are: {', '.join(fields)}."
            )
        unwanted.add(known)
    if unwanted == set(fields):
        raise InputError("All the models are excluded.")
    return {name: pieces for name, pieces in fields.items() if name not in unwanted}


class _LeftOut:
    """The models and runs that cannot be used."""

    def __init__(self) -> None:
        #: The reason for each model, and for each reason the number of runs of each model.
        self.models: dict[str, str] = {}
        self.runs: dict[str, dict[str, int]] = {}
        #: The models whose series or global temperature lacks the scenario.
        self.only_history: list[str] = []

    def doubts(self) -> list[Doubt]:
        sentences = [
            f"{name} is left out, since it has {why}." for name, why in self.models.items()
        ]
        for why, counts in self.runs.items():
            each = ", ".join(f"{count} of {name}" for name, count in counts.items())
            if len(counts) > _MOST_NAMED:
                each = f"{sum(counts.values())} of {len(counts)} models"
            sentences.append(f"Runs with {why} are left out: {each}.")
        if names := ", ".join(self.only_history):
            sentences.append(f"These lack the scenario, and end with their history: {names}.")
        if not sentences:
            return []
        return [Doubt("runs_left_out", " ".join(sentences), "To use them, add what they lack.")]


# History and scenario.


def _chosen_scenario(fields: Mapping[str, list[Piece]], asked: str | None) -> str:
    of_models = [{piece.experiment for piece in pieces} for pieces in fields.values()]
    counts = Counter(name for own in of_models for name in own if name)
    if asked is None:
        scenarios = [name for name in counts if SCENARIO.fullmatch(name)]
        # The last two digits are the forcing in 2100.
        return max(scenarios, key=lambda name: (counts[name], name[-2:]), default=HISTORY)
    plain = re.sub(r"[-. ]", "", asked.lower())
    found = [name for name in counts if plain == name.replace("-", "")]
    if not found:
        raise InputError(
            f"No model has the scenario {asked!r}. The files name: {', '.join(counts) or 'none'}.",
            advises=["scenario"],
        )
    return found[0]


def _yearly(
    pieces: list[Piece], scenario: str, by_year: Callable[[xr.DataArray], xr.DataArray]
) -> xr.DataArray | None:
    """All runs of a model along whole years, each with its history joined to its scenario."""
    past = [piece.series for piece in pieces if piece.experiment in (HISTORY, None)]
    future = [piece.series for piece in pieces if piece.experiment == scenario != HISTORY]
    each: list[xr.DataArray] = []
    for history in past:
        own_runs = history.indexes[RUN]
        later = [series for series in future if set(series.indexes[RUN]) & set(own_runs)]
        future = [series for series in future if not any(series is other for other in later)]
        each += map(by_year, _continued(history, later))
    each += map(by_year, future)
    if not each:
        return None
    each = [_on_sites_of(each[0], series) for series in each]
    if len(each) == 1:
        return each[0]
    joined = xr.concat(each, RUN, coords="minimal", compat="override", join="outer")
    if not joined.indexes[RUN].is_unique:
        raise InputError("Several of its files hold the same run. Pass one set of files.")
    return joined


def _continued(history: xr.DataArray, later: list[xr.DataArray]) -> list[xr.DataArray]:
    """Some runs of a history, with the scenarios of those that have one."""
    if not later:
        return [history]
    time = time_dim(history)
    scenario = xr.concat(later, RUN, join="outer") if len(later) > 1 else later[0]
    scenario = _on_sites_of(history, scenario)
    history, scenario = xr.align(history, scenario, join="outer", exclude=set(history.dims) - {RUN})
    stamps = history.indexes[time]
    if stamps.equals(scenario.indexes[time]):  # Each is NaN in the years of the other.
        return [history.copy(data=history.variable.fillna(scenario.variable).data)]
    try:
        before = history.isel({time: np.asarray(stamps < scenario.indexes[time].min())})
    except TypeError:
        raise InputError("Its history and its scenario have different calendars.") from None
    return [xr.concat([before, scenario], time, coords="minimal", compat="override")]


def _on_sites_of(like: xr.DataArray, series: xr.DataArray) -> xr.DataArray:
    """The series with the coordinates and units of another, which may differ in the last digits."""
    for dim in like.dims:
        if dim in (RUN, time_dim(like)):
            continue
        is_same = series.sizes.get(dim) == like.sizes[dim]
        if is_same and like[dim].dtype.kind == "f":
            is_same = np.allclose(series[dim], like[dim], rtol=0, atol=1e-3)
        elif is_same:
            is_same = np.array_equal(series[dim], like[dim])
        if not is_same:
            raise InputError(f"Its files have different grids along '{dim}'. Pass one of them.")
        if dim in like.indexes:
            series = series.assign_coords({dim: like[dim].variable})
    units = like.attrs.get("units")
    if units and series.attrs.get("units") not in (None, units):
        return convert_units(series, units)
    return series


# From a series to its maxima.


def _maxima(
    series: xr.DataArray, regions: Any, units: str | None, blocking: Mapping[str, Any]
) -> xr.DataArray:
    if units and series.attrs.get("units"):
        series = _in_units(series, units)
    if regions is not None:
        series = area_mean(series, regions)
    options = blocking_for(series, blocking)
    maxima = block_maxima(series, **options)
    time = time_dim(maxima)
    years = Blocks.of(maxima).start // 12
    maxima = maxima.drop_vars([name for name, c in maxima.coords.items() if time in c.dims])
    return maxima.rename({time: "time"}).assign_coords(time=years)


def blocking_for(series: xr.DataArray, blocking: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `block_maxima`, without a window for values that have been through one."""
    is_yearly = Record.of(series).spacing.length >= 12
    if is_raw(series) or (blocking["window"] == WHOLE_BLOCK and not is_yearly):
        return dict(blocking)
    return {**blocking, "window": None, "reduce": "auto"}


def _kind_doubts(name: str, series: xr.DataArray, blocking: Mapping[str, Any]) -> list[Doubt]:
    """A doubt if monthly or yearly values do not look like the extremes that are wanted."""
    if is_raw(series) or blocking["window"] == WHOLE_BLOCK:
        return []
    wanted, other = ("minimum", "maximum") if blocking["minima"] else ("maximum", "minimum")
    method = next(reversed(time_methods(series)), None)
    is_yearly = Record.of(series).spacing.length >= 12
    # Yearly extremes often keep the label of the daily means from which they were taken.
    if method == wanted or (is_yearly and method != other):
        return []
    kind = f"its {method}" if method else "one value, which may be a mean"
    finding = (
        f"For each {'year' if is_yearly else 'month or season'}, the files of {name} hold {kind}. "
        f"Those values were taken for the {wanted} of its days."
    )
    return [Doubt("not_extremes", finding, "Unless they are that, use the daily files.")]


def _lacks_scenario(pieces: list[Piece], scenario: str) -> bool:
    labels = {piece.experiment for piece in pieces}
    return scenario != HISTORY and not labels & {scenario, None}


def _in_units(series: xr.DataArray, units: str) -> xr.DataArray:
    """Yearly maxima of a rate stay a rate, since they do not say how long their steps were."""
    if is_raw(series):
        return convert_units(series, units)
    try:
        converted = convert_units(series, units)
    except InputError:
        return series
    kinds = {Quantity.of(each).kind for each in (series, converted)} - {None}
    return converted if len(kinds) < 2 else series


def _with_warming(
    name: str, maxima: xr.DataArray, warming: xr.DataArray, most: int | None, left_out: _LeftOut
) -> xr.Dataset | None:
    """The runs that have both maxima and a warming, in the years in which they have both."""
    if warming.sizes[RUN] == 1 and ONLY_RUN in (warming[RUN].item(), *maxima[RUN].values):
        warming = warming.squeeze(RUN, drop=True).expand_dims({RUN: maxima[RUN].values})
    warming = warming.reindex({dim: maxima.indexes[dim] for dim in ("time", RUN)})
    has_values = _has_values(maxima)
    has_warming = warming.notnull().any("time")
    for why, lacking in {
        "no values": ~has_values,
        "no global temperature": has_values & ~has_warming,
    }.items():
        if lacking.any():
            left_out.runs.setdefault(why, {})[name] = int(lacking.sum())
    usable = maxima[RUN].values[has_values & has_warming]
    if not len(usable):
        left_out.models[name] = "no run with both values and a global temperature"
        return None

    n_years = warming.count("time")
    if maxima.chunks is None:
        n_years = (maxima.notnull().any(set(maxima.dims) - {"time", RUN}) & warming.notnull()).sum(
            "time"
        )
    chosen = sorted(usable, key=lambda run: (-n_years.sel({RUN: run}).item(), _numbers_in(run)))
    model = xr.Dataset({MAXIMA: maxima, GMST: warming}).sel({RUN: chosen[:most]})
    model[MAXIMA] = model[MAXIMA].where(model[GMST].notnull()).assign_attrs(maxima.attrs)
    years = model["time"][model[GMST].notnull().any(RUN)].values
    return model.reindex(time=np.arange(years.min(), years.max() + 1)).transpose("time", RUN, ...)


def _has_values(maxima: xr.DataArray) -> xr.DataArray:
    """Whether each run has any value. Only runs that look empty are read in full."""
    others = [dim for dim in maxima.dims if dim != RUN]
    probed = np.linspace(0, maxima.sizes["time"] - 1, _PROBED_YEARS + 2).astype(int)[1:-1]
    found = maxima.isel(time=probed).notnull().any(others).compute()
    if not found.all():
        found[~found.values] = maxima.isel({RUN: ~found.values}).notnull().any(others).values
    return found.reset_coords(drop=True)


def _numbers_in(run: str) -> list[int]:
    """A key by which r2i1p1f1 stands before r10i1p1f1."""
    return [int(number) for number in re.findall(r"\d+", run)]


def broken_runs(name: str, model: xr.Dataset) -> tuple[list[str], list[Doubt]]:
    """The runs whose maxima jump in a way that their warming does not explain, and their doubt.

    The check of a fit for steps does not serve here. With many runs it also finds the small and
    real ones that aerosols leave.
    """
    maxima = model[MAXIMA]
    sites = [dim for dim in maxima.dims if dim not in ("time", RUN)]
    change = maxima.diff("time")
    noise = ((change**2).sum("time") / (2 * change.count("time")).clip(1)) ** 0.5
    mean, noise = compute(None, maxima.mean(sites), noise.where(noise > 0).mean(sites))
    warming = (model[GMST] - model[GMST].where(mean.notnull()).mean("time")).where(mean.notnull())
    spread = (warming**2).sum("time")
    residual = mean - warming * (warming * mean).sum("time") / spread.where(spread > 0, 1)
    if residual.sizes["time"] < 2 * _YEARS_BESIDE:
        return [], []
    until = residual.rolling(time=_YEARS_BESIDE, min_periods=_YEARS_BESIDE - 2).mean()
    jump = (until.shift(time=1 - _YEARS_BESIDE) - until.shift(time=1)).fillna(0)
    runs = model[RUN].values[(abs(jump).max("time") > _LARGEST_JUMP * noise).values].tolist()
    if not runs:
        return [], []
    own = jump.sel({RUN: runs[0]})
    year = int(abs(own).idxmax())
    size = own.sel(time=year).item()
    which = "its only run" if runs[0] == ONLY_RUN else f"its run {runs[0]}"
    others = f" So do those of {', '.join(runs[1:])}." if runs[1:] else ""
    finding = (
        f"In {name}, the maxima of {which} jump {'up' if size > 0 else 'down'} by {abs(size):.2g} "
        f"in {year}, as when files of different sources are joined.{others}"
    )
    advice = "Mend its files, drop the run, or leave the model out with exclude=."
    return runs, [Doubt("broken_model", finding, advice, advises=["exclude"])]
