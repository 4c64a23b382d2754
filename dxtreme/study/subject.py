"""What a study is about, beyond its settings: the names of its variable and its indices."""

from typing import Any

from dxtreme.data.time.blocking import is_raw
from dxtreme.io.paths import public
from dxtreme.io.store import Store
from dxtreme.study.analysis import Run
from dxtreme.study.settings import IndexFile

_SUBJECT = "subject"
# The command's formulas have this name for any index.
_ANY_INDEX = "index"


def keep_subject(run: Run, statistic: str = "") -> None:
    """Record in the output what its report needs to know of the files.

    `statistic` is what was taken from each block, such as "maxima of sums over 3 days".
    """
    series = run.inputs.series
    subject = {
        "name": str(series.name),
        "long_name": str(series.attrs.get("long_name", "")),
        "units": str(series.attrs.get("units", "")),
        "file": file_name(run.study.data.path),
        "statistic": statistic,
        "is_raw": is_raw(series),
        "indices": {name: _source(file) for name, file in run.study.covariates.items()},
    }
    if subject != subject_of(run.store):
        run.store.annotate("", {_SUBJECT: subject})


def _source(index: IndexFile) -> dict[str, str]:
    return {"file": file_name(index.path), "column": index.column or ""}


def subject_of(store: Store) -> dict[str, Any]:
    """What `keep_subject` recorded. It is empty for earlier releases and results from Python."""
    return store.attrs("").get(_SUBJECT, {})


def file_name(path: str) -> str:
    """The last part of a path or URL. A report is passed on, and so does not show the folders."""
    return public(path).replace("\\", "/").rstrip("/").rpartition("/")[2]


def index_names(store: Store) -> dict[str, str]:
    """For a covariate that formulas only call "index", a name that says which index it is."""
    source = subject_of(store).get("indices", {}).get(_ANY_INDEX)
    if source is None:
        return {}
    stem = source["file"].partition(".")[0]
    return {_ANY_INDEX: f"{stem} {source['column']}".strip() or _ANY_INDEX}
