"""Geometric anisotropy: the distance |A h| of Koh et al. (4), and its equivalent forms."""

from collections.abc import Mapping

import numpy as np

from dxtreme.data.sites import Offset
from dxtreme.inference.jets import Jet
from dxtreme.inference.layout import Layout


def squared_distance(offset: Offset, p: Mapping[str, Jet]) -> Jet:
    """|A h| ** 2 + (elevation up) ** 2 for A = [[cos, -sin], [ratio sin, ratio cos]]."""
    east, north, up = offset
    if _is_held_at(p["ratio"], 1):
        square = Jet(east * east + north * north)
    else:
        cos, sin = p["angle"].cos(), p["angle"].sin()
        along, across = cos * east - sin * north, p["ratio"] * (sin * east + cos * north)
        square = along * along + across * across
    if _is_held_at(p["elevation"], 0):
        return square + 0.0 * up
    return square + p["elevation"] * p["elevation"] * (up * up)


def _is_held_at(parameter: Jet, value: float) -> bool:
    return not parameter.first and np.ndim(parameter.value) == 0 and parameter.value == value


def equivalent(layout: Layout, coef: np.ndarray, near: np.ndarray | None) -> np.ndarray:
    """Among coefficients of the same model, those closest to `near`, or else the reported form.

    Half a turn changes nothing. Nor does a quarter turn, if ratio becomes 1 / ratio, and range
    and elevation are divided by ratio. The reported form has ratio <= 1 and angle in
    (-pi / 2, pi / 2].
    """
    angle = layout.slots["angle"]
    if angle.fixed is not None or angle.varies:
        return coef
    forms = [coef.copy()]
    if (turned := _quarter_turn(layout, coef)) is not None:
        forms.append(turned)
    centre = 0.0 if near is None else near[angle.span]
    for form in forms:
        form[angle.span] = centre + np.pi / 2 - (centre + np.pi / 2 - form[angle.span]) % np.pi
    if near is None:
        return min(forms, key=lambda form: form[layout.slots["ratio"].span].sum())
    return min(forms, key=lambda form: np.sum((form - near) ** 2))


def _quarter_turn(layout: Layout, coef: np.ndarray) -> np.ndarray | None:
    """None where fixed values or formulas cannot absorb the change."""
    ratio, turned = layout.slots["ratio"], coef.copy()
    if ratio.fixed is not None or ratio.varies:
        return None
    for length in (layout.slots["range"], layout.slots["elevation"]):
        if length.fixed != 0:
            constant = layout.constant(length.name)
            if not np.allclose(layout.basis[:, length.span] @ constant, 1):
                return None
            turned[length.span] -= coef[ratio.span] * constant
    turned[ratio.span] *= -1
    turned[layout.slots["angle"].span] += np.pi / 2
    return turned
