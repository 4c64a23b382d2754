"""How far a run has come, as its output records it, so that a part never passes for the whole."""

import contextlib
from collections.abc import Iterator, Sequence

from dxtreme.doubts import Doubt
from dxtreme.errors import OutputExistsError
from dxtreme.inference.resampling.checkpoints import CHECKPOINTS
from dxtreme.io.store import Store
from dxtreme.loading import VARIABLES

#: The root attribute that lists the analyses which a run has yet to finish. Its end sets it None.
PENDING = "dxtreme_pending"
#: The root attribute with the doubts from opening the files, which the end of a run writes.
OF_INPUTS = "input_doubts"
_ADVICE = "Start it again, with the same settings and number of replicates, to resume it."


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
