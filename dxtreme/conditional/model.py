"""The normalising functions and the residual process (Simpson and Wadsworth, section 2)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dxtreme.data.space.sites import Offset
from dxtreme.errors import InputError, check_choice
from dxtreme.inference.formulas.anisotropy import check_angle, squared_distance
from dxtreme.inference.formulas.links import POSITIVE, REAL, Domain
from dxtreme.inference.formulas.parameters import EXPONENT, Model, Spec
from dxtreme.inference.optimisation.jets import Jet

Jets = Mapping[str, Jet]

_UNIT = Domain(0.0, 1.0, closed=(True, True))
_HALF_EXPONENT = Domain(0.0, 1.0, closed=(False, True))
_DELTA = Domain(0.0, closed=(True, False), direct=True)
_RESIDUAL_SHAPE = Domain(1.0, 4.0, closed=(True, True))


class ConditionalModel(Model):
    """A model of the sites and days around one extreme value, for `fit_conditional`.

    On the Laplace scale, the field around the extreme value ``x0`` is ``a + (1 + a ** beta) Z``,
    with ``a = x0 alpha``. The share alpha is 1 at the extreme, and fades with distance and with the
    lag in days. The residual Z is a Gaussian process that is conditioned to be 0 at the extreme.
    Each parameter is None (estimated), a number (fixed) or a formula.

    Parameters
    ----------
    separable : bool
        Whether alpha is the product of a function of distance and a function of lag (Simpson and
        Wadsworth 2021, equations 3 and 4). Otherwise the two interact (their equation 5).
    residual : {"gaussian", "delta_laplace"}
        The distribution of Z at one site and day. The delta-Laplace family allows heavier tails,
        and keeps the mean, the variance and the Gaussian dependence of Z.
    ratio, angle : None, float or str
        How much and in which direction events are elongated, as in `BrownResnick`.
    lambda_s, kappa_s, lambda_t, kappa_t : None, float or str
        The scale (lambda) and the power (kappa) with which alpha fades in space (s) and in time
        (t). The powers are at most 2 if `separable`, and otherwise at most 1.
    eta : None, float or str
        The interaction of space and time in a model that is not `separable`, from 0 to 1.
    beta : None, float or str
        How the spread of the field grows with the extreme value, from 0 to 1.
    mu, sigma, phi_s, p_s, phi_t, p_t : None, float or str
        The mean and the standard deviation of Z before conditioning, and the range and the power of
        its correlation ``exp(-(h / phi) ** p)`` in space and in time.
    delta_s, delta_t : None, float or str
        The distance and the lag up to which alpha stays 1. Within them, dependence does not weaken
        as events get rarer.
    residual_shape : None, float or str
        The shape of a delta-Laplace residual, which is 1 for Laplace, 2 for Gaussian, and at most
        4.

    Examples
    --------
    >>> dx.ConditionalModel(separable=True, beta=0.5).beta
    0.5
    """

    separable: bool
    residual: str
    ratio: Spec

    def __init__(
        self,
        *,
        separable: bool = False,
        residual: str = "gaussian",
        ratio: Spec = 1.0,
        angle: Spec = 0.0,
        lambda_s: Spec = None,
        kappa_s: Spec = None,
        lambda_t: Spec = None,
        kappa_t: Spec = None,
        eta: Spec = None,
        beta: Spec = None,
        mu: Spec = None,
        sigma: Spec = None,
        phi_s: Spec = None,
        p_s: Spec = None,
        phi_t: Spec = None,
        p_t: Spec = None,
        delta_s: Spec = 0.0,
        delta_t: Spec = 0.0,
        residual_shape: Spec = None,
    ) -> None:
        given = {
            name: value for name, value in locals().items() if name not in ("self", "__class__")
        }
        check_choice("residual", residual, ("gaussian", "delta_laplace"))
        if not isinstance(separable, bool):
            raise InputError(f"separable is True or False, not {separable!r}.")
        if separable and eta is not None:
            raise InputError(
                "A separable model has no eta, which couples space and time. Leave it out."
            )
        if residual == "gaussian" and residual_shape is not None:
            raise InputError(
                "residual_shape goes with residual='delta_laplace'.",
                advises=["residual_shape", "residual"],
            )
        super().__init__(**given)
        check_angle(self.ratio, vars(self)["angle"])

    @property
    def _domains(self) -> dict[str, Domain]:
        kappa = EXPONENT if self.separable else _HALF_EXPONENT
        return {
            **{"lambda_s": POSITIVE, "kappa_s": kappa, "lambda_t": POSITIVE, "kappa_t": kappa},
            **({} if self.separable else {"eta": _UNIT}),
            **{"beta": _UNIT, "mu": REAL, "sigma": POSITIVE},
            **{"phi_s": POSITIVE, "p_s": EXPONENT, "phi_t": POSITIVE, "p_t": EXPONENT},
            **{"ratio": POSITIVE, "angle": REAL, "delta_s": _DELTA, "delta_t": _DELTA},
            **({} if self.residual == "gaussian" else {"residual_shape": _RESIDUAL_SHAPE}),
        }


def log_alpha_of(model: ConditionalModel, p: Jets, distance: Jet, lag: np.ndarray) -> Jet:
    """The logarithm of the share of an extreme that carries over a distance and a lag."""
    space, time = distance - p["delta_s"], Jet(np.abs(lag)) - p["delta_t"]
    if model.separable:  # (3) and (4).
        in_space = _power(space, p["kappa_s"], p["lambda_s"])
        return -(in_space + _power(time, p["kappa_t"], p["lambda_t"]))
    slowing = (p["lambda_t"] * _power(time, 2.0 * p["kappa_t"])).log1p()  # (5).
    rate = p["lambda_s"] * (-p["eta"] * p["kappa_s"] * slowing).exp()
    return -(slowing + rate * _power(space, 2.0 * p["kappa_s"]))


def length_powers(model: ConditionalModel, kappa_s: float) -> dict[str, float]:
    """The parameters that carry the unit of distance, with its power."""
    return {"phi_s": 1, "delta_s": 1, "lambda_s": 1 if model.separable else -2 * kappa_s}


def model_distance(p: Jets, east: Any, north: Any) -> Jet:
    """The model's anisotropic distance |A h|, with derivatives that stay finite at 0."""
    here = Offset(east, north).is_zero
    return (squared_distance(Offset(east, north), p) + here).sqrt() * ~here


def space_correlation(p: Jets, distance: Jet) -> Jet:
    """The correlation of the residuals in space, which is the first factor of (7)."""
    return (-_power(distance, p["p_s"], p["phi_s"])).exp()


def time_correlation(p: Jets, lag: np.ndarray) -> Jet:
    """The correlation of the residuals in time, which is the second factor of (7)."""
    return (-_power(Jet(np.abs(lag)), p["p_t"], p["phi_t"])).exp()


def _power(x: Jet, exponent: Jet, unit: Jet | None = None) -> Jet:
    """(x / unit) ** exponent where x is positive, and else 0."""
    positive = np.asarray(x.value > 0)
    log = (x * positive + ~positive).log()
    return (exponent * (log if unit is None else log - unit.log())).exp() * positive


def check_model(model: object) -> None:
    """Refuse anything but an instance of the model."""
    if not isinstance(model, ConditionalModel):
        raise InputError(f"model must be a dxtreme.ConditionalModel(), not {model!r}.")
