"""[storms]: a simulated event set, and the losses that it does."""

import functools
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field

from dxtreme.data.checksum import digest
from dxtreme.data.space.amounts import joined_to_sites
from dxtreme.data.space.sites import Sites
from dxtreme.data.units import percent, written
from dxtreme.doubts import announce
from dxtreme.errors import InputError
from dxtreme.inference.recipe import Recipe
from dxtreme.inference.results import description_of, estimate_of, extrapolation_doubts
from dxtreme.io.store import Store
from dxtreme.loading import confidence_of
from dxtreme.maxstable.result import MaxStableFit
from dxtreme.storms.event_set import EventSet
from dxtreme.storms.losses import AVERAGE, CURVES, checked_periods
from dxtreme.storms.result import Storms, read_storms
from dxtreme.storms.source import StormSettings
from dxtreme.storms.stored import PARTS, STORMS, complete_events
from dxtreme.study.analyses.bootstrap import best_name
from dxtreme.study.analysis import Analysis, Outcome, Run, Table
from dxtreme.study.exposure import read_exposure
from dxtreme.study.inputs import Inputs, check_at
from dxtreme.study.recipes import as_attribute, changes, group_recipe, stored_recipe
from dxtreme.study.rounding import rounded_to_limits, significant
from dxtreme.study.settings import File, Section, Study
from dxtreme.study.shown_climate import ShownClimate, storm_climate
from dxtreme.study.subject import file_name
from dxtreme.study.text import BOUNDS, as_text

LOSSES = "losses"
CATALOGUE = "storm_catalogue"
#: A loss without limits has so many significant digits, since the simulation allows no more.
LOSS_DIGITS = 2
_TOTAL = "total_exposure"
_Point = Annotated[list[float], Field(min_length=2, max_length=2)]


class Exposure(File):
    """The values at risk, on any grid or at points."""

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
    deductible: Annotated[float, Field(ge=0)] | None
    limit: Annotated[float, Field(ge=0)] | None
    periods: list[float] | None

    def storm_settings(self) -> StormSettings:
        """The checked settings of the set."""
        return StormSettings.checked(self.years, self.period, self.seed, self.at)

    def uses_of_dependence(self) -> list[str]:
        return ["[storms]"]


class _Values(NamedTuple):
    """The exposure of a study, and a digest that changes with its values or their places."""

    exposure: xr.DataArray
    digest: str
    #: Its sum over the sites, if it comes from a file.
    total: float | None = None


def _set_of(study: Study) -> StormSet:
    """The table that asks for storms: [storms], or one that extends it."""
    (table,) = (each for each in study.tables.values() if isinstance(each, StormSet))
    return table


def _prepare(inputs: Inputs) -> None:
    if inputs.study.dependence.margins == "ranks":
        raise InputError("[storms] needs fitted margins. Leave out dependence.margins.")
    margins = inputs.prepared["margins"]
    needed = {*margins.covariates, *inputs.prepared["dependence"].covariates}
    if margins.spec.by:
        needed.add(margins.spec.by)
    check_at("storms.at", inputs.study.storms.at, needed)
    request = inputs.prepared["dependence"].request
    prepare_set(inputs, STORMS, request.maxima, request.sites)


def prepare_set(inputs: Inputs, table: str, like: xr.DataArray, sites: Sites) -> None:
    """Check the settings of the storms, and open the exposure if losses are wanted."""
    settings = _set_of(inputs.study)
    settings.storm_settings()
    if not settings.damage:
        if settings.exposure or settings.periods or settings.deductible or settings.limit:
            raise InputError(f"Losses need {table}.damage, such as [[50, 0], [150, 1]].")
        return
    checked_periods(settings.periods, settings.years)
    _check_damage(table, settings.damage)
    if settings.exposure is None:
        inputs.prepared[LOSSES] = _Values(xr.DataArray(1.0), digest(np.array(1.0)))
        return
    exposure = read_exposure(settings.exposure, settings.exposure.var)
    # Faulty values count as 0 here, since their sites may get no model.
    known = exposure.where(np.isfinite(exposure) & (exposure >= 0), 0)
    joined = joined_to_sites(f"{table}.exposure", known, like, sites, np.ones(len(sites), bool))
    checksum = digest(exposure.values.astype(float), joined.at_sites)
    inputs.prepared[LOSSES] = _Values(exposure, checksum, float(joined.at_sites.sum()))


def _check_damage(table: str, points: list[list[float]]) -> None:
    values, fractions = np.transpose(points)
    are_rising = (np.diff(values) > 0).all()
    are_fractions = ((fractions >= 0) & (fractions <= 1)).all()
    if not (are_rising and are_fractions):
        raise InputError(
            f"{table}.damage takes pairs of a rising value and a fraction from 0 to 1."
        )


def draw_set(run: Run) -> None:
    """Draw what the output lacks. Storms of other settings or of another fit are removed."""
    if not run.converged:
        return
    store = run.store
    settings = _set_of(run.study).storm_settings()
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
    announce(extrapolation_doubts(estimate_of(run.fit), _set_of(run.study).at))
    return read_storms(run.store).catalogue


def _losses(run: Run) -> xr.Dataset | None:
    settings = _set_of(run.study)
    if not settings.damage:
        return None
    values, fractions = np.transpose(settings.damage)
    damage: Any = functools.partial(np.interp, xp=values, fp=fractions)
    at_risk = run.inputs.prepared[LOSSES]
    curves = read_storms(run.store).loss_curves(
        at_risk.exposure,
        damage,
        settings.periods,
        deductible=settings.deductible,
        limit=settings.limit,
        bootstrap=run.bootstrap,
        confidence=run.confidence,
    )
    return curves if at_risk.total is None else curves.assign_attrs({_TOTAL: at_risk.total})


def _exposure_digest(run: Run) -> str:
    values = run.inputs.prepared.get(LOSSES)
    return values.digest if values else ""


def loss_rows(store: Store, name: str) -> pd.DataFrame:
    """One of the stored `CURVES`, with a row for each period."""
    table = store.read(LOSSES)
    columns = {"fitted": table[name].sel(dependence="fitted")}
    if f"{name}_limits" in table:
        columns |= {bound: table[f"{name}_limits"].sel(bound=bound) for bound in BOUNDS}
    if f"{name}_tail_mean" in table:  # The first two releases did not store it.
        columns["mean beyond"] = table[f"{name}_tail_mean"].sel(dependence="fitted")
    for kind, title in (("none", "if independent"), ("total", "if totally dependent")):
        columns[title] = table[name].sel(dependence=kind)
    periods = pd.Index([f"{p:g}" for p in table["period"].values], name="period")
    return pd.DataFrame({title: values.values for title, values in columns.items()}, periods)


def _loss_keys(store: Store) -> dict[str, Any]:
    """The keys of the study with which the stored losses were found."""
    return (stored_recipe(store, LOSSES) or {}).get("keys", {})


def loss_units(store: Store) -> str:
    """The units of the exposure, or else words that stand for them."""
    if units := store.read(LOSSES)["yearly_total"].attrs.get("units"):
        return written(units)
    return "units of exposure" if _loss_keys(store).get("exposure") else "site values"


def loss_in_words(store: Store, loss: float, limits: Sequence[float] | None) -> str:
    """A loss with its units, and its limits if it has some."""
    if limits is None:
        return f"{significant(loss, LOSS_DIGITS)} {loss_units(store)}"
    estimate, lower, upper = rounded_to_limits(loss, *limits)
    confidence = percent(confidence_of(store))
    return f"{estimate} {loss_units(store)} ({confidence} limits {lower} to {upper})"


def average_loss(store: Store) -> Iterator[str]:
    """A sentence with the average annual loss, if it is stored."""
    table = store.read(LOSSES)
    if AVERAGE not in table:
        return
    limits = table[f"{AVERAGE}_limits"].values.tolist() if f"{AVERAGE}_limits" in table else None
    average = table[AVERAGE].sel(dependence="fitted").item()
    yield f"The average annual loss is {loss_in_words(store, average, limits)}."


def loss_assumptions(store: Store) -> Iterator[str]:
    """Sentences about the exposure, the damage and the terms that the losses assume."""
    keys = _loss_keys(store)
    if exposure := keys.get("exposure"):
        total = store.attrs(LOSSES).get(_TOTAL)
        in_all = f", {significant(total, 3)} {loss_units(store)} in all" if total else ""
        yield f"The losses assume the exposure in {file_name(exposure['path'])}{in_all}."
    else:
        yield "No exposure was given, so each site is worth 1 site value, and losses count those."
    if points := keys.get("damage"):
        shares = ", ".join(f"{percent(share)} at {value:g}" for value, share in points)
        yield f"The share of a value that is lost is {shares}, with straight lines between."
    terms = [f"a {key} of {keys[key]:,.10g}" for key in ("deductible", "limit") if keys.get(key)]
    if terms:
        yield f"In each storm, each risk has {' and '.join(terms)}."


def summary_lines(outcome: Outcome) -> Iterator[str]:
    """The size of the set, and its losses."""
    store = outcome.store
    if store.has(CATALOGUE):
        count = store.read(CATALOGUE, lazy=True).sizes["storm"]
        climate = ShownClimate.of(store).words(storm_climate(store))
        yield f"{description_of(outcome.result(STORMS)).title}{climate}. There are {count:,}."
    if store.has(LOSSES):
        for name, title in CURVES.items():
            yield f"{title.capitalize()}, in {loss_units(store)}"
            yield as_text(loss_rows(store, name), LOSS_DIGITS)
        yield from average_loss(store)
        yield from loss_assumptions(store)


ANALYSIS = Analysis(
    STORMS,
    StormSet,
    prepare=_prepare,
    run=draw_set,
    tables={
        CATALOGUE: Table(_catalogue, uses_fit=True),
        LOSSES: Table(_losses, uses_fit=True, of_files=_exposure_digest),
    },
    summary=summary_lines,
    groups=(STORMS, PARTS),
)
