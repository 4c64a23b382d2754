"""What dxtreme understands of some data, and how large the work on it would be."""

import numpy as np
from dask.system import CPU_COUNT
from dask.utils import format_bytes

from dxtreme.data.axes import time_dim
from dxtreme.data.time.blocks import month_label
from dxtreme.errors import InputError
from dxtreme.io.paths import public
from dxtreme.io.store import Store
from dxtreme.parallel.plan import Plan
from dxtreme.study.cluster.cost import Workload
from dxtreme.study.reading.descriptions import (
    Rows,
    other_table_rows,
    result_rows,
    series_rows,
    stored_variables,
)
from dxtreme.study.reading.inputs import Inputs
from dxtreme.study.reading.series import is_table, open_series
from dxtreme.study.run import open_inputs
from dxtreme.study.settings import Study
from dxtreme.study.spelling import with_spelling

#: Each estimate of the work opens the files anew, so an archive's variables are only described.
_MAX_ESTIMATED = 8
_OBSTACLE = "Cannot fit"


def describe_data(study: Study, cores: int | None) -> str:
    """Describe any file that can be opened, and for each variable the work or what prevents it."""
    data = study.data
    if is_table(data):
        return _aligned(_table_rows(study, cores))
    if (store := Store(data.path, data.storage_options)).header():
        return _aligned(result_rows(store))
    variables = stored_variables(data)
    if data.var and data.var not in variables:
        raise InputError(
            f"There is no variable '{data.var}'. The data has: {', '.join(variables)}."
        )
    names, parts = [data.var] if data.var else list(variables), []
    for name in names:
        rows = series_rows(variables[name], public(data.path))
        if len(names) <= _MAX_ESTIMATED:
            own = study.model_copy(update={"data": data.model_copy(update={"var": name})})
            rows = _rows_or_obstacle(own, cores, rows)
        parts.append(_aligned(rows))
    parts += ["Choose a variable with --var to see the work."] * (len(names) > _MAX_ESTIMATED)
    return "\n\n".join(parts) or f"{public(data.path)} has no variables."


def describe_study(study: Study, cores: int | None) -> str:
    """A few aligned lines. If the study cannot be run, the error precedes what was understood."""
    if isinstance(study.data.var, list):
        return "\n\n".join(describe_study(each, cores) for each in study.per_variable())
    rows = series_rows(open_series(study.data), public(study.data.path))
    try:
        return _aligned(rows | _work_rows(study, cores))
    except InputError as error:
        raise InputError(f"{error}\n\n{_aligned(rows)}") from None


def plan_of(inputs: Inputs) -> Plan:
    """The plan if every site with coordinates has data."""
    request = inputs.request
    region = np.where(np.isfinite(request.sites.points).all(axis=1), 0, -1)
    distance = inputs.study.dependence.max_distance
    return Plan.make(request.sites, region, len(request.blocks), distance)


def _table_rows(study: Study, cores: int | None) -> Rows:
    """Records of stations if the table holds them, and else whatever it does hold."""
    try:
        rows = series_rows(open_series(study.data), public(study.data.path))
    except InputError as error:
        rows = other_table_rows(study.data)
        return rows if "Index" in rows else rows | {_OBSTACLE: with_spelling(str(error))}
    return _rows_or_obstacle(study, cores, rows)


def _rows_or_obstacle(study: Study, cores: int | None, rows: Rows) -> Rows:
    """The rows of the selected series and of its work, as far as they can be had."""
    try:
        rows = series_rows(open_series(study.data), public(study.data.path))
        return rows | _work_rows(study, cores)
    except InputError as error:
        return rows | {_OBSTACLE: with_spelling(str(error))}


def _work_rows(study: Study, cores: int | None) -> Rows:
    inputs = open_inputs(study)
    sites = inputs.series.size // inputs.series.sizes[time_dim(inputs.series)]
    if not isinstance(inputs, Inputs):
        return {"Days": f"{len(inputs.blocks):,} in the months chosen", "Sites": f"{sites:,}"}
    blocks = inputs.blocks
    rows = {
        "Blocks": f"{len(blocks)} of {blocks.length} months from {month_label(blocks.start[0])}"
    }
    if dropped := inputs.dropped_blocks:
        rows["Blocks"] += f"; left out as incomplete: {dropped}"
    if len(blocks) < (least := study.margins.min_n) and study.margins.model == "gev":
        rows[_OBSTACLE] = f"A site needs at least {least} maxima. Use a longer record."
    elif inputs.models:
        rows |= _pair_rows(inputs, cores or _study_cores(study))
    else:
        reason = f", since {inputs.obstacle}" if inputs.obstacle else ""
        rows |= {"Sites": f"{sites:,}", "Pairs": f"none: the margins alone are fitted{reason}"}
    return rows


def _study_cores(study: Study) -> int:
    cluster = study.cluster
    if cluster.slurm:
        return cluster.slurm.jobs * cluster.slurm.cores
    return cluster.workers * cluster.threads if cluster.workers else CPU_COUNT


def _pair_rows(inputs: Inputs, cores: int) -> Rows:
    plan = plan_of(inputs)
    work, sites = Workload.of(inputs, plan), plan.sites
    reach = f"within {plan.max_distance:.4g} {sites.units}".rstrip()
    times = (f"{_duration(work.seconds(n))} on {n:,} cores" for n in sorted({cores, 100, 1000}))
    return {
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


def _aligned(rows: Rows) -> str:
    return "\n".join(f"{label:<16}{text}" for label, text in rows.items())
