"""What dxtreme understands of some data, and how large the work on it would be."""

from dask.system import CPU_COUNT

from dxtreme.errors import InputError, StorageError
from dxtreme.io.paths import is_url, public
from dxtreme.io.stations.layouts import station_named_by
from dxtreme.io.store import Store
from dxtreme.study.analyses import analyses_of
from dxtreme.study.progress import unfinished
from dxtreme.study.reading.descriptions import (
    OBSTACLE,
    Rows,
    other_table_rows,
    result_rows,
    series_rows,
    stored_variables,
)
from dxtreme.study.reading.series import is_table, open_series
from dxtreme.study.run import open_inputs
from dxtreme.study.settings import Study
from dxtreme.study.spelling import with_spelling

#: Each estimate of the work opens the files anew, so an archive's variables are only described.
_MAX_ESTIMATED = 8


def describe_data(study: Study, cores: int | None) -> str:
    """Describe any file that can be opened, and for each variable the work or what prevents it."""
    data = study.data
    if is_table(data):
        return _aligned(_table_rows(study, cores))
    if (store := Store(data.path, data.storage_options).current()).header():
        return _describe_result(store)
    variables = stored_variables(data)
    if data.var and data.var not in variables:
        raise InputError(
            f"There is no variable '{data.var}'. The data has: {', '.join(variables)}."
        )
    names, parts = [str(data.var)] if data.var else list(variables), []
    for name in names:
        rows = series_rows(variables[name], public(data.path))
        if len(names) <= _MAX_ESTIMATED:
            rows = _rows_or_obstacle(study.with_keys("data", var=name), cores, rows)
        parts.append(_aligned(rows))
    parts += ["Choose a variable with --var to see the work."] * (len(names) > _MAX_ESTIMATED)
    return "\n\n".join(parts) or f"{public(data.path)} has no variables."


def describe_study(study: Study, cores: int | None) -> str:
    """A few aligned lines. If the study cannot be run, the error precedes what was understood."""
    parts = [_describe_variable(each, cores) for each in study.per_variable()]
    return "\n\n".join([*parts, *_output_lines(study)])


def _describe_variable(study: Study, cores: int | None) -> str:
    rows = series_rows(open_series(study.data), public(study.data.path))
    try:
        return _aligned(rows | _work_rows(study, cores))
    except InputError as error:
        raise InputError(f"{error}\n\n{_aligned(rows)}") from None


def _output_lines(study: Study) -> list[str]:
    """A line if the local output of a study has been begun and is not whole."""
    if is_url(study.output.path):  # Describing the data must not need the right to see it.
        return []
    try:
        output = Store(study.output.path).current()
        if output.header() is None:
            return []
        output.check_whole(read_chunks=False)
        state = _unfinished_text(output)
    except (InputError, StorageError) as error:  # The data can be described all the same.
        state = str(error)
    return [_aligned({"Output": state})] if state else []


def _describe_result(store: Store) -> str:
    """What a result is, and whether it is whole. Every chunk is read for that."""
    store.check_whole(read_chunks=True)
    state = _unfinished_text(store) or "finished, and nothing is lost"
    return _aligned(result_rows(store) | {"State": state})


def _unfinished_text(store: Store) -> str:
    return " ".join(map(str, unfinished(store)))


def _table_rows(study: Study, cores: int | None) -> Rows:
    """Describe a text table: as records of stations if possible, and else as what it holds."""
    try:
        series = open_series(study.data)
    except InputError as error:
        rows = other_table_rows(study.data)
        return rows if "Index" in rows else rows | {OBSTACLE: with_spelling(str(error))}
    rows = _rows_or_obstacle(study, cores, series_rows(series, public(study.data.path)))

    # A lone series that no header names may as well be an index as a station's record.
    if series["station"].values.ravel().tolist() == [station_named_by(study.data.path)]:
        as_index = other_table_rows(study.data)
        if "Index" in as_index:
            rows |= {label: as_index[label] for label in ("Time", "Index") if label in as_index}
    return rows


def _rows_or_obstacle(study: Study, cores: int | None, rows: Rows) -> Rows:
    """The rows of the selected series and of its work, as far as they can be had."""
    try:
        rows = series_rows(open_series(study.data), public(study.data.path))
        return rows | _work_rows(study, cores)
    except InputError as error:
        return rows | {OBSTACLE: with_spelling(str(error))}


def _work_rows(study: Study, cores: int | None) -> Rows:
    """What each analysis says of its work, up to the first that sees an obstacle."""
    inputs = open_inputs(study)
    rows: Rows = {}
    for analysis in analyses_of(inputs.study):
        if OBSTACLE not in rows:
            rows |= dict(analysis.inspect(inputs, cores or _study_cores(study)))
    return rows


def _study_cores(study: Study) -> int:
    cluster = study.cluster
    if cluster.slurm:
        return cluster.slurm.jobs * cluster.slurm.cores
    return cluster.workers * cluster.threads if cluster.workers else CPU_COUNT


def _aligned(rows: Rows) -> str:
    return "\n".join(f"{label:<16}{text}" for label, text in rows.items())
