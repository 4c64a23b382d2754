"""The composite likelihood of Simpson and Wadsworth (3.2), as a sum over tiles."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dxtreme.conditional.fitting.density import Correlation, Density
from dxtreme.conditional.fitting.tile import ConditionalTile, Sample
from dxtreme.conditional.model import (
    ConditionalModel,
    log_alpha_of,
    model_distance,
    space_correlation,
    time_correlation,
)
from dxtreme.inference.formulas.parameters import Layout, Parameters
from dxtreme.inference.optimisation.jets import Jet
from dxtreme.inference.optimisation.optimiser import Evaluation, add_up
from dxtreme.kernels.conditional import Events
from dxtreme.parallel.parts import Partitions

_SCALARS = ("beta", "mu", "sigma", "residual_shape")


@dataclass(frozen=True)
class ConditionalLikelihood:
    """The log-likelihood and its gradient, summed over parts. It gives no Hessian.

    Each part has a tile as its first member, and a sample of that tile as its last.
    """

    model: ConditionalModel
    layout: Layout
    days: int
    #: The distinct rows of the design, and the row of a block that starts on each day.
    rows: np.ndarray
    row_of: np.ndarray

    @classmethod
    def of(cls, model: ConditionalModel, parameters: Parameters, days: int) -> Self:
        """Blocks with the same covariates share their factorisations."""
        layout = parameters.layout()
        _, first, row_of = np.unique(
            np.c_[np.ones(len(layout.basis)), parameters.matrix()], True, True, axis=0
        )
        return cls(model, layout, days, layout.basis[first], row_of.ravel())

    def total(
        self, parts: Partitions, points: Sequence[np.ndarray], gradient: bool = True
    ) -> list[Evaluation]:
        """One pass for all the points. NaN where a correlation matrix is singular."""
        return parts.reduce(self._tile_sums, _add_up_each, points=points, gradient=gradient)

    def with_scores(self, parts: Partitions, point: np.ndarray, unit: np.ndarray) -> Evaluation:
        """Evaluate the likelihood, with the gradient's share from each `unit` of time."""
        by_unit = parts.reduce(self._tile_scores, _add_up_each, point=point, unit=unit)
        return add_up(by_unit)._replace(scores=np.array([each.gradient for each in by_unit]))

    def _tile_sums(self, *part: Any, points: Any, gradient: bool) -> list[Evaluation]:
        every = np.ones(len(self.row_of), bool)
        return [self._sum(part[0], part[-1], point, every, gradient) for point in points]

    def _tile_scores(self, *part: Any, point: np.ndarray, unit: np.ndarray) -> list[Evaluation]:
        return [self._sum(part[0], part[-1], point, unit == k, True) for k in np.unique(unit)]

    def _sum(
        self, tile: ConditionalTile, sample: Sample, point: Any, chosen: np.ndarray, gradient: bool
    ) -> Evaluation:
        value, slope = 0.0, np.zeros(len(point))
        for k in np.unique(self.row_of[chosen]):
            p = self.layout.jets(self.rows[k], point, second=False)
            p = p if gradient else {name: Jet(jet.value) for name, jet in p.items()}
            try:
                with np.errstate(all="ignore"):
                    own, by_slot = self._at(tile, sample, p, chosen & (self.row_of == k), gradient)
            except np.linalg.LinAlgError:
                return Evaluation(np.nan, np.nan * slope, np.zeros(()))
            value, slope = value + own, slope + by_slot[self.layout.owner] * self.rows[k]
        return Evaluation(value, slope, np.zeros(()))

    def _at(
        self, tile: ConditionalTile, sample: Sample, p: Any, chosen: np.ndarray, gradient: bool
    ) -> tuple[float, np.ndarray]:
        """The sum over the blocks chosen, and its slope in each parameter's predictor."""
        lag, distance = np.arange(self.days, dtype=float), model_distance(p, tile.east, tile.north)
        inner = {name: p[name] for name in _SCALARS if name in p} | {
            "space": space_correlation(p, distance),
            "time": time_correlation(p, lag[:, None] - lag),
            "log_alpha": log_alpha_of(self.model, p, distance, lag[:, None]),
        }
        values = {name: jet.value for name, jet in inner.items()}
        total, by = _over_neighbourhoods(tile, sample, values, chosen, gradient)
        by_slot = np.zeros(len(p))
        for name, jet in inner.items():
            for slot, slope in jet.first.items():
                by_slot[slot] += np.sum(by[name] * slope)
        return total, by_slot


def _over_neighbourhoods(
    tile: ConditionalTile, sample: Sample, inner: dict[str, Any], chosen: np.ndarray, gradient: bool
) -> tuple[float, dict[str, Any]]:
    """The sum, and its derivatives in `inner`, whose space and log_alpha are by class."""
    scalars = {name: float(inner[name]) for name in _SCALARS if name in inner}
    time, total, every = Correlation.of(inner["time"]), 0.0, chosen.all()
    by: dict[str, Any] = defaultdict(float, log_alpha=np.zeros(inner["log_alpha"].shape))
    for (members, own, classes), events in zip(tile.neighbourhoods, sample.events, strict=True):
        events = events if every else Events(*(x[chosen[events.start]] for x in events))
        if not len(events.site):
            continue
        around = classes[np.searchsorted(members, own)]
        space, log_alpha = (
            Correlation.of(inner["space"][classes]),
            inner["log_alpha"].take(around, 1),
        )
        density = Density(scalars, space, time, log_alpha, gradient)
        density.add(sample.values, members, events, np.searchsorted(own, events.site))
        total += density.finish().value
        if gradient:
            index: Any = slice(None), around
            np.add.at(by["log_alpha"], index, density.by.pop("log_alpha"))
            by["space"] += np.bincount(
                classes.ravel(), density.by.pop("space").ravel(), len(tile.east)
            )
            for name, slope in density.by.items():
                by[name] += slope
    return total, by


def _add_up_each(shares: list[list[Evaluation]]) -> list[Evaluation]:
    return [add_up(each) for each in zip(*shares, strict=True)]
