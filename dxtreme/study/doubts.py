"""The one list of doubts about a stored result, which the terminal and the report both show."""

from collections.abc import Iterator

from dxtreme.doubts import CARRIED, Doubt, from_json, to_json
from dxtreme.inference.resampling.checkpoints import CHECKPOINTS
from dxtreme.io.store import Store
from dxtreme.loading import GROUPS, Contents
from dxtreme.study.analyses import ANALYSES
from dxtreme.study.common.candidates import BOOTSTRAP

_OF_INPUTS = "input_doubts"


def keep_doubts(store: Store, of_inputs: list[Doubt]) -> list[Doubt]:
    """Write the list of a finished run into its output, with the doubts from opening its files."""
    store.annotate("", {_OF_INPUTS: to_json(of_inputs)})
    found = doubts_of(Contents(store))
    store.annotate("", {CARRIED: to_json(found)})
    return found


def doubts_of(contents: Contents) -> list[Doubt]:
    """The doubts of every fit, test, bootstrap and table in a store, each once."""
    store, results = contents.store, map(contents.result, GROUPS)
    found = [doubt for result in results for doubt in getattr(result, "doubts", ())]
    for group in filter(store.has, (group for each in ANALYSES for group in each.tables)):
        found += from_json(store.attrs(group).get(CARRIED, "[]"))
    # Most doubts about the inputs have reached a fit, which may word them for its own sites.
    codes, of_inputs = {d.code for d in found}, from_json(store.attrs("").get(_OF_INPUTS, "[]"))
    found = [*(doubt for doubt in of_inputs if doubt.code not in codes), *found]
    found += [doubt for analysis in ANALYSES for doubt in analysis.doubts(store)]
    return list(dict.fromkeys([*_unfinished(store), *found]))


def _unfinished(store: Store) -> Iterator[Doubt]:
    header = store.attrs("")
    # A run keeps the doubts about its inputs when it ends.
    lacking = "resampling" in header and _OF_INPUTS not in header and not store.has(BOOTSTRAP)
    if lacking or not store.has(header["dxtreme_result"]) or store.children(CHECKPOINTS):
        advice = "Start it again, with the same settings and number of replicates, to resume it."
        yield Doubt("unfinished_run", "A run into this output has not finished.", advice)
