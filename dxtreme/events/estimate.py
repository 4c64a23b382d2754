"""What a fit to daily fields holds, and the figures that describe its events."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from dxtreme.data.space.sites import Sites
from dxtreme.events.fields import NO_MODEL
from dxtreme.events.record import WINDOW, Windows
from dxtreme.inference.estimate import Estimate
from dxtreme.margins.estimate import MarginEstimate
from dxtreme.storms.margins import READINGS

#: How often each year counts: 1 in a fit, and as often as it was drawn in a replicate.
YEAR_WEIGHT = "year_weight"


@dataclass(frozen=True, kw_only=True)
class EventSpec:
    """The arguments of `fit_events` that the margins do not keep, with its own choices."""

    #: As a text such as "3 days", and in steps of the record.
    window: str
    steps: int
    months: list[int] | None
    start_month: int | None
    #: How far an event reaches from its anchor. It may be infinite.
    reach: float
    metric: str
    #: The share of the fields that was not observed.
    filled: float

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> Self:
        """Read what `as_settings` wrote."""
        values = {each.name: settings[each.name] for each in fields(cls)}
        values["reach"] = float(values["reach"])
        return cls(**values)

    def as_settings(self) -> dict[str, Any]:
        """The plain JSON values that a store and a recipe hold. JSON has no infinity."""
        return vars(self) | {"reach": self.reach if np.isfinite(self.reach) else "inf"}


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class EventEstimate(Estimate):
    """Margins, and the observed fields that lend their footprints.

    The regressions between sites follow from the fields, and are fitted when storms are first
    drawn. The parameters only describe the events.
    """

    first_step: MarginEstimate
    #: The codes of the Laplace scale, along (*sites, `WINDOW`).
    fields: xr.DataArray
    window_table: xr.Dataset

    @functools.cached_property
    def cache(self) -> dict[str, Any]:
        """What was derived from this very estimate at some cost. No copy or pickle has it."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "cache"}

    @property
    def margins(self) -> MarginEstimate:
        return self.first_step

    @property
    def inputs(self) -> xr.Dataset:
        return xr.Dataset()  # The recipe of the margins has them.

    @property
    def subgroups(self) -> dict[str, xr.Dataset]:
        return {"fields": self.fields.to_dataset(), "windows": self.window_table}

    @functools.cached_property
    def spec(self) -> EventSpec:
        """The arguments of the fit."""
        return EventSpec.from_settings(self.settings)

    @functools.cached_property
    def windows(self) -> Windows:
        """The windows of the record."""
        return Windows.from_dataset(self.window_table)

    @functools.cached_property
    def has_model(self) -> xr.DataArray:
        """True at the sites that have fields."""
        return (self.fields.isel({WINDOW: 0}) != NO_MODEL).compute()

    @functools.cached_property
    def sites(self) -> Sites:
        """The positions of all sites."""
        return Sites.of(self.fields, self.spec.metric)

    def observed_blocks(self) -> np.ndarray:
        return self.margins.observed_blocks()

    def as_replicate(self, rows: xr.Dataset, of_margins: Callable[[], xr.Dataset]) -> Self:
        twin = super().as_replicate(rows, of_margins)
        shared = {READINGS: self[READINGS]} if READINGS in self.variables else {}
        variables = twin.variables.assign({YEAR_WEIGHT: rows[YEAR_WEIGHT], **shared})
        margins = self.margins.as_replicate(of_margins(), of_margins)
        return replace(twin, variables=variables, first_step=margins)
