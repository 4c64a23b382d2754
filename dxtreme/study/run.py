"""Running a study, so that the same command resumes it, and summarising what it found."""

import contextlib
import uuid
from typing import NamedTuple

import xarray as xr

from dxtreme.doubts import Doubt, carrying, collected, doubts_among
from dxtreme.inference.recipe import Recipe
from dxtreme.io.paths import public
from dxtreme.io.store import Store
from dxtreme.loading import VARIABLES, confidence_of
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
from dxtreme.study.analysis import Analysis, Outcome, Run, Table
from dxtreme.study.cluster import check_cluster, connect
from dxtreme.study.inputs import Inputs, analysed_series, read_covariates
from dxtreme.study.output import PENDING, check_store_name, keep_doubts, tick_off, under_way
from dxtreme.study.provenance import (
    SOURCE,
    covariate_digest,
    released_covariate_digest,
    source_digest,
)
from dxtreme.study.recipes import (
    as_attribute,
    as_root_attributes,
    changes,
    fit_recipe,
    group_recipe,
)
from dxtreme.study.settings import Study
from dxtreme.study.text import counted


class _Variable(NamedTuple):
    """One variable of a study, opened and checked."""

    name: str
    inputs: Inputs
    #: The digest of its files, or None if only their values can tell a change.
    files: str | None
    #: The doubts that opening it raised.
    doubts: list[Doubt]


def open_inputs(study: Study, sample: bool = True) -> Inputs:
    """Open one variable, and refuse whatever would fail later. See `analysed_series`."""
    inputs = Inputs(study, analysed_series(study.data, sample), read_covariates(study))
    for analysis in analyses_of(study):
        inputs.prepared[analysis.name] = analysis.prepare(inputs)
    return inputs


def run_study(study: Study, *, overwrite: bool = False, here: bool = False) -> list[Outcome]:
    """Do whatever the output still lacks, for each variable; on threads if it is done `here`."""
    check_cluster(study.cluster)
    output = Store(study.output.path, study.output.storage_options, lean=True)
    check_store_name(output)
    variables = [_open_variable(each) for each in study.per_variable()]
    # Opening the data may settle some settings, such as that no dependence can be fitted.
    first = variables[0].inputs
    # With a list of variables, each has a result of its own inside the output.
    nested = isinstance(study.data.var, list)

    with _resuming(output, variables, nested, overwrite) as root:
        stores = [root]
        if nested:
            stores = [root.child(each.name, each.inputs.group) for each in variables]
        for store in stores:
            check_resampling(store, first.study)

        with contextlib.nullcontext() if here else connect(study.cluster):
            _check_workers(study, first.locations, root)
            doubts = _complete_variables(variables, stores, root if nested else None)
        if nested:
            names = [each.name for each in variables]
            _join_tables(root, dict(zip(names, stores, strict=True)))
            root.annotate("", {PENDING: None})

    outcomes = []
    for variable, own_doubts in zip(variables, doubts, strict=True):
        store = output.at(variable.name) if nested else output
        fit, bootstrap = chosen(store, variable.inputs.group)
        outcomes.append(Outcome(variable.inputs, store, fit, bootstrap, own_doubts))
    return outcomes


def _open_variable(study: Study) -> _Variable:
    with collected() as warned:
        inputs = open_inputs(study)
    return _Variable(str(inputs.series.name), inputs, source_digest(inputs), doubts_among(warned))


def _resuming(
    output: Store, variables: list[_Variable], nested: bool, overwrite: bool
) -> contextlib.AbstractContextManager[Store]:
    """Open the output for writing. One whose fits have another recipe is refused."""
    first = variables[0].inputs
    names = [variable.name for variable in variables]
    result = VARIABLES if nested else first.group
    tables = first.study.identity()
    tables["data"]["var"] = names if nested else names[0]
    recipe = fit_recipe(result, tables, covariate_digest(first))

    source = {}
    if overwrite:  # A half-made replacement from other files is then begun afresh, not refused.
        source[SOURCE] = "".join(variable.files or uuid.uuid4().hex for variable in variables)

    def differing(store: Store) -> list[str]:
        found = changes(store, recipe)
        if found:  # The first release had another digest of the same covariates.
            released = fit_recipe(result, tables, released_covariate_digest(first))
            found = min(found, changes(store, released), key=len)
        return found + store.differences(source)

    header = as_root_attributes(recipe) | source
    return output.resuming(header, overwrite=overwrite, older=differing)


def _complete_variables(
    variables: list[_Variable], stores: list[Store], outer: Store | None
) -> list[list[Doubt]]:
    """Finish the result of each variable, and return the doubts of each.

    `outer` is the store that holds the others, if they are nested.
    """
    pairs = list(zip(variables, stores, strict=True))
    working = _working(variables[0].inputs.study)
    with under_way([outer] if outer else [], []), under_way(stores, working):
        for variable, store in pairs:
            _complete(Run(variable.inputs, store, variable.files))
    return [keep_doubts(store, variable.doubts) for variable, store in pairs]


def _working(study: Study) -> list[str]:
    return [analysis.name for analysis in analyses_of(study) if not analysis.is_idle(study)]


def _complete(run: Run) -> None:
    """Fit and store what the output lacks for one variable, and bring its tables up to date."""
    if confidence_of(run.store) != run.confidence:
        run.store.annotate("", {"confidence": run.confidence})
    for analysis in analyses_of(run.study):
        run.results[analysis.name] = analysis.run(run)
        if analysis.ends_with_run:
            tick_off(run.store, analysis.name)
    for analysis in possible_in(run.study.tables):
        if analysis.name not in run.study.tables:
            for group in analysis.groups:
                _remove_if_begun(run.store, group)
        for group, table in analysis.tables.items():
            _keep_table(run, analysis, group, table)
        tick_off(run.store, analysis.name)
    for analysis in analyses_of(run.study):
        for group in analysis.scratch:
            if run.store.children(group):
                run.store.remove(group)


def _keep_table(run: Run, analysis: Analysis, group: str, table: Table) -> None:
    """Remake a group whose recipe has changed, or remove it if it is no longer wanted."""
    store = run.store
    is_asked_for = analysis.name in run.study.tables
    if not is_asked_for or (table.follows_fit(run.study) and not run.converged):
        _remove_if_begun(store, group)
        return

    recipe = _table_recipe(run, analysis, group, table)
    if store.has(group) and not changes(store, recipe, analysis.settings):
        return

    with collected() as warned:
        made = table.make(run)
    if made is None:
        _remove_if_begun(store, group)
        return
    made = carrying(made, doubts_among(warned))
    store.write({group: made.assign_attrs(as_attribute(recipe))})


def _table_recipe(run: Run, analysis: Analysis, group: str, table: Table) -> Recipe:
    study = run.study
    follows_fit = table.follows_fit(study)
    on_fit_scale = table.on_fit_scale and run.changing_margins is not None

    candidate = replicates = None
    # Margins that were fitted jointly are those of the best candidate.
    if follows_fit or (on_fit_scale and study.dependence.joint):
        candidate = best_name(run.store)
    if follows_fit and run.bootstrap:
        replicates = run.bootstrap.replicates.sizes["replicate"]
    return group_recipe(
        group,
        study.tables[analysis.name].changed_keys(),
        scheme=study.bootstrap.scheme,
        candidate=candidate,
        replicates=replicates,
        on_fit_scale=on_fit_scale,
        files=table.of_files(run) if table.of_files else None,
        confidence=run.confidence,
    )


def _remove_if_begun(store: Store, group: str) -> None:
    if store.attrs(group):
        store.remove(group)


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


def summarise(outcomes: list[Outcome]) -> str:
    """The text that ends a study. Doubts are only counted, since their warnings follow."""
    ending = f"Results are in {public(outcomes[0].inputs.study.output.path)}"
    count = sum(len(outcome.doubts) for outcome in outcomes)
    if count:
        warnings = "warning" if count == 1 else "warnings"
        ending += f", with {counted(count, 'doubt')}: see the {warnings}."
    return "\n\n".join([*map(describe, outcomes), ending])


def describe(outcome: Outcome) -> str:
    """The findings for one variable: a paragraph for each analysis that has something to say."""
    analyses = analyses_of(outcome.inputs.study)
    paragraphs = ["\n".join(analysis.summary(outcome)) for analysis in analyses]
    return "\n\n".join(paragraph for paragraph in paragraphs if paragraph)
