"""A model's global warming: its yearly series, and the windows of years at a warming level."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from dxtreme.climate.area_means import area_mean
from dxtreme.climate.regridding import RUN, has_places, places_of
from dxtreme.data.axes import check_data, has_dates, time_dim
from dxtreme.data.covariates import checked_covariate, matching_of
from dxtreme.data.entry import as_maxima, with_doubts
from dxtreme.data.maxima import whole_in_time
from dxtreme.data.quantity import convert_units
from dxtreme.data.time.blocks import EXTREME, Blocks, marked_extreme
from dxtreme.data.time.record import Record
from dxtreme.doubts import Doubt
from dxtreme.errors import InputError, check_integer
from dxtreme.margins.own_covariates import on_labels_of

GMST = "gmst"
#: The years whose mean counts as no warming.
BASELINE = (1850, 1900)
# A run gives the baseline if it has this share of those years.
_OF_BASELINE = 0.6
# No eruption or El Nino moves the global temperature of a model by so many degrees in a year.
_LARGEST_STEP = 1.0
# A field is global if its latitudes span so many degrees.
_GLOBAL_SPAN = 150
# A run whose first window is already so far past a level began after it had reached it.
_OVERSHOOT = 0.1


def yearly_means(name: str, series: xr.DataArray) -> xr.DataArray:
    """A model's global temperature along whole years, from means or fields at any step."""
    if has_places(series) and (places := places_of(series)).sizes:
        is_global = np.ptp(places.north.values) >= _GLOBAL_SPAN
        if len(places.points) > 1 and places.in_degrees and not is_global:
            raise InputError(
                f"The global temperature of {name} covers only a region. Pass the whole globe, or "
                "its mean."
            )
        series = area_mean(series)
    if series.attrs.get("units") in ("degF", "°F", "Fahrenheit"):
        series = convert_units(series, "degC")
    time = time_dim(series)
    values = series.reset_coords(drop=True).compute().astype(float)
    if not has_dates(series[time]) or Record.of(series).spacing.length >= 12:
        years = Blocks.of(series).year
        return values.rename({time: "time"}).assign_coords(time=years)
    values = values.assign_coords(year=values[time].dt.year, month=values[time].dt.month)
    monthly = values.groupby(["year", "month"]).mean().reindex(month=range(1, 13))
    return monthly.mean("month", skipna=False).rename(year="time")


def warming_of(
    name: str, yearly: xr.DataArray, baseline: Sequence[int], years: int
) -> tuple[xr.DataArray, list[Doubt]]:
    """The running mean of the temperature along (time, run), less the model's baseline."""
    first, last = baseline
    yearly = yearly.reindex(time=range(int(yearly["time"].min()), int(yearly["time"].max()) + 1))
    early = yearly.sel(time=slice(first, last))
    is_whole = early.count("time") >= _OF_BASELINE * (last - first + 1)
    if not is_whole.any():
        known = yearly["time"][yearly.notnull().any(RUN)]
        raise InputError(
            f"The global temperature of {name} runs from {int(known.min())} to {int(known.max())}, "
            f"and lacks the baseline of {first} to {last}. Add its history, or choose another "
            "baseline.",
            advises=["baseline"],
        )
    zero = early.mean("time").where(is_whole).mean()
    smooth = yearly.rolling(time=years, center=True, min_periods=1).mean().where(yearly.notnull())
    attrs = {"long_name": f"global warming since {first}-{last}", "units": "K"}
    warming = (smooth - zero).rename(GMST).drop_attrs(deep=False).assign_attrs(attrs)
    return warming, _jump_doubts(name, yearly)


def _jump_doubts(name: str, yearly: xr.DataArray) -> list[Doubt]:
    steps = abs(yearly.diff("time")).max(RUN)
    if not (steps > _LARGEST_STEP).any():
        return []
    finding = (
        f"The global temperature of {name} jumps by {float(steps.max()):.2g} degrees in "
        f"{int(steps.idxmax())}, as when files of different sources or units are joined."
    )
    return [Doubt("broken_model", finding, "Mend its files, or leave the model out.")]


def warming_windows(
    maxima: xr.DataArray, warming: xr.DataArray, levels: Sequence[float], *, years: int = 20
) -> xr.DataArray:
    """Cut from each run the years around the one in which it reaches each warming level.

    A level is reached in the first year in which the run's centred mean over `years` passes it. A
    fit to the windows assumes nothing about how extremes change between the levels, but uses few
    of the years, so pool the runs of a model with ``members="run"``. `GevFit.change` then compares
    two windows. A window warms a little too, which may raise the doubt ``trend``. The result is
    lazy if the maxima are.

    Parameters
    ----------
    maxima : xarray.DataArray
        Yearly maxima, with any dimensions of models, runs and sites.
    warming : xarray.DataArray
        The global warming of each run, such as the ``gmst`` of `open_models`. It needs a name.
    levels : list of float
        The warming levels, such as ``[1, 1.5, 2, 3]``.
    years : int
        The length of a window.

    Returns
    -------
    xarray.DataArray
        The maxima along a new dimension that has the name of `warming`, with ``time`` counting the
        years of a window from 1. The coordinate ``central_year`` says where each window lies. A
        run that never reaches a level is NaN there, and raises the doubt ``level_not_reached``.

    Examples
    --------
    >>> gmst = (0.03 * (maxima.time - 1961)).rename("gmst")
    >>> windows = dx.warming_windows(maxima, gmst, [0.5, 1.2])
    >>> windows.central_year.values.tolist(), windows.sizes["time"]
    ([1979.0, 2002.0], 20)
    """
    maxima = as_maxima(maxima)
    check_data(warming, "warming")
    check_integer("years", years, 2)
    name = warming.name
    if not isinstance(name, str) or name in maxima.dims:
        raise InputError("warming needs a name that is no dimension of the maxima. Call rename.")
    wanted = xr.DataArray(np.atleast_1d(np.asarray(levels, float)), dims=name)
    wanted = wanted.assign_coords({name: wanted})
    time = time_dim(maxima)
    blocks = Blocks.of(maxima)
    if (np.diff(blocks.start) != 12).any():
        raise InputError("Windows need one maximum for each year, in order. Fill gaps with NaN.")

    first = _first_years(_by_block(maxima, warming, blocks), wanted, years)
    windows = xr.apply_ufunc(
        _cut,
        whole_in_time(maxima, time).drop_vars(_along(maxima, time)),
        first,
        kwargs={"years": years},
        input_core_dims=[[time], []],
        output_core_dims=[["_window"]],
        dask="parallelized",
        output_dtypes=[np.result_type(maxima.dtype, np.float32)],
        dask_gufunc_kwargs={"output_sizes": {"_window": years}},
        keep_attrs=True,
    )
    windows = windows.rename(_window="time").transpose(name, "time", ...)
    windows = windows.assign_coords(
        time=np.arange(1, years + 1), central_year=first + blocks.year[0] + years // 2
    )
    if extreme := marked_extreme(maxima):
        windows.attrs = windows.attrs | {EXTREME: extreme}
    has_values = warming.notnull().any(time_dim(warming))
    return with_doubts(windows, _unreached_doubts(first.isnull() & has_values, has_values, name))


def _along(data: xr.DataArray, dim: str) -> list[str]:
    return [str(name) for name, labels in data.coords.items() if dim in labels.dims]


def _by_block(maxima: xr.DataArray, warming: xr.DataArray, blocks: Blocks) -> xr.DataArray:
    """The warming in each block of the maxima, along "block"."""
    name = str(warming.name)
    aligned = on_labels_of(maxima, warming.compute(), [name])
    assert isinstance(aligned, xr.DataArray)
    series = checked_covariate(name, aligned)
    time = time_dim(series)
    one = series.isel({dim: 0 for dim in series.dims if dim != time})
    series = series.transpose(..., time)
    means = matching_of(name, one, blocks).means(series.values)
    coords = {dim: maxima[dim].variable for dim in series.dims[:-1] if dim in maxima.indexes}
    return xr.DataArray(means, coords, (*series.dims[:-1], "block"))


def _first_years(warming: xr.DataArray, levels: xr.DataArray, years: int) -> xr.DataArray:
    """The position of the first block of each window, or NaN if there is none."""
    # Each mean stands at the end of its window.
    mean = warming.rolling(block=years).mean()
    is_past = mean > levels
    end = is_past.argmax("block")
    assert isinstance(end, xr.DataArray)
    overshoot = mean.isel(block=end) - levels
    is_first_mean = mean.shift(block=1).isel(block=end).isnull()
    is_reached = is_past.any("block") & ~(is_first_mean & (overshoot > _OVERSHOOT))
    return (end - years + 1).where(is_reached)


def _cut(values: np.ndarray, first: np.ndarray, years: int) -> np.ndarray:
    first = np.asarray(first)[..., None]
    positions = np.nan_to_num(first).astype(int) + np.arange(years)
    shape = np.broadcast_shapes(values.shape[:-1], positions.shape[:-1])
    values = np.broadcast_to(values, (*shape, values.shape[-1]))
    positions = np.broadcast_to(positions, (*shape, years))
    return np.where(np.isnan(first), np.nan, np.take_along_axis(values, positions, axis=-1))


def _unreached_doubts(lacking: xr.DataArray, has_values: xr.DataArray, name: str) -> list[Doubt]:
    counts = lacking.sum([dim for dim in lacking.dims if dim != name])
    if not counts.any():
        return []
    total = int(has_values.sum())
    each = [f"{int(n)} of {total} at {float(n[name]):g}" for n in counts if n]
    finding = (
        f"Some runs have no whole window at a warming level, and are NaN there: {', '.join(each)}. "
        "They reach it too late or before they begin, so those that are left are no fair sample."
    )
    return [Doubt("level_not_reached", finding, "Use longer runs, or the regression.")]
