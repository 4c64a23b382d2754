"""Geometric anisotropy: the distance |A h| of Koh et al. (4), and its equivalent forms."""

from collections.abc import Mapping

import numpy as np

from dxtreme.data.space.sites import Offset, offsets, tangent_plane
from dxtreme.errors import InputError
from dxtreme.inference.formulas.parameters import Layout
from dxtreme.inference.optimisation.jets import Jet

#: How far a tangent plane may distort an anisotropic distance on the sphere.
MAX_DISTORTION = 0.05
_ROWS = 256
#: Parameters that carry the unit of distance, with its power.
Lengths = Mapping[str, float]


def check_angle(ratio: object, angle: object) -> None:
    """Refuse to estimate the angle of a model whose `ratio` is 1, since it has no effect."""
    if ratio == 1 and not isinstance(angle, float):
        raise InputError(
            "With ratio=1 the angle has no effect. Pass ratio=None as well.",
            advises=[("ratio", None)],
        )


def squared_distance(offset: Offset, p: Mapping[str, Jet]) -> Jet:
    """The square of the model's distance for an offset, allowing for anisotropy and height.

    It is |A h| ** 2 + (elevation up) ** 2, for A = [[cos, -sin], [ratio sin, ratio cos]].
    """
    east, north, up = offset
    if _is_held_at(p["ratio"], 1):
        square = Jet(east * east + north * north)
    else:
        cos = p["angle"].cos()
        sin = p["angle"].sin()
        along = cos * east - sin * north
        across = p["ratio"] * (sin * east + cos * north)
        square = along * along + across * across
    if "elevation" not in p or _is_held_at(p["elevation"], 0):
        return square + 0.0 * up
    return square + p["elevation"] * p["elevation"] * (up * up)


def _is_held_at(parameter: Jet, value: float) -> bool:
    return not parameter.first and np.ndim(parameter.value) == 0 and parameter.value == value


def row_batches(points: np.ndarray) -> list[slice]:
    """Slices of the rows of a sites-by-sites matrix, each small enough to work on."""
    return [slice(k, k + _ROWS) for k in range(0, len(points), _ROWS)]


def valid_geometry(points: np.ndarray, natural: Mapping[str, Jet]) -> np.ndarray:
    """The points, projected on one tangent plane if the model is anisotropic on the sphere.

    Anisotropy in each pair's own frame of east and north would not give a valid variogram.
    """
    if points.shape[1] == 2 or _is_held_at(natural["ratio"], 1):
        return points
    flat = tangent_plane(points)
    check_distortion(points, flat, natural)
    return flat


def check_distortion(points: np.ndarray, flat: np.ndarray, natural: Mapping[str, Jet]) -> None:
    """Refuse a projection that changes the model's distances too much."""
    worst = 0.0
    for rows in row_batches(points):
        true = squared_distance(Offset(*offsets(points[rows, None], points)), natural).value
        planar = squared_distance(Offset(*offsets(flat[rows, None], flat)), natural).value
        apart = true > 1e-12
        worst = max(worst, np.abs(np.sqrt(planar[apart] / true[apart]) - 1).max(initial=0))
    if worst > MAX_DISTORTION:
        raise InputError(
            f"An anisotropic model is laid on a tangent plane, which changes distances in "
            f"this domain by up to {worst:.0%}; the limit is {MAX_DISTORTION:.0%}. "
            "Use a smaller domain, projected coordinates, or ratio=1.",
            advises=["ratio"],
        )


def equivalent(
    layout: Layout, coef: np.ndarray, near: np.ndarray | None, lengths: Lengths | None = None
) -> np.ndarray:
    """Among coefficients of the same model, those closest to `near`, or else the reported form.

    Half a turn changes nothing. Nor does a quarter turn, if ratio becomes 1 / ratio, and
    `lengths` (by default range and elevation) are divided by ratio to their power. The reported
    form has ratio <= 1 and angle in (-pi / 2, pi / 2].
    """
    angle = layout.slots["angle"]
    if angle.fixed is not None or angle.varies:
        return coef
    forms = [coef.copy()]
    if (turned := _quarter_turn(layout, coef, lengths or {"range": 1, "elevation": 1})) is not None:
        forms.append(turned)
    centre = 0.0 if near is None else near[angle.span]
    for form in forms:
        form[angle.span] = centre + np.pi / 2 - (centre + np.pi / 2 - form[angle.span]) % np.pi
    if near is None:
        return min(forms, key=lambda form: form[layout.slots["ratio"].span].sum())
    return min(forms, key=lambda form: np.sum((form - near) ** 2))


def _quarter_turn(layout: Layout, coef: np.ndarray, lengths: Lengths) -> np.ndarray | None:
    """The coefficients of the same model with its axes turned by 90 degrees.

    The result is None if fixed values or formulas cannot absorb the change.
    """
    ratio = layout.slots["ratio"]
    turned = coef.copy()
    if ratio.fixed is not None or ratio.varies:
        return None
    for name, power in lengths.items():
        length = layout.slots[name]
        constant = layout.constant(name)
        if length.fixed == 0:
            continue
        if np.isnan(power) or not np.allclose(layout.basis[:, length.span] @ constant, 1):
            return None
        if length.linked:
            turned[length.span] -= power * coef[ratio.span] * constant
        else:
            turned[length.span] *= np.exp(-power * coef[ratio.span])
    turned[ratio.span] *= -1
    turned[layout.slots["angle"].span] += np.pi / 2
    return turned
