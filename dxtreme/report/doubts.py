"""What to distrust in a result: the fits' own warnings, and the checks that a store allows."""

from collections.abc import Iterator

import numpy as np

from dxtreme.empirical.fading import fading
from dxtreme.inference.resampling import CHECKPOINTS
from dxtreme.maxstable.result import SANDWICH_CAVEAT, MaxStableFit
from dxtreme.report.contents import Contents
from dxtreme.report.findings import PERIOD
from dxtreme.study.daily_stages import SPELLS
from dxtreme.study.stages import COMPARISON
from dxtreme.study.tables import VALIDATION

_FEW_REPLICATES, _LARGE_GAP, _LARGE_FACTOR = 100, 0.1, 2.0


def doubts(found: Contents) -> Iterator[str]:
    """One or two sentences each."""
    store = found.store
    if not store.has((store.header() or {})["dxtreme_result"]) or store.children(CHECKPOINTS):
        yield "The run has not finished. Start it again to resume it."
    for fit in found.fits:
        yield from map(str, fit._own_doubts)
    if found.margins and (years := len(set(found.margins._blocks.start // 12))) < PERIOD / 2:
        yield f"The {PERIOD}-year level is an extrapolation from {years} years of data."
    if found.maxstability and (doubt := found.maxstability._doubt()):
        yield doubt
    yield from _uncertainty(found)
    yield from _tail(found)
    yield from _misfits(found)


def _uncertainty(found: Contents) -> Iterator[str]:
    if boot := found.bootstrap:
        yield from filter(None, [boot._failure_note()])
        if (n := boot.replicates.sizes["replicate"]) < _FEW_REPLICATES:
            yield f"The limits rest on only {n} replicates, and would move with another seed."
    elif isinstance(fit := found.dependence, MaxStableFit):
        if fit._stderr_note() == SANDWICH_CAVEAT:
            yield SANDWICH_CAVEAT
        if len(set(fit._blocks.month)) > 1:
            yield (
                "Standard errors take the months or seasons as independent. If anomalies persist, "
                "they are too small. The bootstrap resamples whole years."
            )
        if found.store.has(COMPARISON):
            yield "The model was chosen by CLIC, which favours large ones. Add a bootstrap."


def _tail(found: Contents) -> Iterator[str]:
    if found.dependence and found.excerpt is None:
        yield "Without stored maxima, whether dependence fades in the tail is not checked."
    if (maxima := found.excerpt) is None:
        return
    settings = found.dependence._settings
    check = fading(-maxima if settings["minima"] else maxima, "auto", settings["metric"])
    if check.found:
        yield (
            "Dependence fades in the tail: the extremal coefficient of near neighbours rises from "
            f"{check.middle:.2f} at the median of the maxima to {check.tail:.2f} at their top "
            "tenth. A max-stable model then overstates joint risk: try the conditional model."
        )


def _misfits(found: Contents) -> Iterator[str]:
    for group, what in ((VALIDATION, "extremal coefficient on the rejected data"), ("chi", "chi")):
        if (table := found.table(group)) is not None:
            gap = float(abs(table["empirical"] - table["fitted"]).max())
            if gap > _LARGE_GAP:
                yield f"The fitted {what} is up to {gap:.2f} from the empirical one."
    if (table := found.table("goodness_of_fit")) is not None and table["significant"].any():
        yield f"The marginal model is rejected in {int(table['significant'].sum()):,} fits."
    if not (found.conditional and (table := found.table(SPELLS)) is not None):
        return
    seen = table.where(np.isfinite(table["empirical"]))
    ratio = (seen["return_period"] / seen["empirical"]).fillna(1)
    factor = float(max(ratio.max(), 1 / ratio.min()))
    if factor > _LARGE_FACTOR:
        yield f"Fitted and observed periods of spells differ by a factor of up to {factor:.2g}."
    if table["days"].max() > (days := found.conditional._settings["days"]):
        yield f"Spells of over {days} days are longer than the blocks that the model was fitted to."
