"""What a time axis means. Maxima, rates, spells and covariates all ask this one value.

CF time bounds are kept as two coordinates along time, which stay with a variable that is selected.
"""

import contextlib
import functools
import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import find_time, has_dates, time_dim
from dxtreme.data.time.months import in_days, month_number, month_starts, usual_months
from dxtreme.data.time.spacing import Spacing, spacing_of
from dxtreme.doubts import Doubt
from dxtreme.errors import InputError

# A step is established by so many equal gaps in a row, and must then hold for so many days.
_MIN_RUN = 12
_MIN_DAYS = 30.0
# Gaps within this share of each other are equal, as those between months are.
_JITTER = 0.12
# A few odd gaps come from a change in the hour of reading. More mean that there is no step.
_MAX_UNEVEN = 0.02

#: What to do with a record that lists only some of its values.
SELECTED_ADVICE = (
    "If it lists only wet days, storm peaks or other selected values, give fit_gpd or "
    "fit_point_process the length of the record as years=, or take block maxima with "
    "min_coverage=0."
)


@dataclass(frozen=True)
class Record:
    """The interval that each value covers, the step and its changes, and the months observed.

    It depends on the time coordinate alone, so making one reads no values. All but `spacing` needs
    the stamps in order. What each site observes is in `dxtreme.data.time.coverage`.
    """

    stamps: xr.DataArray
    spacing: Spacing

    @classmethod
    def of(cls, data: xr.DataArray) -> Self:
        """The record of an array with a time dimension."""
        stamps = data[time_dim(data)]
        return cls(stamps, spacing_of(stamps))

    @functools.cached_property
    def gaps(self) -> np.ndarray:
        """The days from each stamp to the next."""
        if len(self.stamps) < 2:
            raise InputError(
                f"'{self.stamps.name}' has a single time step, and this needs a series."
            )
        return in_days(np.diff(self.stamps.values))

    @functools.cached_property
    def usual_step(self) -> float:
        """The median gap in days, or a shorter one if it is common, as between wet days."""
        ordered = np.sort(self.gaps)
        short = ordered[len(ordered) // 10]
        median = ordered[(len(ordered) - 1) // 2]
        common = (ordered == short).mean() > 0.15 and _is_multiple(median, short)
        return float(short if common and median > 1.5 * short else median)

    @functools.cached_property
    def regimes(self) -> list[tuple[int, int, float]]:
        """The first and last gap of each period with a step of its own, and that step in days."""
        gaps = self.gaps
        edges = np.flatnonzero(np.abs(np.diff(np.log(gaps))) > _JITTER) + 1
        firsts = np.r_[0, edges]
        ends = np.r_[edges, len(gaps)]
        long = ends - firsts >= _MIN_RUN
        runs = [
            (a, b - 1, np.median(gaps[a:b])) for a, b in zip(firsts[long], ends[long], strict=True)
        ]
        lasting = [run for run in _joined(runs) if gaps[run[0] : run[1] + 1].sum() >= _MIN_DAYS]
        found = _joined(lasting)
        if len(found) > 1:
            return found
        return [(0, len(gaps) - 1, self.usual_step)]

    @functools.cached_property
    def step(self) -> np.ndarray:
        """The step in days that is in force during each gap."""
        firsts, lasts, steps = map(np.array, zip(*self.regimes, strict=True))
        position = np.arange(len(self.gaps))
        before = steps[np.maximum(np.searchsorted(firsts, position, "right") - 1, 0)]
        after = steps[np.minimum(np.searchsorted(lasts, position), len(steps) - 1)]
        coarse = np.maximum(before, after)
        return np.where(_is_multiple(self.gaps, coarse), coarse, np.minimum(before, after))

    @property
    def is_list(self) -> bool:
        """Whether the stamps are those of scattered events, days or weeks apart."""
        if self.spacing.length:
            return False
        return self.usual_step > 2 and (~_is_multiple(self.gaps, self.step)).mean() > 0.6

    @property
    def months(self) -> list[int]:
        """The calendar months that the axis has in most years."""
        years = np.bincount(np.unique(self.spacing.start) % 12, minlength=12)
        if self.spacing.length > 1:
            years = np.sum([np.roll(years, k) for k in range(min(self.spacing.length, 12))], 0)
        return (np.flatnonzero(usual_months(years)) + 1).tolist()

    def step_numbers(self, *, one_step: bool = False) -> np.ndarray:
        """Where each stamp stands on an axis without gaps, so that gaps are skipped numbers.

        With `one_step` that axis must be even throughout. Otherwise it follows changes of step.
        """
        if self.spacing.length:
            months = self.spacing.start - self.spacing.start[0]
            return months // max(1, np.gcd.reduce(months))
        step = min(step for *_, step in self.regimes) if one_step else self.step
        uneven = ~_is_multiple(self.gaps, step)
        if uneven.mean() > _MAX_UNEVEN or (one_step and (self.gaps < 0.5 * step).any()):
            first, second = self.stamps.values[uneven.argmax() :][:2]
            raise InputError(
                f"The time step is uneven from {first} to {second}. {SELECTED_ADVICE} "
                "If it is a whole series, bring it to one step, for example with resample.",
                advises=["fit_gpd", "years", "min_coverage", "resample"],
            )
        return np.r_[0, np.cumsum(np.maximum(np.rint(self.gaps / step), 1))].astype(np.int64)

    def steps_by_month(self, starts: np.ndarray, length: int) -> np.ndarray:
        """The steps of a complete record, along (block, calendar month); a year at most."""
        months = starts[:, None] + np.arange(length + 1)
        if self.spacing.length:
            steps = np.full((len(starts), length), 1 / min(self.spacing.length, length))
        else:
            edges = month_starts(months.ravel(), self.stamps) - self.stamps.values[0]
            steps = np.diff(self._steps_until(in_days(edges)).reshape(months.shape))
        table = np.zeros((len(starts), 12))
        np.put_along_axis(table, months[:, :-1] % 12, steps, axis=1)
        return table

    def _steps_until(self, days: np.ndarray) -> np.ndarray:
        """How many steps fit between the first stamp and each of some later or earlier times."""
        if len(self.regimes) == 1:
            return days / self.usual_step
        knots = np.r_[0, np.cumsum(self.gaps)]
        counts = np.r_[0, np.cumsum(self.gaps / self.step)]
        beyond = (
            np.minimum(days, 0) / self.step[0] + np.maximum(days - knots[-1], 0) / self.step[-1]
        )
        return np.interp(days, knots, counts) + beyond

    @property
    def doubts(self) -> list[Doubt]:
        """A doubt if the time step changes within the record."""
        if self.spacing.length or len(self.regimes) == 1:
            return []
        (*_, old), (first, _, new), *later = self.regimes
        finding = (
            f"The time step changes from {duration_text(old)} to {duration_text(new)} on "
            f"{str(self.stamps.values[first])[:10]}"
            f"{f', and {len(later)} more times after that' if later else ''}. Every period counts "
            "by its length in time. Readings that are further apart miss more peaks and hold "
            "fewer exceedances, and totals over longer steps are larger. That can mimic a trend."
        )
        advice = "For a uniform record, bring the series to its longest step, or fit one period."
        return [Doubt("step_changes", finding, advice)]


def duration_text(days: float) -> str:
    """A step in the largest unit of which it holds at least one."""
    units = {"day": days, "hour": 24 * days, "minute": 1440 * days, "second": 86400 * days}
    unit = next((unit for unit, count in units.items() if count > 0.999), "second")
    count = f"{units[unit]:.3g}"
    return f"1 {unit}" if count == "1" else f"{count} {unit}s"


def _is_multiple(gaps: np.ndarray, step: np.ndarray | float) -> np.ndarray:
    counts = gaps / step
    return (np.abs(counts - np.rint(counts)) <= _JITTER) & (counts > 0.5)


def _joined(runs: list[tuple[int, int, float]]) -> list[tuple[int, int, float]]:
    """Merge neighbouring runs of gaps that have the same step."""
    joined: list[tuple[int, int, float]] = []
    for first, last, step in runs:
        if joined and abs(np.log(step / joined[-1][2])) <= _JITTER:
            first, _, step = joined.pop()
        joined.append((first, last, step))
    return joined


START = "step_start"
END = "step_end"
# Bounds of months or years are mended if at least this share of them follow one pattern.
_MIN_SOUND = 0.75


def with_step_limits(
    dataset: xr.Dataset, files: list[xr.Dataset]
) -> tuple[xr.Dataset, list[Doubt]]:
    """Add `step_start` and `step_end` to the joined files, if their bounds cover every step."""
    time = find_time(dataset)
    declared = [_bounds(file, time) for file in files if time and time in file.dims]
    tables = [table for table in declared if table is not None]
    if time is None or not tables:
        return dataset, []
    steps = pd.concat(tables).drop_duplicates()
    if (steps[START] == steps[END]).all():  # The values are instants.
        return dataset, []
    if steps.isna().any(axis=None):
        fault = "have gaps"
    elif not ((steps[START] <= steps["stamp"]) & (steps["stamp"] <= steps[END])).all():
        fault = "do not contain their own time stamps"
    elif len(tables) < len(declared) or not steps["stamp"].is_unique:
        if not (steps["stamp"] == steps[END]).any():
            return dataset, []  # The stamps alone put each step in the right block.
        fault = "are not the same in all files"
    else:
        rows = steps.set_index("stamp").loc[dataset[time].values]
        return dataset.assign_coords({k: (time, rows[k].to_numpy()) for k in (START, END)}), []
    doubt = Doubt(
        "time_bounds_unusable",
        f"The bounds of '{time}' {fault}, so each step counts at its time stamp.",
        "If the stamps mark the ends of their steps, move them inside with assign_coords. "
        "Files whose variables have different bounds can be opened one at a time.",
        advises=["assign_coords"],
    )
    return dataset, [doubt]


def _bounds(file: xr.Dataset, time: str) -> pd.DataFrame | None:
    """The stamp, start and end of each step of a file that has bounds."""
    stamps = file[time]
    if not has_dates(stamps) or stamps.isnull().any():
        return None
    declared = stamps.attrs.get("bounds") or stamps.encoding.get("bounds")
    if isinstance(declared, str) and declared in file.variables:
        return _table(stamps, file[declared].variable)
    for name in _likely_names(stamps):
        table = _table(stamps, file[name].variable) if name in file.variables else None
        # Nothing vouches for these: they may be left from another axis, or span a climatology.
        if table is not None and _fit_their_stamps(table):
            return table
    return None


def _likely_names(stamps: xr.DataArray) -> list[str]:
    """The names of bounds that the attribute `bounds` does not name."""
    climatology = stamps.attrs.get("climatology") or stamps.encoding.get("climatology")
    names = [climatology] if isinstance(climatology, str) else []
    for axis in (stamps.name, "time", "climatology"):
        names += [f"{axis}_bnds", f"{axis}_bounds"]
    return list(dict.fromkeys(names))


def _fit_their_stamps(table: pd.DataFrame) -> bool:
    """Whether each step holds its own stamp, and ends before the next stamp is past."""
    if table.isna().any(axis=None):
        return False
    stamp, start, end = table.sort_values("stamp").to_numpy().T
    holds_own = ((start <= stamp) & (stamp <= end)).all()
    return bool(holds_own and (end[:-1] <= stamp[1:]).all())


def _table(stamps: xr.DataArray, bounds: xr.Variable) -> pd.DataFrame | None:
    """The stamps beside their bounds, or None if the variable holds no bounds of theirs."""
    if bounds.size != 2 * stamps.size:
        return None
    bounds = _decoded(bounds.transpose(stamps.name, ..., missing_dims="ignore"), stamps)
    if not has_dates(xr.DataArray(bounds)):
        return None
    edges = bounds.values.reshape(-1, 2)
    if (mended := _mended(stamps, edges)) is not None:
        edges = mended
    if edges.dtype.kind != stamps.dtype.kind:
        return None
    if not pd.isna(edges).any():
        edges = np.sort(edges)
    return pd.DataFrame({"stamp": stamps.values, START: edges[:, 0], END: edges[:, 1]})


def _decoded(bounds: xr.Variable, stamps: xr.DataArray) -> xr.Variable:
    """Bounds in memory. Bare numbers have the units of their axis."""
    # xarray warns where it falls back to cftime dates, which serve as well.
    with contextlib.suppress(ValueError, OverflowError), warnings.catch_warnings(action="ignore"):
        if bounds.dtype.kind in "fiu" and "units" in stamps.encoding:
            attrs = {k: v for k, v in stamps.encoding.items() if k in ("units", "calendar")}
            coded = xr.Dataset({"edges": (bounds.dims, bounds.values, attrs)})
            bounds = xr.decode_cf(coded)["edges"].variable
        return bounds.compute()
    return xr.Variable((), np.nan)


def _mended(stamps: xr.DataArray, edges: np.ndarray) -> np.ndarray | None:
    """Bounds of whole months, made anew if a few are broken and the rest follow one pattern.

    A file that was extended often has fill values in its last bounds. Those can also make xarray
    decode all the bounds to another type of date than the stamps.
    """
    month = month_number(stamps)
    if len(np.unique(month)) < len(month):
        return None
    known = ~pd.isna(edges).any(axis=1)
    if not known.any():
        return None
    dates = xr.DataArray(edges[known])
    day = dates.dt.day.values
    on_edge = ((day <= 2) | (day >= dates.dt.days_in_month.values)).all(axis=1)
    # The nearest first of a month, counted from the month of the stamp.
    offsets = month_number(dates) + (day > 15) - month[known, None]
    around = (offsets[:, 0] <= 0) & (offsets[:, 1] >= 0) & (offsets[:, 0] < offsets[:, 1])
    sound = offsets[on_edge & around]
    if known.all() and around.all() and edges.dtype.kind == stamps.dtype.kind:
        return None  # None is broken.
    if len(sound) < _MIN_SOUND * len(month) or len(np.unique(sound, axis=0)) > 1:
        return None
    first, last = sound[0]
    if len(month) > 1 and np.gcd.reduce(np.diff(np.sort(month))) < last - first:
        return None  # Not all stamps have the same place in their steps.
    return np.column_stack([month_starts(month + offset, stamps) for offset in (first, last)])
