"""The output of a study as a whole: how far its run has come, its doubts and its name."""

import contextlib
import posixpath
import re
from collections.abc import Iterator, Sequence

from dxtreme.doubts import CARRIED, Doubt, from_json, to_json
from dxtreme.errors import InputError, OutputExistsError
from dxtreme.inference.resampling.replicates import CHECKPOINTS
from dxtreme.io.store import Store
from dxtreme.loading import GROUPS, VARIABLES, Contents
from dxtreme.study.analyses import ANALYSES

#: The root attribute that lists the analyses which a run has yet to finish. Its end sets it None.
PENDING = "dxtreme_pending"
#: The root attribute with the doubts from opening the files, which the end of a run writes.
OF_INPUTS = "input_doubts"
_ADVICE = "Start it again, with the same settings and number of replicates, to resume it."

_FILE_SUFFIX = re.compile(
    r"""\.( nc[34]? | cdf | netcdf | h5 | hdf[45]? | he5 | grib[12]? | grb2? | tiff? | geotiff | asc
    | [ct]sv | txt | dat | (geo)?json | toml | xml | xlsx? | ods | parquet | feather | shp | gpkg
    | km[lz] | np[yz] | pkl | pickle | mat | rds | rdata | db | sqlite | zip | t?gz | tar
    | html? | pdf | md | docx | png | jpe?g | svg )""",
    re.VERBOSE,
)


@contextlib.contextmanager
def under_way(stores: Sequence[Store], analyses: list[str]) -> Iterator[None]:
    """Mark results as unfinished. A run that is refused leaves those that were finished so."""
    finished = [store for store in stores if _pending(store) is None]
    for store in stores:
        store.annotate("", {PENDING: analyses})
    try:
        yield
    except OutputExistsError:
        for store in finished:
            store.annotate("", {PENDING: None})
        raise


def tick_off(store: Store, analysis: str) -> None:
    """Record that an analysis is finished."""
    pending = store.attrs("")[PENDING]
    if analysis in pending:
        store.annotate("", {PENDING: [name for name in pending if name != analysis]})


def results_in(store: Store) -> dict[str, Store]:
    """The result of each variable by its name, or the one result under an empty name."""
    header = store.attrs("")
    if header["dxtreme_result"] != VARIABLES:
        return {"": store}
    return {name: store.at(name) for name in header["settings"]["data"]["var"]}


def unfinished(store: Store) -> list[Doubt]:
    """The doubts about a result whose run, or whose replacement, has not come to its end."""
    findings = []
    lacking = _lacking(store)
    if lacking:
        findings.append(f"A run into this output has not finished. It lacks {', '.join(lacking)}.")
    elif _pending(store) is not None:
        findings.append("A run into this output has not finished.")
    if store.is_being_replaced():
        findings.append("A run that is to replace this result has not finished.")
    return [Doubt("unfinished_run", finding, _ADVICE) for finding in findings]


def _lacking(store: Store) -> list[str]:
    """What is known to be lacking, in words."""
    main = store.attrs("").get("dxtreme_result")
    if main == VARIABLES:
        own = {name: _lacking(result) for name, result in results_in(store).items()}
        return [f"{', '.join(lacking)} of {name}" for name, lacking in own.items() if lacking]
    if pending := _pending(store):
        return [f"[{name}]" for name in pending]
    if main is None:
        return ["the result"]
    if not store.has(main):
        return [f"its '{main}'"]
    if store.children(CHECKPOINTS):
        return ["some replicates of its bootstrap"]
    return []


def _pending(store: Store) -> list[str] | None:
    """The analyses that a study has yet to finish, as far as known; None if it came to its end."""
    header = store.attrs("")
    if PENDING in header:
        return header[PENDING]
    # It was written by an earlier release or from Python, or stopped before its first analysis.
    is_study = "data" in store.outermost.attrs("").get("settings", {})
    if not is_study or OF_INPUTS in header or store.is_consolidated():
        return None
    return []


def keep_doubts(store: Store, of_inputs: list[Doubt]) -> list[Doubt]:
    """End a run: write its list into its output, with the doubts from opening its files."""
    found = _of_results(Contents(store), of_inputs)
    store.annotate("", {OF_INPUTS: to_json(of_inputs), CARRIED: to_json(found), PENDING: None})
    return found


def doubts_of(contents: Contents) -> list[Doubt]:
    """Whether the run finished, and the doubts of every fit, test, bootstrap and table."""
    of_inputs = from_json(contents.store.attrs("").get(OF_INPUTS, "[]"))
    return [*unfinished(contents.store), *_of_results(contents, of_inputs)]


def kept_doubts(store: Store) -> list[Doubt]:
    """Like `doubts_of`, but from the list that a finished run has left, if there is one."""
    header = store.attrs("")
    stopped = unfinished(store)
    if header["dxtreme_result"] == VARIABLES:
        return stopped
    if CARRIED in header and not stopped:
        return from_json(header[CARRIED])
    return doubts_of(Contents(store))


def _of_results(contents: Contents, of_inputs: list[Doubt]) -> list[Doubt]:
    """The doubts about the inputs, the fits and the tables, each once."""
    store = contents.store
    stored: list[Doubt] = []
    for group in GROUPS:
        stored += getattr(contents.result(group), "doubts", ())
    for analysis in ANALYSES:
        for group in analysis.tables:
            if store.has(group):
                stored += from_json(store.attrs(group).get(CARRIED, "[]"))

    # Most doubts about the inputs have reached a fit, which may word them for its own sites.
    codes = {doubt.code for doubt in stored}
    not_yet_told = [doubt for doubt in of_inputs if doubt.code not in codes]
    derived = [doubt for analysis in ANALYSES for doubt in analysis.doubts(store)]
    return list(dict.fromkeys([*not_yet_told, *stored, *derived]))


def file_suffix(name: str) -> str:
    """The ending of a name if it stands for a well-known file format, and else nothing."""
    suffix = posixpath.splitext(name.rstrip("/"))[1].lower()
    return suffix if _FILE_SUFFIX.fullmatch(suffix) else ""


def check_store_name(output: Store) -> None:
    """Refuse to begin a Zarr folder under a name such as sst.nc. One that exists may go on."""
    suffix = file_suffix(output.name)
    if not suffix or output.current().header() is not None:
        return
    stem = output.name.rstrip("/")[: -len(suffix)].removesuffix(".zarr")
    store = f"{stem}.zarr"
    if suffix in (".html", ".htm", ".pdf", ".png"):
        later = f"a page: dxtreme report {store}"
    else:
        ending = suffix if suffix in (".csv", ".tif") else ".nc"
        later = f"a file: dxtreme export {store} {stem}{ending}"
    raise InputError(
        f"The output is a Zarr store, which is a folder and no {suffix} file. Name it {store} "
        f"with --output (output.path). From that you can make {later}"
    )
