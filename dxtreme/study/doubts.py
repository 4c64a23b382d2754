"""The one list of doubts about a stored result, which the terminal and the report both show."""

from collections.abc import Iterator

import numpy as np

from dxtreme.doubts import CARRIED, Doubt, at_sites, from_json, to_json
from dxtreme.inference.resampling.driver import CHECKPOINTS
from dxtreme.inference.resampling.replicates import Bootstrap
from dxtreme.io.store import Store
from dxtreme.loading import GROUPS, load_group, stored_maxima
from dxtreme.study.analyses.daily_stages import CHI, DAILY_TABLES, SPELLS
from dxtreme.study.analyses.stages import COMPARISON
from dxtreme.study.analyses.tables import GOODNESS, TABLES, VALIDATION

_OF_INPUTS = "input_doubts"
_LARGE_GAP, _LARGE_FACTOR = 0.1, 2.0


def keep_doubts(store: Store, of_inputs: list[Doubt]) -> list[Doubt]:
    """Write the list of a finished run into its output, with the doubts from opening its files."""
    store.annotate("", {_OF_INPUTS: to_json(of_inputs)})
    found = doubts_of(store)
    store.annotate("", {CARRIED: to_json(found)})
    return found


def doubts_of(store: Store) -> list[Doubt]:
    """The doubts of every fit, test, bootstrap and table in a store, each once."""
    maxima = stored_maxima(store)
    results = [load_group(store, g, maxima, trusted=True) for g in GROUPS if store.has(g)]
    found = [doubt for result in results for doubt in getattr(result, "doubts", ())]
    for group in filter(store.has, (*TABLES, *DAILY_TABLES)):
        found += from_json(store.attrs(group).get(CARRIED, "[]"))
    # Most doubts about the inputs have reached a fit, which may word them for its own sites.
    codes, of_inputs = {d.code for d in found}, from_json(store.attrs("").get(_OF_INPUTS, "[]"))
    found = [*(doubt for doubt in of_inputs if doubt.code not in codes), *found]
    return list(dict.fromkeys([*_unfinished(store), *found, *_misfits(store), *_spells(store)]))


def _unfinished(store: Store) -> Iterator[Doubt]:
    header = store.attrs("")
    # A run keeps the doubts about its inputs when it ends.
    lacking = (
        "resampling" in header and _OF_INPUTS not in header and not store.has(Bootstrap._group)
    )
    if lacking or not store.has(header["dxtreme_result"]) or store.children(CHECKPOINTS):
        advice = "Start it again, with the same settings and number of replicates, to resume it."
        yield Doubt("unfinished_run", "A run into this output has not finished.", advice)


def _misfits(store: Store) -> Iterator[Doubt]:
    for group, code, what in (
        (VALIDATION, "validation_gap", "extremal coefficient on the rejected data"),
        (CHI, "chi_gap", "chi"),
    ):
        if store.has(group):
            table = store.read(group)
            if (gap := float(abs(table["empirical"] - table["fitted"]).max())) > _LARGE_GAP:
                yield Doubt(
                    code,
                    f"The fitted {what} is up to {gap:.2f} from the empirical one.",
                    f"See in the group '{group}' where, and do not use the fit there.",
                )
    if store.has(GOODNESS) and (rejected := store.read(GOODNESS)["significant"]).any():
        rejected = rejected.any([dim for dim in rejected.dims if dim in ("month", "season")])
        yield Doubt(
            "margins_rejected",
            f"{at_sites(rejected.sum(), rejected.size)} the test of fit rejects the margins.",
            f"The group '{GOODNESS}' says where. Try a covariate, or another threshold.",
            rejected,
        )
    if store.has(COMPARISON) and store.has("dependence") and not store.has(Bootstrap._group):
        finding = "The model was chosen by CLIC, which favours large ones."
        yield Doubt("chosen_by_clic", finding, "Add a bootstrap, whose criterion does not.")


def _spells(store: Store) -> Iterator[Doubt]:
    if not (store.has("conditional") and store.has(SPELLS)):
        return
    table = store.read(SPELLS)
    seen = table.where(np.isfinite(table["empirical"]))
    ratio = (seen["return_period"] / seen["empirical"]).fillna(1)
    if (factor := float(max(ratio.max(), 1 / ratio.min()))) > _LARGE_FACTOR:
        yield Doubt(
            "spell_periods_differ",
            f"Fitted and observed periods of spells differ by a factor of up to {factor:.2g}.",
            "Where the record has many such spells, prefer its period to the fitted one.",
        )
    if (longest := int(table["days"].max())) > (
        days := store.attrs("conditional")["settings"]["days"]
    ):
        yield Doubt(
            "spells_beyond_blocks",
            f"Spells of over {days} days are longer than the blocks that the model was fitted to.",
            f"Fit with days={longest}.",
        )
