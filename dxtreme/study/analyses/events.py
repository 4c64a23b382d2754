"""[events]: a model of single events, its event set, its back-test and its losses."""

from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Literal

import pandas as pd
import xarray as xr

from dxtreme.errors import InputError
from dxtreme.events.fit import (
    EVENT_MODEL,
    check_max_distance,
    checked_record,
    fit_events,
    margin_request,
)
from dxtreme.events.result import EventFit
from dxtreme.events.source import SHORTEST_PERIOD
from dxtreme.inference.results import estimate_of, groups_of
from dxtreme.io.store import Store
from dxtreme.margins.fit import prepare
from dxtreme.storms.backtest import RECORDS_NEEDED, TITLES
from dxtreme.storms.result import Storms, read_storms
from dxtreme.storms.source import StormSettings
from dxtreme.storms.stored import PARTS, STORMS
from dxtreme.study.analyses import storms
from dxtreme.study.analyses.daily import fit_daily
from dxtreme.study.analyses.margins import Reach
from dxtreme.study.analysis import Analysis, Outcome, Run, Table
from dxtreme.study.inputs import Inputs, check_at
from dxtreme.study.settings import Estimated, NoneAsWord, Positive
from dxtreme.study.shown_climate import ShownClimate
from dxtreme.study.text import BOUNDS, as_text
from dxtreme.study.trends import result_lines

EVENTS = "events"
CHECK = "event_check"


class Events(storms.StormSet, arguments_of=[fit_events, EventFit.storms, Storms.loss_curves]):
    """The arguments of `fit_events`, and those of a set of storms."""

    decides_fits = True
    free_keys: ClassVar = {*storms.StormSet.model_fields, "check"}

    window: int | str
    months: list[int] | None
    start_month: int | None
    location: Estimated
    scale: Estimated
    shape: Estimated
    smoothing: Annotated[Reach | dict[str, Reach] | None, NoneAsWord]
    minima: bool
    rounding: Annotated[float | Literal["auto"] | None, NoneAsWord]
    max_distance: Positive | None
    period: float
    #: Whether to set the storms against the record.
    check: bool = True

    @property
    def of_fit(self) -> dict[str, Any]:
        """The arguments of `fit_events`."""
        return self.model_dump(exclude=self.free_keys)

    def storm_settings(self) -> StormSettings:
        return StormSettings.checked(self.years, self.period, self.seed, self.at, SHORTEST_PERIOD)

    def uses_of_dependence(self) -> list[str]:
        return []


def _prepare(inputs: Inputs) -> None:
    settings = inputs.study.events
    options = settings.of_fit | {"covariates": inputs.covariates}
    check_max_distance(options.pop("max_distance"))
    window = options.pop("window")
    record, sites = checked_record(inputs.series, window, settings.months, settings.start_month)
    margins = prepare(*margin_request(record, record.series, options))
    if not settings.at and margins.covariates:  # The climate of the last year.
        last = {name: float(margins.table[name].iloc[-1]) for name in margins.covariates}
        inputs.study = inputs.study.with_keys(EVENTS, at=last)
    check_at("events.at", inputs.study.events.at, set(margins.covariates))
    if isinstance(inputs.study.bootstrap.block, str):
        raise InputError("Events are resampled in whole years. Give bootstrap.block as a number.")
    inputs.group = EVENT_MODEL
    inputs.fitted_blocks.append(margins.blocks)
    like = record.series.isel({record.time: 0}, drop=True)
    storms.prepare_set(inputs, EVENTS, like, sites)


def _run(run: Run) -> None:
    def fit_into(store: Store, _: None) -> None:
        options = run.study.events.of_fit
        store.write(
            groups_of(fit_events(run.inputs.series, covariates=run.inputs.covariates, **options))
        )

    fit_daily(run, {"": None}, fit_into)
    storms.draw_set(run)


def _check(run: Run) -> xr.Dataset | None:
    """The back-test. Margins that change are checked in the mean climate of the record."""
    settings = run.study.events
    if not settings.check:
        return None
    margins = estimate_of(run.fit).margins
    needed = RECORDS_NEEDED * len(margins.blocks)
    drawn = read_storms(run.store)
    if margins.covariates or settings.years < needed:
        mean = margins.table[margins.covariates].mean().to_dict()
        years = max(needed, min(settings.years, 1000))
        drawn = run.fit.storms(years, period=settings.period, seed=settings.seed, at=mean)
    return drawn.check_events(run.inputs.series, confidence=run.confidence)


def check_rows(store: Store) -> pd.DataFrame:
    """The stored back-test, with a row for each statistic."""
    check = store.read(CHECK)
    rows = {}
    for name, title in TITLES.items():
        (dim,) = set(check[name].dims) - {"source"} or {None}
        for label in check[dim].values if dim else [None]:
            own = check.sel({dim: label}) if dim else check
            observed, simulated = own[name].values
            unit = " (%)" if "units" in own[name].attrs else ""
            where = f", {label:g}-year{' level' if dim == 'level' else ''}" if dim else ""
            rows[f"{title}{where}{unit}"] = [simulated, observed, *own[f"{name}_limits"].values]
    return pd.DataFrame.from_dict(rows, "index", columns=["simulated", "observed", *BOUNDS])


def _summary(outcome: Outcome) -> Iterator[str]:
    title, *rest = result_lines(outcome.fit, ShownClimate.of(outcome.store), outcome.confidence)
    yield f"{outcome.inputs.series.name}: {title}"
    yield from rest
    yield ""
    yield from storms.summary_lines(outcome)
    if outcome.store.has(CHECK):
        yield ""
        yield "The storms against the record, with the limits of the observed values"
        yield as_text(check_rows(outcome.store))


def _inspect(inputs: Inputs, _: int) -> Iterator[tuple[str, str]]:
    yield "Years", f"{len(inputs.blocks):,}"
    yield "Sites", f"{inputs.n_sites:,}"


ANALYSIS = Analysis(
    EVENTS,
    Events,
    kind=EVENTS,
    prepare=_prepare,
    run=_run,
    tables={**storms.ANALYSIS.tables, CHECK: Table(_check, uses_fit=True)},
    summary=_summary,
    inspect=_inspect,
    groups=(STORMS, PARTS),
)
