"""Running a study stage by stage, so that the same command resumes it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import xarray as xr

from dxtreme.cluster.preflight import check_reachable
from dxtreme.cluster.scheduler import checked_client, persist
from dxtreme.data.axes import time_dim
from dxtreme.data.checksum import site_checksums
from dxtreme.data.locations import public
from dxtreme.data.store import Store, differences
from dxtreme.inference.replicates import Bootstrap
from dxtreme.inference.resampling import CHECKPOINTS, run_bootstrap
from dxtreme.inference.results import Fit
from dxtreme.loading import load_group
from dxtreme.margins.gev import fit_gev
from dxtreme.margins.gev_result import GevFit
from dxtreme.maxstable.fit import fit_maxstable
from dxtreme.maxstable.result import MaxStableFit
from dxtreme.study.clusters import check_cluster, connect
from dxtreme.study.inputs import Inputs
from dxtreme.study.settings import Resampling, Study

_MAXIMA = "maxima"


class Outcome(NamedTuple):
    """The results of a study, as its output holds them."""

    inputs: Inputs
    margins: GevFit
    dependence: MaxStableFit
    bootstrap: Bootstrap | None


def run_study(study: Study, *, overwrite: bool = False) -> Outcome:
    """Do whatever the output still lacks."""
    check_cluster(study.cluster)
    inputs = Inputs.of(study)
    files = inputs.signature()
    settings = study.identity()
    settings["data"]["var"] = inputs.series.name
    header = {"dxtreme_result": MaxStableFit._group, "settings": settings}
    if overwrite:  # Then a half-made replacement from other files is started afresh, not refused.
        header["source_digest"] = files
    output = Store(study.output.path, study.output.storage_options)
    with output.resuming(header, overwrite=overwrite) as store:
        _check_resampling(store, study.bootstrap)
        with connect(study.cluster):
            client = checked_client()
            for location in inputs.locations:
                check_reachable(client, location, study.data.storage_options)
            check_reachable(client, f"{store.location}/.zattrs", study.output.storage_options)
            _run_stages(inputs, files, store)
    fit = load_group(output, MaxStableFit._group, None, trusted=True)
    boot = (
        load_group(output, Bootstrap._group, None, True) if output.has(Bootstrap._group) else None
    )
    return Outcome(inputs, fit.margins or GevFit._load(output), fit, boot and boot._announced())


def _run_stages(inputs: Inputs, files: str, store: Store) -> None:
    study, minima = inputs.study, inputs.study.maxima.minima
    maxima = _maxima_stage(inputs, files, store)
    margins = _stage(
        store,
        GevFit,
        maxima,
        lambda: fit_gev(maxima, **dict(study.margins), minima=minima).persist(),
    )
    options = study.dependence.model_dump(exclude={"model", "parameters"})
    options["margins"] = margins if options["margins"] == "gev" else "ranks"
    fit = _stage(
        store,
        MaxStableFit,
        maxima,
        lambda: fit_maxstable(maxima, inputs.model, by=study.margins.by, minima=minima, **options),
    )
    if study.bootstrap.n:
        settings = study.bootstrap.model_dump(exclude={"n"})
        store.annotate("", {"resampling": settings})
        run_bootstrap([fit._for_resampling()], study.bootstrap.n, settings, [store])


def _stage(store: Store, kind: type[Fit], maxima: xr.DataArray, make: Callable[[], Fit]) -> Any:
    if store.has(kind._group):
        return load_group(store, kind._group, maxima, trusted=True)
    fit = make()
    store.write(fit._own_groups())
    return fit


def _maxima_stage(inputs: Inputs, files: str, store: Store) -> xr.DataArray:
    """Later stages read the stored maxima, so a lost worker never goes back to the raw series."""
    name = str(inputs.maxima.name)
    if not store.has(_MAXIMA):
        (maxima,) = persist("Block maxima", inputs.maxima)
        source = {"source": public(inputs.study.data.path), "source_digest": files}
        store.write({_MAXIMA: maxima.to_dataset().assign_attrs(source)})
    stored = store.read(_MAXIMA, lazy=True)[name]
    if store.attrs(_MAXIMA)["source_digest"] != files:
        if not _same_values(stored, persist("Comparing maxima", inputs.maxima)[0]):
            raise store.mismatch([f"the maxima of '{name}' differ"])
        store.annotate(_MAXIMA, {"source_digest": files})
    return stored


def _same_values(stored: xr.DataArray, fresh: xr.DataArray) -> bool:
    if stored.sizes != fresh.sizes or time_dim(stored) != (time := time_dim(fresh)):
        return False
    sums = (site_checksums(maxima, time).compute() for maxima in (stored, fresh))
    return stored[time].equals(fresh[time]) and next(sums).equals(next(sums))


def _check_resampling(store: Store, wanted: Resampling) -> None:
    """Replicates may be added to an output, but only of the kind that it has."""
    if wanted.n and (store.has(Bootstrap._group) or store.children(CHECKPOINTS)):
        found = store.attrs("")["resampling"]
        if differing := differences(found, wanted.model_dump(exclude={"n"}), "bootstrap."):
            raise store.mismatch(differing)
