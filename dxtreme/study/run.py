"""Running a study, so that the same command resumes it."""

from typing import Any, NamedTuple

import xarray as xr

from dxtreme.cluster.preflight import check_reachable
from dxtreme.cluster.scheduler import checked_client
from dxtreme.data.store import Store
from dxtreme.inference.replicates import Bootstrap
from dxtreme.loading import VARIABLES, load_group
from dxtreme.margins.margin_fit import MarginFit
from dxtreme.study.clusters import check_cluster, connect
from dxtreme.study.daily_inputs import DailyInputs
from dxtreme.study.daily_stages import run_daily_stages
from dxtreme.study.inputs import Inputs
from dxtreme.study.settings import Study
from dxtreme.study.stages import COMPARISON, check_resampling, chosen, run_stages
from dxtreme.study.tables import ESTIMATES


class Outcome(NamedTuple):
    """The results for one variable, as the output holds them."""

    inputs: Inputs | DailyInputs
    store: Store
    #: The dependence, or the model of the daily series.
    fit: Any
    bootstrap: Bootstrap | None

    @property
    def margins(self) -> MarginFit:
        """Of a study of maxima."""
        return self.fit.margins or load_group(self.store, MarginFit._group, None, trusted=True)


def open_inputs(study: Study) -> Inputs | DailyInputs:
    """Open one variable, and refuse whatever would fail later."""
    return DailyInputs.of(study) if study.daily else Inputs.of(study)


def run_study(study: Study, *, overwrite: bool = False) -> list[Outcome]:
    """Do whatever the output still lacks, for each variable."""
    check_cluster(study.cluster)
    variables = [open_inputs(each) for each in study.per_variable()]
    names, files = [str(v.series.name) for v in variables], [v.signature() for v in variables]
    nested, group = isinstance(study.data.var, list), variables[0].group
    settings = study.identity()
    settings["covariate_digest"] = variables[0].covariate_digest
    settings["data"]["var"] = names if nested else names[0]
    header = {"dxtreme_result": VARIABLES if nested else group, "settings": settings}
    # With overwrite, a half-made replacement from other files is then begun afresh, not refused.
    # A study of daily values has no maxima that could vouch for changed files.
    if overwrite or study.daily:
        header["source_digest"] = "".join(files)
    output = Store(study.output.path, study.output.storage_options)
    with output.resuming(header, overwrite=overwrite) as root:
        stores = [root.child(name, group) if nested else root for name in names]
        for store in stores:
            check_resampling(store, variables[0].study.bootstrap)
        with connect(study.cluster):
            _check_workers(study, variables[0].locations, root)
            for inputs, digest, store in zip(variables, files, stores, strict=True):
                if isinstance(inputs, DailyInputs):
                    run_daily_stages(inputs, store)
                else:
                    run_stages(inputs, digest, store)
        if nested:
            _join_tables(root, dict(zip(names, stores, strict=True)))
    homes = [output.at(name) if nested else output for name in names]
    return [_outcome(inputs, home) for inputs, home in zip(variables, homes, strict=True)]


def _check_workers(study: Study, locations: list[str], root: Store) -> None:
    client = checked_client()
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


def _outcome(inputs: Inputs | DailyInputs, store: Store) -> Outcome:
    fit, boot = chosen(store, None, inputs.group)
    return Outcome(inputs, store, fit, boot and boot._announced())
