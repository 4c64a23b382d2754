"""A model's coefficients in the form in which they are smoothed.

Designs are orthonormal there, so the first coefficient of a formula with an intercept is the
parameter's mean over the record, and a trend can be smoothed without moving that mean.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dxtreme.inference.formulas.parameters import Parameters
from dxtreme.margins.estimators import Estimator

# Each coefficient allows for how those before it were moved, so the least certain come first.
# A threshold is not estimated, and stays as it is.
_ORDER = ("shape", "scaling", "rate", "scale", "location")


@dataclass(frozen=True)
class Coefficients:
    """The coefficients that can be smoothed, in the order in which they are smoothed."""

    #: Their positions among the coefficients of the model.
    index: tuple[int, ...]
    #: Such as "shape" or "location: year".
    labels: tuple[str, ...]
    #: Which of them have the units of the data.
    has_units: tuple[bool, ...]
    #: The position of the mean logarithm of the scale, if it is estimated.
    scale: int | None

    @classmethod
    def of(cls, parameters: Parameters) -> Self:
        """Order a model's coefficients. In location and scale, effects come before the mean."""
        constant = (np.ptp(parameters.matrix(), axis=0) == 0).tolist()
        index: list[int] = []
        names: list[str] = []
        for name in _ORDER:
            span = next((p.span for p in parameters.free if p.name == name), slice(0, 0))
            own = range(span.start, span.stop)
            index += own if name == "shape" else sorted(own, key=constant.__getitem__)
            names += [name] * len(own)
        labels = [
            name if constant[k] else parameters.labels[k]
            for name, k in zip(names, index, strict=True)
        ]
        scale = labels.index("scale") if "scale" in labels else None
        return cls(tuple(index), tuple(labels), tuple(n == "location" for n in names), scale)

    def __len__(self) -> int:
        return len(self.index)

    def from_model(self, estimator: Estimator, coef: np.ndarray) -> np.ndarray:
        """Convert coefficients along (..., group, coefficient) to this form, and add the guide.

        The guide is the location of the block maximum, averaged over the record.
        """
        groups = []
        for k in range(coef.shape[-2]):
            working = estimator.to_working(k, coef[..., k, :])[0][..., self.index]
            guide = estimator.model.gev_of_group(k, coef)[0].mean(axis=-1, keepdims=True)
            groups.append(np.concatenate([working, guide + 0 * working[..., :1]], axis=-1))
        return np.stack(groups, axis=-2)

    def to_model(self, estimator: Estimator, values: np.ndarray, own: np.ndarray) -> np.ndarray:
        """The inverse of `from_model`. What is not smoothed comes from the site's `own` fit."""
        groups = []
        for k in range(own.shape[-2]):
            start = estimator.to_working(k, own[..., k, :])[0]
            working = np.broadcast_to(start, (*values.shape[:-2], start.shape[-1])).copy()
            working[..., self.index] = values[..., k, : len(self)]
            groups.append(estimator.from_working(k, working)[0])
        return np.stack(groups, axis=-2)
