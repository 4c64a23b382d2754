"""[storms]: a simulated event set, and the losses that it does."""

import functools
from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field

from dxtreme.data.checksum import digest
from dxtreme.data.space.amounts import Joined, joined_to_sites
from dxtreme.defaults import CONFIDENCE
from dxtreme.doubts import announce
from dxtreme.errors import InputError
from dxtreme.inference.recipe import Recipe
from dxtreme.inference.results import description_of, estimate_of, extrapolation_doubts
from dxtreme.io.grids import open_variable
from dxtreme.io.store import Store
from dxtreme.maxstable.result import MaxStableFit
from dxtreme.storms.event_set import EventSet
from dxtreme.storms.losses import CURVES, checked_periods
from dxtreme.storms.result import Storms, read_storms
from dxtreme.storms.source import StormSettings
from dxtreme.storms.stored import PARTS, STORMS, complete_events
from dxtreme.study.analyses.bootstrap import best_name
from dxtreme.study.analysis import Analysis, Outcome, Run, Table
from dxtreme.study.inputs import Inputs, check_at
from dxtreme.study.recipes import as_attribute, changes, group_recipe
from dxtreme.study.settings import Section
from dxtreme.study.text import BOUNDS, as_text

LOSSES = "losses"
CATALOGUE = "storm_catalogue"
_Point = Annotated[list[float], Field(min_length=2, max_length=2)]


class Exposure(Section):
    """The values at risk, on any grid or at points."""

    path: str
    var: str | None = None


class StormSet(Section, arguments_of=[MaxStableFit.storms, Storms.loss_curves]):
    """The arguments of `MaxStableFit.storms`, and of the loss curves."""

    years: int = 1000
    period: float
    seed: int
    at: dict[str, float | str] = {}
    #: Pairs of a value and the fraction that is lost at it, with straight lines between.
    damage: list[_Point] = []
    #: By default every site counts for 1.
    exposure: Exposure | None = None
    periods: list[float] | None

    def uses_of_dependence(self) -> list[str]:
        return ["[storms]"]


def _prepare(inputs: Inputs) -> xr.DataArray | None:
    """Check the settings of the storms, and return the exposure if losses are wanted."""
    settings = inputs.study.storms
    if inputs.study.dependence.margins == "ranks":
        raise InputError("[storms] needs fitted margins. Leave out dependence.margins.")
    margins = inputs.prepared["margins"]
    needed = {*margins.covariates, *inputs.prepared["dependence"].covariates}
    if margins.spec.by:
        needed.add(margins.spec.by)
    check_at("storms.at", settings.at, needed)
    StormSettings.checked(settings.years, settings.period, settings.seed, settings.at)

    if not settings.damage:
        if settings.exposure or settings.periods:
            raise InputError("Losses need storms.damage, such as [[50, 0], [150, 1]].")
        return None
    checked_periods(settings.periods, settings.years)
    _check_damage(settings.damage)
    if settings.exposure is None:
        return xr.DataArray(1.0)
    exposure = open_variable(settings.exposure.path, settings.exposure.var, None).compute()
    _at_all_sites(exposure, inputs)  # It refuses an exposure that cannot be placed.
    return exposure


def _check_damage(points: list[list[float]]) -> None:
    values, fractions = np.transpose(points)
    are_rising = (np.diff(values) > 0).all()
    are_fractions = ((fractions >= 0) & (fractions <= 1)).all()
    if not (are_rising and are_fractions):
        raise InputError("storms.damage takes pairs of a rising value and a fraction from 0 to 1.")


def _at_all_sites(exposure: xr.DataArray, inputs: Inputs) -> Joined:
    """The exposure at every site. Faulty values count as 0, since their sites may get no model."""
    request = inputs.prepared["dependence"].request
    known = exposure.where(np.isfinite(exposure) & (exposure >= 0), 0)
    everywhere = np.ones(len(request.sites), bool)
    return joined_to_sites("storms.exposure", known, request.maxima, request.sites, everywhere)


def _run(run: Run) -> None:
    """Draw what the output lacks. Storms of other settings or of another fit are removed."""
    if not run.converged:
        return
    given = run.study.storms
    store = run.store
    settings = StormSettings.checked(given.years, given.period, given.seed, given.at)
    candidate = best_name(store)

    def recipe(asked: StormSettings) -> Recipe:
        return group_recipe(PARTS, asked.as_stored(), candidate=candidate)

    released = settings.with_plain_seed()
    if not changes(store, recipe(released)):  # A released set goes on with its own random numbers.
        settings = released
    elif changes(store, recipe(settings)):
        store.remove(STORMS)
        store.remove(PARTS)
        store.annotate(PARTS, as_attribute(recipe(settings)))
    estimate = estimate_of(run.fit)
    complete_events(EventSet.of(estimate.family.storm_source(estimate, settings)), store)


def _catalogue(run: Run) -> xr.Dataset:
    # A table keeps its doubts, so those of the storms' climate are raised here.
    announce(extrapolation_doubts(estimate_of(run.fit), run.study.storms.at))
    return read_storms(run.store).catalogue


def _losses(run: Run) -> xr.Dataset | None:
    settings = run.study.storms
    if not settings.damage:
        return None
    values, fractions = np.transpose(settings.damage)
    damage: Any = functools.partial(np.interp, xp=values, fp=fractions)
    exposure = run.inputs.prepared[STORMS]
    return read_storms(run.store).loss_curves(
        exposure, damage, settings.periods, bootstrap=run.bootstrap, confidence=CONFIDENCE
    )


def _exposure_digest(run: Run) -> str:
    exposure = run.inputs.prepared[STORMS]
    if exposure is None:
        return ""
    values = exposure.values.astype(float)
    if run.study.storms.exposure is None:
        return digest(values)
    # The same values may have moved to other places.
    return digest(values, _at_all_sites(exposure, run.inputs).at_sites)


def loss_rows(store: Store, name: str) -> pd.DataFrame:
    """One of the stored `CURVES`, with a row for each period."""
    table = store.read(LOSSES)
    columns = {"fitted": table[name].sel(dependence="fitted")}
    if f"{name}_limits" in table:
        columns |= {bound: table[f"{name}_limits"].sel(bound=bound) for bound in BOUNDS}
    for kind, title in (("none", "if independent"), ("total", "if totally dependent")):
        columns[title] = table[name].sel(dependence=kind)
    periods = pd.Index([f"{p:g}" for p in table["period"].values], name="period")
    return pd.DataFrame({title: values.values for title, values in columns.items()}, periods)


def _summary(outcome: Outcome) -> Iterator[str]:
    store = outcome.store
    if store.has(CATALOGUE):
        count = store.read(CATALOGUE, lazy=True).sizes["storm"]
        yield f"{description_of(outcome.result(STORMS)).title}. There are {count:,}."
    if store.has(LOSSES):
        for name, title in CURVES.items():
            yield title.capitalize()
            yield as_text(loss_rows(store, name))


ANALYSIS = Analysis(
    STORMS,
    StormSet,
    prepare=_prepare,
    run=_run,
    tables={
        CATALOGUE: Table(_catalogue, uses_fit=True),
        LOSSES: Table(_losses, uses_fit=True, of_files=_exposure_digest),
    },
    summary=_summary,
    groups=(STORMS, PARTS),
)
