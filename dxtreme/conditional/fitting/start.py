"""Start values for the conditional model, from the dependence that the data shows."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dxtreme.conditional.fitting.tile import ConditionalTile, Sample
from dxtreme.parallel.parts import Partitions

_FIRST_RATIO = 0.85


@dataclass(frozen=True)
class EmpiricalDependence:
    """How far an extreme carries over to its neighbours, and to the next day."""

    n_events: int
    #: The mean distance to the neighbours.
    distance: float
    #: The mean value at the neighbours, and on an adjacent day, as shares of the extreme.
    in_space: float
    in_time: float

    @classmethod
    def of(cls, parts: Partitions, days: int) -> Self:
        """Estimate the dependence from one pass over the events."""
        count, pairs, distance, *sums = np.sum(parts.collect(_event_sums, days=days), axis=0)
        shares = (
            np.clip(x / peak, 0.05, 0.98) if peak else 0.5 for x, peak in (sums[:2], sums[2:])
        )
        return cls(int(count), distance / pairs if pairs else 1.0, *shares)

    def start_values(self, separable: bool, fixed: dict[str, float]) -> dict[str, float]:
        """A value for each parameter that matches this dependence."""
        kappa = 1.0 if separable else 0.5
        guess = {"kappa_s": kappa, "kappa_t": kappa, "p_s": 1.0, "p_t": 1.0, "eta": 0.5} | fixed
        in_space, in_time = -np.log([self.in_space, self.in_time])
        guess |= {"phi_s": self.distance / in_space, "phi_t": 1 / in_time}
        if separable:
            guess["lambda_s"] = self.distance / in_space ** (1 / guess["kappa_s"])
            guess["lambda_t"] = in_time ** (-1 / guess["kappa_t"])
        else:
            guess["lambda_s"] = in_space / self.distance ** (2 * guess["kappa_s"])
            guess["lambda_t"] = np.expm1(in_time)
        guess |= {"beta": 0.5, "mu": 0.0, "sigma": 1.0, "residual_shape": 1.8, "angle": 0.0}
        return guess | {"ratio": _FIRST_RATIO, "delta_s": 0.01 * self.distance, "delta_t": 0.01}


def _event_sums(tile: ConditionalTile, sample: Sample, days: int) -> np.ndarray:
    sums, apart = np.zeros(7), np.hypot(tile.east, tile.north)
    for (members, _, classes), events in zip(tile.neighbourhoods, sample.events, strict=True):
        time, peak = events.start + events.day, events.peak
        around = sample.values[time[:, None], members]
        distance = apart[classes[np.searchsorted(members, events.site)]]
        pair = ~np.isnan(around) & (distance > 0)
        sums[:5] += (
            len(peak),
            pair.sum(),
            distance[pair].sum(),
            around[pair].sum(),
            peak @ pair.sum(1),
        )
        if days > 1:
            beside = sample.values[time + np.where(events.day > 0, -1, 1), events.site]
            sums[5:] += np.nansum(beside), peak[~np.isnan(beside)].sum()
    return sums
