"""The one climate in which the terminal and the report show all that depends on covariates."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from dxtreme.inference.results import estimate_of
from dxtreme.io.store import Store
from dxtreme.storms.stored import PARTS
from dxtreme.study.recipes import stored_recipe
from dxtreme.study.subject import index_names
from dxtreme.study.text import in_words

#: The groups whose cases the user has chosen. The last case of the first of these is shown.
_WITH_CASES = ("return_levels", "spells")
_WITHIN_YEAR = ("month", "dayofyear", "day")


@dataclass(frozen=True)
class ShownClimate:
    """The values of the covariates at which a result's answer is given, and their names."""

    #: The values that the stored answer has.
    chosen: dict[str, float]
    #: What to call a covariate, where that is not its name in the formulas.
    names: dict[str, str]

    @classmethod
    def of(cls, store: Store) -> Self:
        """That of the stored levels or spells, or else that of the storms."""
        if group := next(filter(store.has, _WITH_CASES), None):
            chosen = _last_case(store.read(group, lazy=True))
        else:
            chosen = storm_climate(store)
        return cls(chosen, index_names(store))

    def at(self, fit: Any) -> dict[str, float]:
        """A value for each covariate of a fit. One that the answer lacks is that of its year."""
        estimate = estimate_of(fit)
        table = estimate.table[estimate.observed_blocks()]
        values = {}
        for name in estimate.covariates:
            if name not in table:
                continue
            if name in _WITHIN_YEAR:
                values[name] = float(np.sort(table[name])[len(table) // 2])
            elif name in self.chosen:
                values[name] = self.chosen[name]
            else:
                values[name] = float(table[name][self._in_year(table)].mean())
        return values

    def _in_year(self, table: Any) -> np.ndarray:
        """The rows of the year of the answer, or else of the last year."""
        years = np.asarray(table.get("year", table.index // 12))
        year = self.chosen.get("year")
        return years == (year if year in years else years.max())

    def name(self, covariate: str) -> str:
        """What to call a covariate."""
        return self.names.get(covariate, covariate)

    def words(self, at: dict[str, Any], site: dict[str, Any] | None = None) -> str:
        """Covariates in brackets, after any site, to end a sentence with."""
        return in_words((site or {}) | {self.name(k): _short(value) for k, value in at.items()})


def _short(value: Any) -> Any:
    """Three digits are enough to tell which climate is meant, but a year needs all of its own."""
    if isinstance(value, float) and abs(value) < 100:
        return float(f"{value:.3g}")
    return value


def _last_case(group: xr.Dataset) -> dict[str, float]:
    return {
        str(name): float(values.variable[(-1,) * values.ndim])
        for name, values in group.coords.items()
        if values.dtype.kind in "fiu" and values.ndim < 2 and values.size
    }


def storm_climate(store: Store) -> dict[str, Any]:
    """The covariates at which the storms of a study were drawn."""
    recipe = stored_recipe(store, PARTS) or {}
    return dict(recipe.get("keys", {}).get("at") or {})
