"""The stages of a study of maxima. Each is kept in the store, and none is done twice."""

from collections.abc import Callable
from typing import Any

import xarray as xr

from dxtreme.errors import InputError
from dxtreme.inference.comparison import compare
from dxtreme.inference.resampling.driver import CHECKPOINTS, run_bootstrap
from dxtreme.inference.resampling.replicates import Bootstrap
from dxtreme.io.store import Store, differences
from dxtreme.loading import load_group
from dxtreme.margins.margin_fit import MarginFit
from dxtreme.maxstable.diagnostics.stability_result import MaxStabilityTest
from dxtreme.maxstable.fitting.fit import fit_maxstable
from dxtreme.maxstable.result import MaxStableFit
from dxtreme.study.analyses.stored_maxima import maxima_stage
from dxtreme.study.analyses.tables import Findings, write_tables
from dxtreme.study.reading.inputs import Inputs
from dxtreme.study.settings import Resampling

CANDIDATES, COMPARISON = "candidates", "comparison"


def run_stages(inputs: Inputs, files: str | None, store: Store) -> None:
    """Do whatever the store still lacks."""
    study = inputs.study
    maxima = maxima_stage(inputs, files, store)
    margins = _margins_stage(inputs, maxima, store)
    test = _stage(store, MaxStabilityTest._group, inputs.trial.run) if inputs.trial else None
    if study.bootstrap.n:
        store.annotate("", {"resampling": resampling_of(study.bootstrap)})
    if study.margins_alone:
        resample_into([margins], study.bootstrap, [store])
        write_tables(Findings(inputs, maxima, margins, test, None, None), store)
        return
    _dependence_stage(inputs, maxima, margins, test, store)
    best, boot = chosen(store, maxima)
    write_tables(Findings(inputs, maxima, margins, test, _resting_on(best, margins), boot), store)


def _dependence_stage(
    inputs: Inputs, maxima: xr.DataArray, margins: MarginFit, test: Any, store: Store
) -> None:
    study, where = inputs.study, None
    if test and study.test and study.test.mask:
        where = test.retained(maxima, study.test.level)
        if not (where & maxima.notnull()).any():
            raise InputError(
                "The test rejects max-stability everywhere, so its mask leaves nothing to fit. "
                "To fit all the same, set test.mask = false."
            )
    options = study.dependence.model_dump(exclude={"model", "parameters", "candidates"})
    options["margins"] = margins if options["margins"] == "gev" else "ranks"
    options |= {"by": study.margins.by, "minima": study.maxima.minima, "where": where}

    def fit(name: str) -> MaxStableFit:
        return fit_maxstable(maxima, inputs.models[name], covariates=inputs.covariates, **options)

    if study.dependence.candidates:
        _choose_among(fit, inputs, maxima, margins, store)
    else:
        if not store.has(MaxStableFit._group):
            made = fit("")
            store.write(made._groups() if study.dependence.joint else made._own_groups())
        one = load_group(store, MaxStableFit._group, maxima, trusted=True)
        resample_into([_resting_on(one, margins)], study.bootstrap, [store])


def _margins_stage(inputs: Inputs, maxima: xr.DataArray, store: Store) -> MarginFit:
    """The start of a one-step fit is not stored, since that fit brings its own margins."""
    if store.has(MarginFit._group) and not inputs.study.dependence.joint:
        data = maxima if inputs.study.margins.model == "gev" else inputs.series
        return load_group(store, MarginFit._group, data, trusted=True)
    margins = inputs.fit_margins(maxima)._persisted_with()[0]
    if not inputs.study.dependence.joint:
        store.write(margins._own_groups())
    return margins


def _resting_on(fit: MaxStableFit, margins: MarginFit) -> MaxStableFit:
    """A stored fit, with the exceedances that its margins need for the bootstrap."""
    if fit.margins is not None and fit.margins._uses_thresholds:
        fit.margins._evidence = margins._evidence
    return fit


def chosen(
    store: Store, maxima: xr.DataArray | None, group: str = MaxStableFit._group
) -> tuple[Any, Bootstrap | None]:
    """The fit that the store puts forward, and its bootstrap."""
    if not store.has(Bootstrap._group):
        return load_group(store, group, maxima, trusted=True), None
    boot = load_group(store, Bootstrap._group, maxima, trusted=True)
    return boot.fit, boot


def check_resampling(store: Store, wanted: Resampling) -> None:
    """Replicates may be added to an output, but only of the kind that it has."""
    begun = store.has(Bootstrap._group) or store.children(CHECKPOINTS) or store.attrs(CANDIDATES)
    found = store.attrs("").get("resampling") if wanted.n and begun else None
    if found and (differing := differences(found, resampling_of(wanted), "bootstrap.")):
        raise store.mismatch(differing)


def resampling_of(settings: Resampling) -> dict[str, Any]:
    """What decides each replicate."""
    return settings.model_dump(exclude={"n"})


def resample_into(fits: list[Any], settings: Resampling, stores: list[Store]) -> None:
    """Bring the store of each fit up to the replicates that the study asks for."""
    if settings.n:
        run_bootstrap(fits, settings.n, resampling_of(settings), stores)


def _choose_among(
    fit: Callable[[str], MaxStableFit],
    inputs: Inputs,
    maxima: xr.DataArray,
    margins: MarginFit,
    store: Store,
) -> None:
    """Each candidate is a whole result of its own. The best is copied to the usual groups."""
    store.annotate(CANDIDATES, {"names": list(inputs.models)})
    homes, fits = {}, {}
    for name in inputs.models:
        home = homes[name] = store.child(f"{CANDIDATES}/{name}", MaxStableFit._group)
        if not home.has(MaxStableFit._group):
            home.write(fit(name)._groups())
        fits[name] = _resting_on(
            load_group(home, MaxStableFit._group, maxima, trusted=True), margins
        )
    if not (good := [name for name in fits if fits[name].converged]):
        raise InputError("No candidate converged. Fix a parameter, or change max_distance.")
    resample_into([fits[k] for k in good], inputs.study.bootstrap, [homes[k] for k in good])
    results = {name: boot or one for name in good for one, boot in [chosen(homes[name], None)]}
    shared = () if inputs.study.dependence.joint else (MarginFit._group,)
    put_forward_best(results, list(fits), store, shared)


def put_forward_best(
    results: dict[str, Any], names: list[str], store: Store, shared: tuple[str, ...] = ()
) -> None:
    """Store the comparison, and a copy of the best result but for the `shared` groups."""
    table = compare(results).reindex(names).sort_values("difference", kind="stable")
    comparison = xr.Dataset(
        {name: ("model", column.to_numpy(float)) for name, column in table.items()},
        {"model": table.index.to_numpy(str)},
    )
    if not (store.has(COMPARISON) and store.read(COMPARISON).equals(comparison)):
        store.remove(COMPARISON)  # It vouches for the copies.
        best = results[table.index[0]]
        store.write({k: v for k, v in best._groups().items() if not k.startswith(shared)})
        store.write({COMPARISON: comparison})


def _stage(store: Store, group: str, make: Callable[[], Any]) -> Any:
    if store.has(group):
        return load_group(store, group, None, trusted=True)
    result = make()
    store.write(result._own_groups())
    return result
