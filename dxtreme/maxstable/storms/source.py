"""A max-stable fit as a source of storms."""

import functools
from typing import Any

import numpy as np
from dask.delayed import Delayed

from dxtreme.doubts import Doubt, at_sites
from dxtreme.errors import InputError
from dxtreme.margins.frechet import at_sites_of
from dxtreme.margins.levels import lowest_level
from dxtreme.maxstable.diagnostics.validation import area_doubts
from dxtreme.maxstable.estimate import PairwiseEstimate
from dxtreme.maxstable.simulation import dependence_at, described_map, fitted_margins
from dxtreme.maxstable.storms.dependence import Dependence
from dxtreme.maxstable.storms.tiling import Tiling
from dxtreme.storms.event_set import levels_of
from dxtreme.storms.margins import StormMargins, check_one_climate
from dxtreme.storms.source import Batch, Part, StormSettings, StormSource


class MaxStableSource(StormSource):
    """The storms of a max-stable fit in one climate.

    The excess of a storm is log(z / u), for its value z and the threshold u on the Frechet scale.
    """

    def __init__(self, estimate: PairwiseEstimate, settings: StormSettings) -> None:
        margins, dependence = in_one_climate(estimate, settings.at)
        description = {"model": dict(vars(dependence.model)), "parameters": dependence.values}
        super().__init__(margins, settings, description)
        self.name = type(dependence.model).__name__
        self._estimate = estimate
        self._dependence = dependence

    def parts(self) -> list[Part]:
        return self._tiling.parts

    def draw(self, part: Part) -> Batch:
        return self._tiling.task(part).compute()

    def tasks(self, parts: list[Part]) -> list[Delayed]:
        # The parts of a tile share the factorisation of its Gaussian field.
        return [self._tiling.task(part) for part in parts]

    @property
    def stands_for_years(self) -> bool:
        return True

    def recipe(self) -> dict[str, Any]:
        return self._estimate.recipe.as_header()

    def inherited_doubts(self) -> list[Doubt]:
        if self._estimate.is_replicate:
            return []
        return self._estimate.doubts

    def quick_doubts(self) -> list[Doubt]:
        if self._estimate.is_replicate:
            return []
        return _threshold_doubts(self._estimate, self)

    def slow_doubts(self) -> list[Doubt]:
        return area_doubts(self._estimate)

    @functools.cached_property
    def _tiling(self) -> Tiling:
        numbers = self.margins.numbers
        if not np.isfinite(list(self._dependence.values.values())).all() or not len(numbers):
            raise InputError("The fit has no estimate, so it has no storms.")
        return Tiling(
            dependence=self._dependence,
            numbers=numbers,
            points=self._dependence.place(self.margins.sites, numbers),
            rate=self.rate,
            years=self.settings.years,
            seed=self.settings.random_seed,
        )


def in_one_climate(
    estimate: PairwiseEstimate, at: dict[str, Any]
) -> tuple[StormMargins, Dependence]:
    """The margins and the dependence of a fit, at one value of each covariate."""
    margins = fitted_margins(estimate)
    used = described_map(estimate)
    check_one_climate(at)
    values = {str(name): float(value) for name, value in dependence_at(estimate, at).items()}
    storm_margins = StormMargins.of(margins, at, used, estimate.sites.metric)
    return storm_margins, Dependence(estimate.model, values)


def _threshold_doubts(estimate: PairwiseEstimate, source: StormSource) -> list[Doubt]:
    """A doubt if storms have values under the threshold of margins that were fitted over one."""
    fitted = fitted_margins(estimate)
    if not fitted.uses_thresholds or "threshold_used" not in fitted.variables:
        return []
    margins = source.margins
    lowest = lowest_level(fitted.variables, fitted.site_dims, fitted.sign)
    lowest = at_sites_of(fitted, lowest, estimate.inputs["checksum"])
    lowest_fitted = margins.sites.flatten(lowest)[margins.numbers]
    lowest_drawn = fitted.sign * levels_of(source).values(0.0, margins.numbers)
    is_under = np.zeros(len(margins.sites), bool)
    is_under[margins.numbers] = lowest_drawn < lowest_fitted
    if not is_under.any():
        return []
    side = "above" if margins.minima else "below"
    change = "raise" if margins.minima else "lower"
    finding = (
        f"{at_sites(is_under.sum(), len(margins.numbers))} the {source.settings.period:g}-year "
        f"level lies {side} the threshold of the margins. The fit says nothing there, so the "
        "mildest values of these storms are not to be trusted."
    )
    advice = f"Raise period= in fit.storms, {change} the threshold, or use fit_gev."
    sites = margins.as_maps(is_under).drop_attrs(deep=False).rename("below_threshold")
    advises = ["storms.period", "threshold", "fit_gev"]
    return [Doubt("below_threshold", finding, advice, sites, advises=advises)]
