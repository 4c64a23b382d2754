"""The two bases of Koh et al. (section 3.1.2), as formulaic transforms."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy  # It loads a subpackage on first use, and `interpolate` is slow to load.
from formulaic.utils.stateful_transforms import stateful_transform


@stateful_transform
def radial(x: Any, knots: int | Sequence[float], _state: Any = None) -> dict[int, np.ndarray]:
    """|x - knot| ** 3, with the knots given or spread evenly from the 10% to the 90% quantile."""
    x = np.asarray(x, float)
    if "knots" not in _state:
        spread = isinstance(knots, int)
        if spread and knots < 2:  # type: ignore[operator]
            raise ValueError("radial needs at least 2 knots")
        _state["knots"] = np.linspace(*np.quantile(x, [0.1, 0.9]), knots) if spread else knots  # type: ignore[call-overload]
    return {k: np.abs(x - knot) ** 3 for k, knot in enumerate(_state["knots"], 1)}


def cyclic(month: Any, knots: int) -> dict[int, np.ndarray]:
    """Cubic B-splines that repeat every year, on knots from month 0.5 to 12.5.

    The first and last knots coincide, so there is one column fewer than there are knots.
    """
    if not isinstance(knots, int) or knots < 3:
        raise ValueError("cyclic needs a whole number of knots, at least 3")
    size = knots - 1
    position = (np.asarray(month, float) - 0.5) / 12 * size
    bump = scipy.interpolate.BSpline.basis_element(np.arange(-2.0, 3.0), extrapolate=False)
    # With few knots, a bump is wider than the year and overlaps itself.
    laps = size * np.arange(-2, 2)
    return {
        k + 1: np.nan_to_num(bump((position[:, None] - k) % size + laps)).sum(axis=1)
        for k in range(size)
    }
