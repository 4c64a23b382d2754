"""The conditional model of Simpson and Wadsworth (section 2): its formulas, its draws, and chi.

The formulas take the parameters `p` as jets, so that the likelihood gets their derivatives too.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from dxtreme.conditional import delta_laplace
from dxtreme.data.space.sites import Offset, offsets
from dxtreme.errors import InputError, check_choice
from dxtreme.inference.formulas.anisotropy import check_angle, squared_distance
from dxtreme.inference.formulas.links import POSITIVE, REAL, Domain
from dxtreme.inference.formulas.parameters import EXPONENT, Model, Spec, specs_of
from dxtreme.inference.optimisation.jets import Jet
from dxtreme.kernels.conditional import Window

Jets = Mapping[str, Jet]

_UNIT = Domain(0.0, 1.0, closed=(True, True))
_HALF_EXPONENT = Domain(0.0, 1.0, closed=(False, True))
_DELTA = Domain(0.0, closed=(True, False), direct=True)
_RESIDUAL_SHAPE = Domain(1.0, 4.0, closed=(True, True))
_QUADRATURE_NODES = 200
# Delta-Laplace residuals are tabulated at so many normal scores for the kernel.
_TABLE_SIZE = 4001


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
        domains = {
            "lambda_s": POSITIVE,
            "kappa_s": kappa,
            "lambda_t": POSITIVE,
            "kappa_t": kappa,
            "eta": _UNIT,
            "beta": _UNIT,
            "mu": REAL,
            "sigma": POSITIVE,
            "phi_s": POSITIVE,
            "p_s": EXPONENT,
            "phi_t": POSITIVE,
            "p_t": EXPONENT,
            "ratio": POSITIVE,
            "angle": REAL,
            "delta_s": _DELTA,
            "delta_t": _DELTA,
            "residual_shape": _RESIDUAL_SHAPE,
        }
        if self.separable:
            del domains["eta"]
        if self.residual == "gaussian":
            del domains["residual_shape"]
        return domains


def log_alpha_of(model: ConditionalModel, p: Jets, distance: Jet, lag: np.ndarray) -> Jet:
    """The logarithm of the share of an extreme that carries over a distance and a lag."""
    space = distance - p["delta_s"]
    time = Jet(np.abs(lag)) - p["delta_t"]
    if model.separable:  # (3) and (4).
        in_space = _power(space, p["kappa_s"], p["lambda_s"])
        in_time = _power(time, p["kappa_t"], p["lambda_t"])
        return -(in_space + in_time)
    slowing = (p["lambda_t"] * _power(time, 2.0 * p["kappa_t"])).log1p()  # (5).
    rate = p["lambda_s"] * (-p["eta"] * p["kappa_s"] * slowing).exp()
    return -(slowing + rate * _power(space, 2.0 * p["kappa_s"]))


def length_powers(model: ConditionalModel, kappa_s: float) -> dict[str, float]:
    """The parameters that carry the unit of distance, with its power."""
    return {"phi_s": 1, "delta_s": 1, "lambda_s": 1 if model.separable else -2 * kappa_s}


def model_distance(p: Jets, east: Any, north: Any) -> Jet:
    """The model's anisotropic distance |A h|, with derivatives that stay finite at 0."""
    offset = Offset(east, north)
    # A zero offset takes the root of 1, whose slope is finite, and is then multiplied by 0.
    return (squared_distance(offset, p) + offset.is_zero).sqrt() * ~offset.is_zero


def space_correlation(p: Jets, distance: Jet) -> Jet:
    """The correlation of the residuals in space, which is the first factor of (7)."""
    return (-_power(distance, p["p_s"], p["phi_s"])).exp()


def time_correlation(p: Jets, lag: np.ndarray) -> Jet:
    """The correlation of the residuals in time, which is the second factor of (7)."""
    return (-_power(Jet(np.abs(lag)), p["p_t"], p["phi_t"])).exp()


def _power(x: Jet, exponent: Jet, unit: Jet | None = None) -> Jet:
    """(x / unit) ** exponent where x is positive, and else 0."""
    # A jet has no `where`. The other entries take the logarithm of 1, and are then multiplied by 0.
    positive = np.asarray(x.value > 0)
    log = (x * positive + ~positive).log()
    if unit is not None:
        log = log - unit.log()
    return (exponent * log).exp() * positive


def check_model(model: object) -> None:
    """Refuse anything but an instance of the model."""
    if not isinstance(model, ConditionalModel):
        raise InputError(f"model must be a dxtreme.ConditionalModel(), not {model!r}.")


@dataclass(frozen=True)
class EventModel:
    """A model at some points and lags. Its fields are (event, day, site) on the Laplace scale."""

    model: ConditionalModel
    points: np.ndarray
    lags: np.ndarray

    def draw(
        self, site: Any, day: Any, n: int, level: float, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw `n` events, given a value above `level` at a site and day (section 3.3).

        `site` and `day` are positions: one for all events, or one for each.
        """
        p = specs_of(self.model)
        site = np.atleast_1d(site)
        day = np.atleast_1d(day)
        time_root, space_root = self._roots
        peak = (level + rng.standard_exponential(n))[:, None, None]
        normal = rng.standard_normal((n, len(self.lags), len(self.points)))
        z = p["mu"] + p["sigma"] * (time_root @ normal @ space_root.T)
        alpha, rho = self.around(site, day)
        # Kriging turns Z into Z given that it is 0 at the extreme.
        z -= rho * z[np.arange(n), day, site][:, None, None]
        if "residual_shape" in p:
            mean, spread = _moments(p, rho)
            score = np.divide(z - mean, spread, out=np.zeros(z.shape), where=spread > 0)
            z = mean + spread * delta_laplace.from_normal(score, p["residual_shape"])
        a = peak * alpha
        return a + (1 + a ** p["beta"]) * z

    def residuals(self, fields: np.ndarray, site: int, day: int) -> np.ndarray:
        """The residuals Z of some fields, given their value at one site and day (2)."""
        alpha, _ = self.around(np.array([site]), np.array([day]))
        a = fields[:, day, site, None, None] * alpha
        return (fields - a) / (1 + a ** specs_of(self.model)["beta"])

    def around(self, site: np.ndarray, day: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Around each conditioning point: alpha, and the residual correlation with that point."""
        east, north = offsets(self.points[site, None, None], self.points)
        lag = self.lags - self.lags[day, None]
        return _alpha_and_rho(self.model, east, north, lag[..., None])

    def window(self) -> Window:
        """The arrays for the rejection sampler, given an extreme at the first site and day."""
        p = specs_of(self.model)
        first = np.zeros(1, int)
        (alpha,), (rho,) = self.around(first, first)
        mean, spread = _moments(p, rho)
        time_root, space_root = self._roots
        scores = np.empty(0)
        residuals = np.empty(0)
        if "residual_shape" in p:
            scores = np.linspace(-8, 8, _TABLE_SIZE)
            residuals = delta_laplace.from_normal(scores, p["residual_shape"])
        return Window(
            in_time=_triangular(time_root),
            in_space=_triangular(space_root),
            alpha=alpha,
            powered=alpha ** p["beta"],
            mean=mean,
            spread=spread,
            mu=p["mu"],
            sigma=p["sigma"],
            beta=p["beta"],
            scores=scores,
            residuals=residuals,
        )

    @functools.cached_property
    def _roots(self) -> tuple[np.ndarray, np.ndarray]:
        """Square roots of the residuals' correlation matrices, in time and in space."""
        p = _jets(self.model)
        distance = model_distance(p, *offsets(self.points[:, None], self.points))
        in_time = time_correlation(p, self.lags[:, None] - self.lags)
        in_space = space_correlation(p, distance)
        return _symmetric_root(in_time.value), _symmetric_root(in_space.value)


def _symmetric_root(matrix: np.ndarray) -> np.ndarray:
    """A square root that, unlike Cholesky's, also exists for a singular matrix."""
    values, axes = np.linalg.eigh(matrix)
    return (axes * np.sqrt(np.maximum(values, 0))) @ axes.T


def _triangular(root: np.ndarray) -> np.ndarray:
    """A lower triangular root of the same matrix, whose first entry is positive."""
    lower = np.linalg.qr(root.T).R.T
    return np.ascontiguousarray(lower * np.sign(lower[0, 0]))


def model_chi(east: Any, north: Any, lag: Any, level: Any, model: ConditionalModel) -> np.ndarray:
    """P(X > level at this offset | X > level at the origin), by quadrature over the latter."""
    p = specs_of(model)
    alpha, rho = _alpha_and_rho(model, east, north, lag)
    mean, spread = _moments(p, rho)
    total = 0.0
    for node, weight in zip(*_quadrature(), strict=True):
        # The peak is the level plus an exponential variable, whose tail chance is the node's.
        peak = level - np.log((node + 1) / 2)
        a = peak * alpha
        needed_residual = (level - a) / (1 + a ** p["beta"])
        with np.errstate(divide="ignore"):
            score = (needed_residual - mean) / spread
        if "residual_shape" in p:
            tail = delta_laplace.upper_tail(score, p["residual_shape"])
        else:
            tail = ndtr(-score)
        total = total + weight / 2 * tail
    return np.minimum(total, 1)


@functools.cache
def _quadrature() -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(_QUADRATURE_NODES)


def distance_in(model: ConditionalModel, east: Any, north: Any) -> np.ndarray:
    """The model's own distance |A h|."""
    return model_distance(_jets(model), east, north).value


def _alpha_and_rho(
    model: ConditionalModel, east: Any, north: Any, lag: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Alpha and the residuals' correlation, at some offsets and lags from the extreme."""
    p = _jets(model)
    lag = np.asarray(lag, float)
    distance = model_distance(p, east, north)
    rho = space_correlation(p, distance).value * time_correlation(p, lag).value
    return np.exp(log_alpha_of(model, p, distance, lag).value), rho


def _moments(p: dict[str, float], rho: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of Z given Z(w0) = 0, from (8)."""
    return p["mu"] * (1 - rho), p["sigma"] * np.sqrt(1 - rho * rho)


def _jets(model: ConditionalModel) -> dict[str, Jet]:
    return {name: Jet(value) for name, value in specs_of(model).items()}
