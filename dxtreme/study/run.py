"""Running a study, so that the same command resumes it."""

import contextlib
import functools
import json
import uuid
from collections.abc import Sequence
from typing import Any

import xarray as xr

from dxtreme.doubts import Doubt, carrying, collected, doubts_among
from dxtreme.io.paths import public
from dxtreme.io.store import Store
from dxtreme.loading import VARIABLES
from dxtreme.parallel.preflight import check_reachable
from dxtreme.parallel.scheduler import checked_client
from dxtreme.study.analyses import analyses_of, possible_in
from dxtreme.study.analyses.bootstrap import (
    COMPARISON,
    ESTIMATES,
    best_name,
    check_resampling,
    chosen,
)
from dxtreme.study.analysis import ON_FIT_SCALE, Analysis, Outcome, Run, Table
from dxtreme.study.cluster import check_cluster, connect
from dxtreme.study.inputs import Inputs, analysed_series, read_covariates
from dxtreme.study.output import PENDING, check_store_name, keep_doubts, tick_off, under_way
from dxtreme.study.provenance import (
    SOURCE,
    covariate_digest,
    released_covariate_digest,
    source_digest,
)
from dxtreme.study.settings import Study


def open_inputs(study: Study) -> Inputs:
    """Open one variable, and refuse whatever would fail later."""
    inputs = Inputs(study, analysed_series(study.data), read_covariates(study))
    for analysis in analyses_of(study):
        inputs.prepared[analysis.name] = analysis.prepare(inputs)
    return inputs


def run_study(study: Study, *, overwrite: bool = False, here: bool = False) -> list[Outcome]:
    """Do whatever the output still lacks, for each variable; on threads if it is done `here`."""
    check_cluster(study.cluster)
    output = Store(study.output.path, study.output.storage_options, lean=True)
    check_store_name(output)
    variables, input_doubts = zip(*map(_opened, study.per_variable()), strict=True)
    names, files = [str(v.series.name) for v in variables], list(map(source_digest, variables))
    nested, header = isinstance(study.data.var, list), _header(study, variables)
    if overwrite:  # A half-made replacement from other files is then begun afresh, not refused.
        header[SOURCE] = "".join(digest or uuid.uuid4().hex for digest in files)
    differing = functools.partial(_differences, header, variables[0])
    with output.resuming(header, overwrite=overwrite, older=differing) as root:
        stores = [
            root.child(k, v.group) if nested else root
            for k, v in zip(names, variables, strict=True)
        ]
        for store in stores:
            check_resampling(store, variables[0].study)
        with contextlib.nullcontext() if here else connect(study.cluster):
            _check_workers(study, variables[0].locations, root)
            working = _working(variables[0].study)
            with under_way([root] if nested else [], []), under_way(stores, working):
                for inputs, digest, store in zip(variables, files, stores, strict=True):
                    _complete(Run(inputs, store, digest))
            doubts = list(map(keep_doubts, stores, input_doubts))
        if nested:
            _join_tables(root, dict(zip(names, stores, strict=True)))
            root.annotate("", {PENDING: None})
    homes = [output.at(name) if nested else output for name in names]
    return list(map(_outcome, variables, homes, doubts))


def _working(study: Study) -> list[str]:
    return [analysis.name for analysis in analyses_of(study) if not analysis.is_idle(study)]


def _complete(run: Run) -> None:
    """Fit and store what the output lacks for one variable, and bring its tables up to date."""
    for analysis in analyses_of(run.study):
        run.results[analysis.name] = analysis.run(run)
        if analysis.ends_with_run:
            tick_off(run.store, analysis.name)
    for analysis in possible_in(run.study.tables):
        for group in () if analysis.name in run.study.tables else analysis.groups:
            if run.store.attrs(group):
                run.store.remove(group)
        for group, table in analysis.tables.items():
            _keep_table(run, analysis, group, table)
        tick_off(run.store, analysis.name)


def _keep_table(run: Run, analysis: Analysis, group: str, table: Table) -> None:
    """Remake a group that was made from other settings, or remove it if it is no longer wanted."""
    store, settings, made = run.store, run.study.tables.get(analysis.name), None
    uses_fit = table.uses_fit(run.study) if callable(table.uses_fit) else table.uses_fit
    if settings and (run.converged or not uses_fit):
        replicates = run.bootstrap and run.bootstrap.replicates.sizes["replicate"]
        state = [best_name(store), replicates] if uses_fit else []
        state += [table.of_files(run)] if table.of_files else []
        if table.on_fit_scale and run.changing_margins is not None:
            # Margins that were fitted jointly are those of the best candidate.
            state += [ON_FIT_SCALE, best_name(store) if run.study.dependence.joint else None]
        stamp = json.dumps([settings.model_dump(), run.study.bootstrap.scheme, *state])
        if store.has(group) and store.attrs(group).get("made_from") == stamp:
            return
        with collected() as warned:
            made = table.make(run)
    if made is not None:
        store.write({group: carrying(made, doubts_among(warned)).assign_attrs(made_from=stamp)})
    elif store.attrs(group):
        store.remove(group)


def _opened(study: Study) -> tuple[Inputs, list[Doubt]]:
    with collected() as warned:
        return open_inputs(study), doubts_among(warned)


def _header(study: Study, variables: Sequence[Inputs]) -> dict[str, Any]:
    """The root attributes of the output. Only a study with the same ones resumes it."""
    first, nested = variables[0], isinstance(study.data.var, list)
    settings: dict[str, Any] = first.study.identity() | {
        "covariate_digest": covariate_digest(first)
    }
    names = [str(inputs.series.name) for inputs in variables]
    settings["data"]["var"] = names if nested else names[0]
    return {"dxtreme_result": VARIABLES if nested else first.group, "settings": settings}


def _differences(header: dict[str, Any], inputs: Inputs, store: Store) -> list[str]:
    """How a store's header differs. One of format 1 has its own digest of the covariates."""
    if not (found := store.differences(header)):
        return []
    settings = header["settings"] | {"covariate_digest": released_covariate_digest(inputs)}
    return min(found, store.differences(header | {"settings": settings}), key=len)


def _check_workers(study: Study, locations: list[str], root: Store) -> None:
    if (client := checked_client()) is None:
        return
    for location in locations:
        check_reachable(client, location, study.data.storage_options)
    check_reachable(client, f"{root.location}/.zattrs", study.output.storage_options)


def _join_tables(root: Store, stores: dict[str, Store]) -> None:
    """The tables of all the variables side by side, like Tables 2 and 3 of Koh et al."""
    for group in (COMPARISON, ESTIMATES):
        tables = {name: store.read(group) for name, store in stores.items() if store.has(group)}
        if len(tables) == len(stores):
            along = xr.Variable("variable", list(tables))
            joined = xr.concat(tables.values(), along, data_vars="all", join="outer")
            root.write({group: joined.drop_attrs(deep=False)})


def _outcome(inputs: Inputs, store: Store, doubts: list[Doubt]) -> Outcome:
    return Outcome(inputs, store, *chosen(store, inputs.group), doubts)


def summarise(outcomes: list[Outcome]) -> str:
    """The text of the estimates and intervals. Doubts are only counted, as warnings follow."""
    place = f"Results are in {public(outcomes[0].inputs.study.output.path)}"
    if count := sum(len(outcome.doubts) for outcome in outcomes):
        place += f", with {count} doubt{'s' * (count > 1)}: see the warning{'s' * (count > 1)}."
    return "\n\n".join([*map(describe, outcomes), place])


def describe(outcome: Outcome) -> str:
    """The findings for one variable: a paragraph for each analysis that has something to say."""
    paragraphs = ("\n".join(each.summary(outcome)) for each in analyses_of(outcome.inputs.study))
    return "\n\n".join(filter(None, paragraphs))
