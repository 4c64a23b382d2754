"""[bootstrap]: replicates of the fit that the study puts forward."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

from pydantic import Field

from dxtreme.errors import check_integer
from dxtreme.inference.results import estimate_of
from dxtreme.loading import load_replicates
from dxtreme.study.analysis import Analysis, Outcome, Run
from dxtreme.study.common.candidates import BOOTSTRAP, resample
from dxtreme.study.reading.inputs import Inputs
from dxtreme.study.settings import Section


class Resampling(Section):
    """The arguments of `bootstrap`."""

    n: Annotated[int, Field(ge=0)] = 0
    #: Years, or for the conditional model also days, as in "20D", which is its default.
    block: Annotated[int, Field(ge=1)] | Annotated[str, Field(pattern=r"^\d+D$")] = 1
    seed: Annotated[int, Field(ge=0)] = 0
    method: Literal["auto", "resample"] = "auto"

    @property
    def scheme(self) -> dict[str, Any]:
        """What decides each resample."""
        return self.model_dump(include={"block", "seed"})


def _prepare(inputs: Inputs) -> None:
    if n := inputs.study.bootstrap.n:
        check_integer("The number of replicates", n, 2)


def _run(run: Run) -> None:
    if run.converged and not run.resampled:
        resample(run, [run.fit], [run.store])
    if run.store.has(BOOTSTRAP):
        run.bootstrap = load_replicates(run.store, estimate_of(run.fit))


def _summary(outcome: Outcome) -> Iterator[str]:
    if outcome.inputs.study.bootstrap.n and not outcome.bootstrap:
        yield "There is no bootstrap, since the fit did not converge."


ANALYSIS = Analysis(
    BOOTSTRAP,
    Resampling,
    always=True,
    kind=None,
    prepare=_prepare,
    run=_run,
    is_idle=lambda study: not study.bootstrap.n,
    summary=_summary,
)
