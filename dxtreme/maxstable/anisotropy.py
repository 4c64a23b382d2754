"""Geometric anisotropy: the distance |A h| of Koh et al. (4), and its equivalent forms."""

import numpy as np

from dxtreme.inference.jets import Jet
from dxtreme.inference.layout import Layout


def squared_distance(east: np.ndarray, north: np.ndarray, ratio: Jet, angle: Jet) -> Jet:
    """|A h| ** 2 for A = [[cos, -sin], [ratio sin, ratio cos]]."""
    if not ratio.first and np.all(ratio.value == 1):
        return Jet(east * east + north * north)
    cos, sin = angle.cos(), angle.sin()
    along, across = cos * east - sin * north, ratio * (sin * east + cos * north)
    return along * along + across * across


def equivalent(layout: Layout, coef: np.ndarray, near: np.ndarray | None) -> np.ndarray:
    """Among coefficients of the same model, those closest to `near`, or else the reported form.

    Half a turn changes nothing. Nor does a quarter turn, if ratio becomes 1 / ratio and range
    becomes range / ratio. The reported form has ratio <= 1 and angle in (-pi / 2, pi / 2].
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
    ratio, length = layout.slots["ratio"], layout.slots["range"]
    if ratio.fixed is not None or ratio.varies or length.fixed is not None:
        return None
    constant = layout.constant("range")
    if not np.allclose(layout.basis[:, length.span] @ constant, 1):
        return None
    turned = coef.copy()
    turned[length.span] -= coef[ratio.span] * constant
    turned[ratio.span] *= -1
    turned[layout.slots["angle"].span] += np.pi / 2
    return turned
