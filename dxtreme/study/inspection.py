"""What dxtreme understands of some data, and how large the work on it would be."""

import numpy as np
import xarray as xr
from dask.system import CPU_COUNT
from dask.utils import format_bytes

from dxtreme.cluster.plan import Plan
from dxtreme.data.axes import has_dates, time_dim
from dxtreme.data.blocks import month_label
from dxtreme.data.locations import public
from dxtreme.data.reading import variable_names
from dxtreme.errors import InputError
from dxtreme.study.cost import Workload
from dxtreme.study.inputs import Inputs
from dxtreme.study.run import open_inputs
from dxtreme.study.series import open_series
from dxtreme.study.settings import Study

_MAX_LISTED = 3


def describe_data(study: Study, cores: int | None) -> str:
    """Like `describe_study`, but without a chosen variable it goes through a few."""
    data = study.data
    if data.var or data.sites or data.path.lower().endswith(".csv"):
        return describe_study(study, cores)
    names = variable_names(data.path, data.storage_options)
    if not 1 < len(names) <= _MAX_LISTED:
        return describe_study(study, cores)
    chosen = (study.model_copy(update={"data": data.model_copy(update={"var": v})}) for v in names)
    return "\n\n".join(describe_study(each, cores) for each in chosen)


def describe_study(study: Study, cores: int | None) -> str:
    """A few aligned lines. If the data cannot be fitted, the error follows what was understood."""
    if isinstance(study.data.var, list):
        return "\n\n".join(describe_study(each, cores) for each in study.per_variable())
    series = open_series(study.data)
    rows = _series_rows(series, public(study.data.path))
    try:
        inputs = open_inputs(study)
        if isinstance(inputs, Inputs):
            rows |= _work_rows(inputs, cores or _study_cores(study))
        else:
            days = len(inputs.blocks)
            rows |= {"Days": f"{days:,} in the months chosen"}
            rows |= {"Sites": f"{series.size // series.sizes[time_dim(series)]:,}"}
    except InputError as error:
        raise InputError(f"{error}\n\n{_aligned(rows)}") from None
    return _aligned(rows)


def plan_of(inputs: Inputs) -> Plan:
    """The plan if every site with coordinates has data."""
    request = inputs.request
    region = np.where(np.isfinite(request.sites.points).all(axis=1), 0, -1)
    distance = inputs.study.dependence.max_distance
    return Plan.make(request.sites, region, len(request.blocks), distance)


def _study_cores(study: Study) -> int:
    cluster = study.cluster
    if cluster.slurm:
        return cluster.slurm.jobs * cluster.slurm.cores
    return cluster.workers * cluster.threads if cluster.workers else CPU_COUNT


def _series_rows(series: xr.DataArray, path: str) -> dict[str, str]:
    sizes = " x ".join(f"{size:,} {dim}" for dim, size in series.sizes.items())
    units = f" [{series.attrs['units']}]" if "units" in series.attrs else ""
    rows = {
        "Variable": f"{series.name}{units} of {path}",
        "Size": f"{sizes}, {format_bytes(series.nbytes)}",
    }
    if stored := series.encoding.get("preferred_chunks"):
        rows["Stored chunks"] = " x ".join(f"{size} {dim}" for dim, size in stored.items())
    stamps = series[time_dim(series)]
    first, last = (str(value)[:16].replace("T", " ") for value in np.sort(stamps.values)[[0, -1]])
    calendar = f"{stamps.dt.calendar} calendar" if has_dates(stamps) else "years"
    return rows | {"Time": f"{first} to {last}, {calendar}"}


def _work_rows(inputs: Inputs, cores: int) -> dict[str, str]:
    plan, blocks = plan_of(inputs), inputs.request.blocks
    work, sites = Workload.of(inputs, plan), plan.sites
    reach = f"within {plan.max_distance:.4g} {sites.units}".rstrip()
    times = (f"{_duration(work.seconds(n))} on {n:,} cores" for n in sorted({cores, 100, 1000}))
    return {
        "Blocks": f"{len(blocks)} of {blocks.length} months from {month_label(blocks.start[0])}",
        "Sites": f"{work.sites:,}, placed by {' and '.join(sites.names)}, metric {sites.metric}",
        "Pairs": f"about {work.pairs:,} {reach}, in {work.tiles:,} tiles; fewer if sites are empty",
        "Memory": f"{format_bytes(int(work.resident_bytes()))} on the workers in all; "
        f"at least {format_bytes(int(work.worker_bytes(cores)))} for each of {cores}",
        "Predicted time": f"{', '.join(times)}, with {work.replicates} replicates",
    }


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def _aligned(rows: dict[str, str]) -> str:
    return "\n".join(f"{label:<16}{text}" for label, text in rows.items())
