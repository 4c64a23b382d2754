"""[maxima]: the block maxima, which also tie the output to its data."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Literal

import dask.array as da
import numpy as np
import xarray as xr

from dxtreme.data.axes import STEP_END, STEP_START, time_dim
from dxtreme.data.entry import with_doubts
from dxtreme.data.maxima import block_maxima, maxima_by_period
from dxtreme.data.quantity import QUANTITY
from dxtreme.data.time.blocks import Blocks, as_stored, month_label, within_record
from dxtreme.data.time.months import month_number
from dxtreme.data.time.running import WHOLE_BLOCK, doubts_about_summing, reduction_of
from dxtreme.data.time.spacing import MID_YEAR, WHOLE_YEAR
from dxtreme.doubts import Doubt
from dxtreme.inference.resampling.schemes import Years
from dxtreme.io.paths import public
from dxtreme.io.periods import count_periods, period_edges
from dxtreme.io.store import Store
from dxtreme.parallel.scheduler import persist, thread_count
from dxtreme.study.analyses.margins import THRESHOLD_SCAN
from dxtreme.study.analysis import Analysis, Outcome, Run
from dxtreme.study.cost import CHUNK_BYTES
from dxtreme.study.inputs import Inputs
from dxtreme.study.provenance import (
    SOURCE,
    axes_digest,
    changed_parts,
    is_unchanged,
    values_checksum,
    was_fitted_to,
)
from dxtreme.study.settings import Section
from dxtreme.study.subject import keep_subject
from dxtreme.study.text import counted

MAXIMA = "maxima"
_SERIES = "series_digest"
# The attribute that holds the stored span of months and the one that is read today, if they differ.
_REREAD = "months_as_read_now"

#: The group that holds the finished periods, until the maxima are whole.
PERIODS = "maxima_by_period"


class Maxima(Section, arguments_of=[block_maxima]):
    """The arguments of `block_maxima`."""

    decides_fits = True

    block: Literal["year", "season", "month"]
    start_month: int | None
    months: list[int] | None
    min_coverage: float
    minima: bool
    window: int | str | None
    reduce: Literal["auto", "sum", "mean"]

    def identity(self) -> dict[str, Any]:
        """The keys without reduce = "sum", which was once the default and so was not stored.

        `_check_same_meaning` tells sums from means by the attributes of the stored maxima.
        """
        keys = super().identity()
        if self.reduce == "sum":
            del keys["reduce"]
        return keys


def _options(inputs: Inputs) -> dict[str, Any]:
    options = dict(inputs.study.maxima)
    if inputs.study.margins.years:  # A list of peaks covers no block, and is complete all the same.
        options["min_coverage"] = 0
    return options


def _prepare(inputs: Inputs) -> xr.DataArray:
    settings = inputs.study.maxima
    if settings.window is not None:  # block_maxima cannot look at a lazy series, but a study can.
        inputs.series = with_doubts(
            inputs.series, doubts_about_summing(inputs.series, settings.reduce)
        )
    maxima = block_maxima(inputs.series, **_options(inputs))
    inputs.fitted_blocks.append(Blocks.of(maxima))
    if inputs.study.bootstrap.n and len(inputs.blocks) > 1:  # One block has a plainer error.
        Years.of(inputs.blocks, inputs.study.bootstrap.block)
    return maxima


def _stored_maxima(run: Run) -> xr.DataArray:
    """The stored maxima. Later stages read them, so a lost worker never goes back to the series.

    An output of other data is refused.
    """
    store = run.store
    name = str(run.inputs.maxima.name)
    if not store.has(MAXIMA):
        _store_maxima(run)
        keep_subject(run, _statistic(run.inputs))
        return store.read(MAXIMA, lazy=True)[name]

    if store.children(PERIODS):  # A run ended just before it removed them.
        store.remove(PERIODS)
    stored = store.read(MAXIMA, lazy=True)[name]
    _check_same_meaning(stored, run.inputs.maxima, store)
    _check_same_source(run, stored)
    _keep_stored_blocks(run, Blocks.of(stored))
    keep_subject(run, _statistic(run.inputs))
    return stored


def _store_maxima(run: Run) -> None:
    """Take the maxima, and store them with the digests of their source."""
    store = run.store
    maxima, series_digest = _read_resumably(run)
    if store.groups():
        _check_remade(run, maxima)
    files = {SOURCE: run.files or ""}
    attrs = {"source": public(run.study.data.path), **files, **series_digest}
    store.annotate("", files)
    store.write({MAXIMA: _in_few_chunks(maxima).to_dataset().assign_attrs(attrs)})
    store.remove(PERIODS)


def _check_same_source(run: Run, stored: xr.DataArray) -> None:
    """Refuse stored maxima of other data. New files with the same values are recorded instead."""
    store = run.store
    stored_files = store.attrs(MAXIMA)[SOURCE]
    series_digest = {}
    if not is_unchanged(run.inputs, stored_files, run.files):
        series_digest = _compare_values(run, stored)

    files = run.files or ""
    if stored_files != files:
        store.annotate(MAXIMA, {SOURCE: files, **series_digest})
    if store.attrs("").get(SOURCE) != files:
        store.annotate("", {SOURCE: files})


def _compare_values(run: Run, stored: xr.DataArray) -> dict[str, Any]:
    """Read the series, and refuse it if it has changed. Returns the attributes of `_read`."""
    inputs = run.inputs
    store = run.store
    fresh, series_digest = _read(inputs, "Comparing values")
    changed = changed_parts(stored, as_stored(fresh, Blocks.of(stored)))
    if not changed and series_digest and not _is_same_series(inputs, series_digest[_SERIES], store):
        changed = ["values or time stamps"]
    if changed:
        raise store.mismatch([f"the {part} of '{inputs.maxima.name}' differ" for part in changed])
    # Only the maxima were compared, and the scan also rests on the other values.
    if not series_digest and store.has(THRESHOLD_SCAN):
        store.remove(THRESHOLD_SCAN)
    return series_digest


def _keep_stored_blocks(run: Run, stored: Blocks) -> None:
    """Go on with the output's own blocks, if the release that began it read other months."""
    before = _span(stored)
    now = _span(run.inputs.blocks)
    if before != now:
        run.store.annotate(MAXIMA, {_REREAD: [before, now]})
        run.inputs.fitted_blocks[0] = stored


def _doubts(store: Store) -> Iterator[Doubt]:
    if spans := store.attrs(MAXIMA).get(_REREAD):
        finding = (
            f"This output was begun by a release that took the maxima to run from {spans[0]}, and "
            f"it keeps those months. Their stamps or bounds mean {spans[1]}."
        )
        yield Doubt("blocks_assumed", finding, "To correct that, run it again with --overwrite.")


def _span(blocks: Blocks) -> str:
    """The first and the last month of the blocks."""
    return f"{month_label(blocks.start[0])} to {month_label(blocks.start[-1] + blocks.length - 1)}"


def _check_remade(run: Run, maxima: xr.DataArray) -> None:
    """Refuse to replace lost maxima, unless the other groups were made from the same data."""
    inputs = run.inputs
    store = run.store
    if store.groups() == [MAXIMA] or is_unchanged(inputs, store.attrs("").get(SOURCE), run.files):
        return
    name = inputs.maxima.name
    # Only the margins have checksums to compare, and those do not cover what the test has seen.
    if not store.has("margins") or store.has("maxstability"):
        raise store.mismatch([f"the files of '{name}' may have changed, and its maxima are lost"])
    fitted = inputs.series if inputs.study.margins.uses_thresholds else maxima
    if not was_fitted_to(store, "margins", fitted):
        raise store.mismatch([f"the values of '{name}' differ"])
    store.remove(THRESHOLD_SCAN)


def _check_same_meaning(stored: xr.DataArray, wanted: xr.DataArray, store: Store) -> None:
    """Refuse maxima that were made from the same files in another way, such as sums for means."""
    if "window" not in wanted.attrs and QUANTITY not in wanted.attrs:
        return
    for key in ("units", "cell_methods"):
        before = stored.attrs.get(key)
        now = wanted.attrs.get(key)
        if before != now:
            raise store.mismatch([f"the maxima have the {key} {before!r}, and not {now!r}"])


def _in_few_chunks(maxima: xr.DataArray) -> xr.DataArray:
    """Rechunk the maxima into about two chunks for each thread, within limits of size.

    Later steps have some hundred tasks for each chunk.
    """
    chunk_bytes = int(np.clip(maxima.nbytes / (2 * thread_count()), *CHUNK_BYTES))
    time = time_dim(maxima)
    sizes = {time: maxima.sizes[time]}
    # A chunk has all times. The room that is left goes to the other dimensions, the last first.
    room = math.ceil(max(1, chunk_bytes // maxima.dtype.itemsize) / sizes[time])
    for dim in reversed(maxima.dims):
        if dim != time:
            pieces = math.ceil(maxima.sizes[dim] / room)
            sizes[str(dim)] = math.ceil(maxima.sizes[dim] / pieces)
            room = math.ceil(room / sizes[str(dim)])
    chunks = tuple(sizes[str(dim)] for dim in maxima.dims)
    return maxima.copy(data=da.asarray(maxima.data).rechunk(chunks, method="tasks"))


def _read_resumably(run: Run) -> tuple[xr.DataArray, dict[str, Any]]:
    """Like `_read`, but period by period if the series is long.

    That needs a digest of the files, by which stored periods are known to be valid.
    """
    inputs = run.inputs
    found = None
    if run.files:
        found = in_periods(
            inputs.series, _options(inputs), run.store, run.files, inputs.reads_raw_series
        )
    if found is None:
        return _read(inputs, "Block maxima")
    values, checksum = found
    series_digest = _digest(inputs, checksum) if inputs.reads_raw_series else {}
    return inputs.maxima.copy(data=values), series_digest


def _read(inputs: Inputs, label: str) -> tuple[xr.DataArray, dict[str, Any]]:
    """The maxima, and attributes with a digest of the whole series if a fit reads all of it."""
    if not inputs.reads_raw_series:
        return persist(label, inputs.maxima)[0], {}
    maxima, checksum = persist(label, inputs.maxima, values_checksum(inputs.series))
    return maxima, _digest(inputs, checksum.values.item())


def _digest(inputs: Inputs, checksum: int) -> dict[str, Any]:
    return {_SERIES: f"{axes_digest(inputs.series)}{checksum:016x}"}


def _is_same_series(inputs: Inputs, current: str, store: Store) -> bool:
    if stored := store.attrs(MAXIMA).get(_SERIES):
        # Earlier releases kept only the bounds that the attribute `bounds` named.
        unbounded = inputs.series.drop_vars([STEP_START, STEP_END], errors="ignore")
        checksum = current.removeprefix(axes_digest(inputs.series))
        return stored in (current, axes_digest(unbounded) + checksum)
    # An output of format 1 has no such digest, but its threshold fit has checksums.
    if inputs.study.test and store.has("maxstability"):
        return False
    uses_series = inputs.study.margins.uses_thresholds and store.has("margins")
    return not uses_series or was_fitted_to(store, "margins", inputs.series)


def _dropped_blocks(inputs: Inputs) -> str:
    """The starts of the incomplete blocks at the ends of the record, which have no maximum."""
    return ", ".join(inputs.maxima.attrs.get("dropped_blocks", "").split())


def _observed_blocks(outcome: Outcome) -> Blocks:
    """The blocks without those at either end that have no maximum at any site."""
    blocks = outcome.inputs.blocks
    maxima = outcome.store.read(MAXIMA, lazy=True)[str(outcome.inputs.maxima.name)]
    inside = within_record(maxima, blocks)
    return replace(blocks, start=blocks.start[inside], dayofyear=blocks.dayofyear[inside])


def _statistic(inputs: Inputs) -> str:
    """What is taken from each block, such as "maxima of sums over 3 days"."""
    settings = inputs.study.maxima
    extreme = "minima" if settings.minima else "maxima"
    window = inputs.maxima.attrs.get("window")
    if not window:
        return extreme
    reduced = f"{reduction_of(inputs.series, settings.reduce)}s over {window}"
    return reduced if settings.window == WHOLE_BLOCK else f"{extreme} of {reduced}"


def _summary(outcome: Outcome) -> Iterator[str]:
    inputs = outcome.inputs
    blocks = _observed_blocks(outcome)
    sites = counted(inputs.n_sites, "site")
    yield f"{inputs.maxima.name}: {len(blocks)} {_statistic(inputs)} at {sites}, {_span(blocks)}"
    if blocks.guessed == MID_YEAR:
        yield "Stamps in mid-year were taken as calendar years. If they are not, give start_month."
    if blocks.guessed == WHOLE_YEAR:
        edge = "ends" if blocks.named_by_end else "starts"
        yield f"Each year was taken as the one in which its block {edge}."
    if dropped := _dropped_blocks(inputs):
        yield f"Incomplete blocks without a maximum: {dropped}"


def _inspect(inputs: Inputs, _: int) -> Iterator[tuple[str, str]]:
    blocks = inputs.blocks
    text = f"{len(blocks)} of {blocks.length} months from {month_label(blocks.start[0])}"
    if dropped := _dropped_blocks(inputs):
        text += f"; left out as incomplete: {dropped}"
    yield "Blocks", text


ANALYSIS = Analysis(
    MAXIMA,
    Maxima,
    always=True,
    prepare=_prepare,
    run=_stored_maxima,
    summary=_summary,
    inspect=_inspect,
    doubts=_doubts,
)


def in_periods(
    series: xr.DataArray, options: dict[str, Any], store: Store, source: str, summed: bool
) -> tuple[da.Array, int] | None:
    """The maxima of a long series, stored period by period so that a stopped run resumes.

    Returns their lazy values and, if `summed`, the series' `values_checksum`; or None if the series
    is short. `source` is a digest of the files. Periods from other files are made again.
    """
    count = count_periods(series.nbytes)
    if series.chunks is None or count < 2:
        return None
    maxima = maxima_by_period(series, **options)
    time = time_dim(maxima)
    edges = period_edges(maxima.chunksizes[time], count)
    # The checksum also covers steps outside all blocks. They belong to the period before them, or
    # else to the first.
    later_starts = Blocks.of(maxima).start[edges[1:-1]]
    period_of_step = np.searchsorted(later_starts, month_number(series[time]), "right")

    pieces = []
    checksum = 0
    for period, (first, last) in enumerate(itertools.pairwise(edges)):
        group = f"{PERIODS}/{first}-{last}"
        attrs = store.attrs(group) if store.has(group) else {}
        if attrs.get("source") != source or (summed and "checksum" not in attrs):
            blocks = maxima.variable.isel({time: slice(first, last)})
            steps = np.flatnonzero(period_of_step == period)
            share = values_checksum(series, steps) if summed else None
            attrs = _store_period(store, group, blocks, share, source)
        pieces.append(store.read(group, lazy=True)["values"].data)
        checksum += int(attrs.get("checksum", "0"), 16)
    return da.concatenate(pieces, maxima.get_axis_num(time)), checksum % 2**64


def _store_period(
    store: Store, group: str, maxima: xr.Variable, checksum: xr.DataArray | None, source: str
) -> dict[str, str]:
    """Compute one period and store it. Returns its attributes."""
    values, checksum = persist("Block maxima", maxima, checksum)
    attrs = {"source": source}
    if checksum is not None:
        attrs["checksum"] = f"{checksum.values.item():x}"
    store.write({group: xr.Dataset({"values": (values.dims, values.data)}, attrs=attrs)})
    return attrs
