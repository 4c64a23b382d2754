"""The one list of doubts about a stored result, which the terminal and the report both show."""

from dxtreme.doubts import CARRIED, Doubt, from_json, to_json
from dxtreme.io.store import Store
from dxtreme.loading import GROUPS, VARIABLES, Contents
from dxtreme.study.analyses import ANALYSES
from dxtreme.study.progress import OF_INPUTS, PENDING, unfinished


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
    store, results = contents.store, map(contents.result, GROUPS)
    found = [doubt for result in results for doubt in getattr(result, "doubts", ())]
    for group in filter(store.has, (group for each in ANALYSES for group in each.tables)):
        found += from_json(store.attrs(group).get(CARRIED, "[]"))
    # Most doubts about the inputs have reached a fit, which may word them for its own sites.
    codes = {doubt.code for doubt in found}
    found = [*(doubt for doubt in of_inputs if doubt.code not in codes), *found]
    found += [doubt for analysis in ANALYSES for doubt in analysis.doubts(store)]
    return list(dict.fromkeys(found))
