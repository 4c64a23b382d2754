"""The first stage of a study of maxima, which also ties the output to its data."""

from typing import Any

import xarray as xr

from dxtreme.io.paths import public
from dxtreme.io.store import Store
from dxtreme.margins.margin_fit import MarginFit
from dxtreme.parallel.scheduler import persist
from dxtreme.study.analyses.tables import THRESHOLD_SCAN
from dxtreme.study.reading.inputs import Inputs
from dxtreme.study.reading.provenance import (
    SOURCE,
    axes_digest,
    changed_parts,
    is_unchanged,
    values_checksum,
    was_fitted_to,
)

MAXIMA = "maxima"
_SERIES = "series_digest"


def maxima_stage(inputs: Inputs, files: str | None, store: Store) -> xr.DataArray:
    """The stored maxima. Later stages read them, so a lost worker never goes back to the series.

    `files` is the digest of the source. An output of other data is refused.
    """
    name = str(inputs.maxima.name)
    if not store.has(MAXIMA):
        maxima, series = _read(inputs, "Block maxima")
        source = {"source": public(inputs.study.data.path), SOURCE: files or "", **series}
        store.write({MAXIMA: maxima.to_dataset().assign_attrs(source)})
        return store.read(MAXIMA, lazy=True)[name]
    stored, attrs = store.read(MAXIMA, lazy=True)[name], store.attrs(MAXIMA)
    series = {}
    if not is_unchanged(inputs, attrs[SOURCE], files):
        fresh, series = _read(inputs, "Comparing values")
        changed = changed_parts(stored, fresh)
        if not changed and series and not _is_same_series(inputs, series[_SERIES], store):
            changed = ["values or time stamps"]
        if changed:
            raise store.mismatch([f"the {part} of '{name}' differ" for part in changed])
        if not series and store.has(THRESHOLD_SCAN):  # Equal maxima do not vouch for it.
            store.remove(THRESHOLD_SCAN)
    if attrs[SOURCE] != (files or ""):
        store.annotate(MAXIMA, {SOURCE: files or "", **series})
    return stored


def _read(inputs: Inputs, label: str) -> tuple[xr.DataArray, dict[str, Any]]:
    """The maxima, and from the same reading a digest of the series if a fit needs more of it."""
    if not inputs.reads_raw_series:
        return persist(label, inputs.maxima)[0], {}
    maxima, checksum = persist(label, inputs.maxima, values_checksum(inputs.series))
    return maxima, {_SERIES: f"{axes_digest(inputs.series)}{checksum.values.item():016x}"}


def _is_same_series(inputs: Inputs, current: str, store: Store) -> bool:
    if stored := store.attrs(MAXIMA).get(_SERIES):
        return stored == current
    # An output of format 1 has no such digest, but its threshold fit has checksums.
    if inputs.trial and store.has("maxstability"):
        return False
    group = MarginFit._group
    uses_series = inputs.study.margins.model != "gev" and store.has(group)
    return not uses_series or was_fitted_to(store, group, inputs.series)
