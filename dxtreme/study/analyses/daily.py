"""What the studies of daily values share: their candidates, their provenance and their spells."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Annotated, Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field

from dxtreme.defaults import DAILY_QUANTILE
from dxtreme.errors import InputError
from dxtreme.inference.resampling.driver import folder_name
from dxtreme.inference.resampling.replicates import CHECKPOINTS
from dxtreme.inference.results import estimate_of
from dxtreme.io.store import Store
from dxtreme.loading import load_group
from dxtreme.study.analyses.bootstrap import (
    CANDIDATES,
    candidate_stores,
    comparison_lines,
    put_forward_best,
)
from dxtreme.study.analysis import Outcome, Run
from dxtreme.study.cost import SECONDS, predicted_times
from dxtreme.study.inputs import Inputs, make_model
from dxtreme.study.provenance import SOURCE, axes_digest, is_unchanged, was_fitted_to
from dxtreme.study.settings import At, Estimated, Section, Share
from dxtreme.study.shown_climate import ShownClimate
from dxtreme.study.subject import keep_subject
from dxtreme.study.text import BOUNDS, as_text, short_label
from dxtreme.study.trends import result_lines

SPELLS = "spells"
#: A chance or period without limits has so many significant digits.
SPELL_DIGITS = 2
#: The attribute with a digest of the values on which unfinished chains were begun.
SAMPLED = "sampled_digest"
_AXES = "axes_digest"


class Spells(Section):
    """What the two models of daily series share in asking for long spells."""

    days: Annotated[list[Annotated[int, Field(ge=1)]], Field(min_length=1)]
    #: By default the fitted one.
    quantiles: list[Share] = []
    at: At = {}


class DailyModel(Section):
    """The keys that every model of daily values has."""

    decides_fits = True
    free_keys: ClassVar = {"checks", "spells", "max_sites"}

    #: The model's own keyword arguments.
    parameters: dict[str, bool | Estimated] = {}
    #: Models to choose among: by name, what each changes in `parameters`.
    candidates: dict[str, dict[str, bool | Estimated]] = {}
    quantile: float = DAILY_QUANTILE
    minima: bool = False


def daily_models(settings: DailyModel, table: str, kind: Any, usual: Any = ()) -> dict[str, Any]:
    """The candidates by name, or a lone model under "".

    `usual` are the parameters that apply unless the table gives others.
    """
    shared = dict(usual) | settings.parameters
    if not settings.candidates:
        return {"": make_model(kind, shared, f"{table}.parameters")}
    return {
        folder_name(name): make_model(kind, shared | own, f"{table}.candidates.{name}")
        for name, own in settings.candidates.items()
    }


def check_quantiles(table: str, quantiles: list[float], fitted: float) -> None:
    """Refuse quantiles about which the fit says nothing."""
    if min(quantiles, default=fitted) < fitted:
        raise InputError(f"{table}.quantiles must not be below the fitted quantile, {fitted:g}.")


def fit_daily(run: Run, models: Mapping[str, Any], fit_into: Callable[[Store, Any], None]) -> None:
    """Have `fit_into` store each model that the output lacks, and put the best forward."""
    _check_source(run, list(models))
    keep_subject(run)
    group = run.inputs.group
    homes = {"": run.store} if "" in models else candidate_stores(run, list(models))
    for name, home in homes.items():
        if not home.has(group):
            fit_into(home, models[name])
    if "" not in models:
        fits = {name: load_group(home, group, None, trusted=True) for name, home in homes.items()}
        put_forward_best(fits, list(fits), run.store)
    run.fit = load_group(run.store, group, run.inputs.series, trusted=True)


def _check_source(run: Run, names: list[str]) -> None:
    """Refuse an output of other data, and record the digests of the present files."""
    store = run.store
    axes = axes_digest(run.inputs.series)
    if not is_unchanged(run.inputs, store.attrs("").get(SOURCE), run.files):
        candidates = [store.at(f"{CANDIDATES}/{name}") for name in names if name]
        if difference := _difference_of_data(run.inputs, [store, *candidates], axes):
            raise store.mismatch([difference])
    store.annotate("", {SOURCE: run.files or "", _AXES: axes})


def _difference_of_data(inputs: Inputs, stores: list[Store], axes: str) -> str | None:
    """Why work in the output or its candidates cannot be used with new files, or None if it can."""
    name = inputs.series.name
    fitted = [store for store in stores if store.has(inputs.group)]
    sampling = [store for store in stores if store not in fitted and store.children(CHECKPOINTS)]

    if (fitted or sampling) and stores[0].attrs("").get(_AXES, axes) != axes:
        return f"the coordinates, time stamps or units of '{name}' differ"
    # Chains that know their values are checked when they go on. Older ones cannot be.
    if any(SAMPLED not in store.attrs("") for store in sampling):
        return f"the files of '{name}' have changed"
    if not fitted and any(store.groups() for store in stores):
        return f"the files of '{name}' may have changed, and its fit is lost"
    if fitted and not was_fitted_to(fitted[0], inputs.group, inputs.series):
        return f"the values of '{name}' differ"
    return None


def along(dim: str, tables: dict[Any, Any]) -> Any:
    """Tables joined along a new dimension, with their keys as its labels."""
    labels = xr.Variable(dim, list(tables))
    return xr.concat(tables.values(), labels, data_vars="all", coords="minimal", join="outer")


def daily_summary(outcome: Outcome) -> Iterator[str]:
    """The fit, its bootstrap and its spells."""
    yield from comparison_lines(outcome.store)
    climate = ShownClimate.of(outcome.store)
    title, *rest = result_lines(outcome.fit, climate, outcome.confidence)
    yield f"{outcome.inputs.series.name}: {title}"
    yield from rest
    if outcome.bootstrap:
        yield ""
        yield from result_lines(outcome.bootstrap, climate, outcome.confidence)
    if outcome.store.has(SPELLS):
        table, are_medians = spell_table(outcome.store.read(SPELLS), outcome.fit)
        title = "Spells, medians over the sites" if are_medians else "Spells"
        yield ""
        yield f"{title}. Periods are in years."
        yield as_text(table, SPELL_DIGITS)


def daily_size(
    seconds: Callable[[Inputs, int], float], inputs: Inputs, cores: int
) -> Iterator[tuple[str, str]]:
    """What `inspect` says of the work, given the `seconds` of its fits on so many cores."""
    yield "Days", f"{len(inputs.blocks):,} in the months chosen"
    yield "Sites", f"{inputs.n_sites:,}"
    label, times = predicted_times(
        lambda n: SECONDS["start"] + seconds(inputs, n), cores, inputs.study.bootstrap.n
    )
    yield label, f"{times}; a rough figure, without checks and spells"


def spell_table(spells: xr.Dataset, fit: Any) -> tuple[pd.DataFrame, bool]:
    """One row for each case, and whether its entries are medians over sites."""
    sites = estimate_of(fit).variables["status"].dims
    if sites:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # If no site has a fit.
            # The value of one site, as in the sentences, and not the mean of two.
            spells = spells.compute().reduce(np.nanquantile, sites, q=0.5, method="nearest")

    columns = {}
    for name, values in spells.items():
        if "bound" in values.dims:
            for bound in BOUNDS:
                columns[str(name).replace("limits", bound)] = values.sel(bound=bound)
        else:
            columns[str(name)] = values
    table = xr.Dataset({name: columns[name].reset_coords(drop=True) for name in sorted(columns)})
    rows = table.to_dataframe()
    return rows.rename(index=short_label), bool(sites)
