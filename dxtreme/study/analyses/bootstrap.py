"""[bootstrap]: resampling the fits of a study, and choosing among candidate models."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

import xarray as xr
from pydantic import Field

from dxtreme.errors import check_integer
from dxtreme.inference.comparison import compare
from dxtreme.inference.resampling.driver import bootstrap, bootstrap_method, run_bootstrap
from dxtreme.inference.resampling.replicates import CHECKPOINTS, BootstrapSpec
from dxtreme.inference.resampling.result import Bootstrap
from dxtreme.inference.results import estimate_of, groups_of
from dxtreme.io.store import Store
from dxtreme.loading import load_group, load_replicates
from dxtreme.study.analysis import Analysis, Outcome, Run
from dxtreme.study.inputs import Inputs
from dxtreme.study.recipes import changes, keep_resampling, replicate_recipe, stored_resampling
from dxtreme.study.settings import Section, Study

CANDIDATES = "candidates"
COMPARISON = "comparison"
BOOTSTRAP = "bootstrap"
#: The constants of the best candidate, with their limits.
ESTIMATES = "estimates"


class Resampling(Section, arguments_of=[bootstrap]):
    """The arguments of `bootstrap`."""

    n: Annotated[int, Field(ge=0)] = 0
    #: Years, or for the conditional model also days, as in "20D", which is its default.
    block: Annotated[int, Field(ge=1)] | Annotated[str, Field(pattern=r"^\d+D$")] = 1
    seed: Annotated[int, Field(ge=0)]
    method: Literal["auto", "resample"]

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
    spellings={"bootstrap": ["bootstrap.n"]},
)


def chosen(store: Store, group: str) -> tuple[Any, Bootstrap | None]:
    """The fit that the store puts forward, and its bootstrap."""
    if not store.has(BOOTSTRAP):
        return load_group(store, group, None, trusted=True), None
    boot = load_group(store, BOOTSTRAP, None, trusted=True)
    return boot.fit, boot


def check_resampling(store: Store, study: Study) -> None:
    """Replicates may be added to an output, but only of the kind that it has."""
    settings = study.bootstrap
    if not settings.n:
        return
    begun_with = _begun_with(store)
    if not begun_with:
        return
    asked = begun_with | settings.scheme
    if settings.method != "auto":
        asked["method"] = settings.method
    if differing := changes(store, replicate_recipe(asked)):
        raise store.mismatch(differing)


def _begun_with(store: Store) -> dict[str, Any] | None:
    """The settings of the replicates that the output holds, if it may hold any."""
    begun = store.has(BOOTSTRAP) or store.children(CHECKPOINTS) or store.attrs(CANDIDATES)
    return stored_resampling(store) if begun else None


def resample(run: Run, fits: list[Any], stores: list[Store]) -> None:
    """Bring the store of each fit up to the replicates that the study asks for."""
    run.resampled = True
    settings = run.study.bootstrap
    if not settings.n:
        return
    estimates = [estimate_of(fit) for fit in fits]
    method = bootstrap_method(estimates[0], settings.method, _begun_with(run.store))
    spec = BootstrapSpec(**settings.scheme, method=method)
    keep_resampling(run.store, spec.as_settings())
    run_bootstrap(estimates, settings.n, spec, stores)


def candidate_stores(run: Run, names: list[str]) -> dict[str, Store]:
    """A store inside the output for each candidate, which is a whole result of its own."""
    run.store.annotate(CANDIDATES, {"names": names})
    return {name: run.store.child(f"{CANDIDATES}/{name}", run.inputs.group) for name in names}


def put_forward_best(
    results: dict[str, Any], names: list[str], store: Store, shared: tuple[str, ...] = ()
) -> None:
    """Store the comparison, and a copy of the best result but for the `shared` groups."""
    table = compare(results).reindex(names).sort_values("difference", kind="stable")
    comparison = xr.Dataset(
        {name: ("model", column.to_numpy(float)) for name, column in table.items()},
        {"model": table.index.to_numpy(str)},
    )
    is_current = store.has(COMPARISON) and store.read(COMPARISON).equals(comparison)
    if is_current and not store.lost_groups():
        return

    best = groups_of(results[table.index[0]])
    copies = {group: best[group] for group in best if not group.startswith(shared)}
    if is_current:
        store.write(store.lacking(copies))
        return
    store.remove(COMPARISON)  # While it is absent, the copies count as unfinished.
    store.write(copies)
    store.write({COMPARISON: comparison})


def best_name(store: Store) -> str | None:
    """The candidate that won, if there were several."""
    if store.has(COMPARISON):
        return str(store.read(COMPARISON)["model"].values[0])
    return None


def comparison_lines(store: Store) -> Iterator[str]:
    """The criteria of the candidates, for the terminal."""
    if store.has(COMPARISON):
        table = store.read(COMPARISON).to_dataframe()
        order = ["n_params", "loglik", "clic", "deviance", "bootstrap_clic", "failed", "difference"]
        yield f"Candidates, best first. What follows is about {table.index[0]}."
        yield table[[k for k in order if k in table]].to_string(float_format="{:,.0f}".format)
        yield ""
