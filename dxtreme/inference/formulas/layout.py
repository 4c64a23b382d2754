"""A model's parameters as plain arrays, which is all that a worker needs of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dxtreme.inference.formulas.links import Domain
from dxtreme.inference.optimisation.jets import Jet


@dataclass(frozen=True)
class Slot:
    """One parameter, and where its coefficients stand in the model's vector of them."""

    name: str
    domain: Domain
    fixed: float | None
    #: Whether it has a formula.
    varies: bool
    span: slice

    @property
    def linked(self) -> bool:
        """Whether coefficients are on the link scale.

        A bounded constant is not, so that an estimate can reach its bound.
        """
        return self.varies or not (self.domain.bounded or self.domain.direct)

    def natural(self, working: Any) -> Any:
        """Convert a value from the scale of the coefficients to that of the parameter."""
        return self.domain.inverse(working) if self.linked else working

    def working(self, natural: Any) -> Any:
        """Convert a value from the scale of the parameter to that of the coefficients."""
        return self.domain.link(natural) if self.linked else natural


@dataclass(frozen=True)
class Layout:
    """Slots by name, with their designs in an orthonormal basis."""

    slots: dict[str, Slot]
    #: (time, coefficient).
    basis: np.ndarray
    #: For each coefficient, the position of its slot.
    owner: np.ndarray

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(self.owner)

    def constant(self, name: str) -> np.ndarray:
        """The coefficients of one slot that come closest to a predictor of 1 at all times."""
        return self.basis[:, self.slots[name].span].mean(axis=0)

    def jets(self, basis: np.ndarray, coef: np.ndarray, second: bool = True) -> dict[str, Jet]:
        """Each parameter on its natural scale, with derivatives in its own linear predictor."""
        natural = {}
        for k, slot in enumerate(self.slots.values()):
            if slot.fixed is not None:
                natural[slot.name] = Jet(slot.fixed)
                continue
            own = coef[slot.span]
            jet = Jet(
                basis[..., slot.span] @ own if slot.varies else own[0],
                {k: 1.0},
                {} if second else None,
            )
            if slot.linked:
                value = slot.natural(jet.value)
                jet = jet.through(value, *slot.domain.slopes(value))
            natural[slot.name] = jet
        return natural
