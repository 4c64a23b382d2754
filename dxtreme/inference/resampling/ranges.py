"""The values that a bootstrap statistic can take, so that its limits stay among them."""

from typing import NamedTuple

import xarray as xr

from dxtreme.doubts import Doubt
from dxtreme.errors import InputError
from dxtreme.inference.formulas.links import POSITIVE, REAL, Domain

_SHARE = Domain(0.0, 1.0)
TRANSFORMS = {
    "identity": REAL,
    "log": POSITIVE,
    "logit": _SHARE,
    "extremal_coefficient": Domain(1.0, 2.0),
}


class Scale(NamedTuple):
    """How a statistic's replicates are reflected about its estimate."""

    domain: Domain
    #: Whether to reflect on the domain's link scale everywhere. If not, that is done only where
    #: reflecting the values themselves would leave the domain.
    linked: bool = True


# By the name that a method gives its result. Periods and small chances spread over orders of
# magnitude, while measures of dependence are close to symmetric unless they are near a bound.
# The period of an annual maximum is at least 1, but that of a spell need not be.
_BY_NAME = {
    "return_period": [Scale(Domain(1.0)), Scale(POSITIVE)],
    **{name: [Scale(POSITIVE)] for name in ("ratio", "heatwaves", "area")},
    **{name: [Scale(_SHARE)] for name in ("probability", "joint_exceedance")},
    **{name: [Scale(_SHARE, linked=False)] for name in ("p", "chi", "zero_probability")},
    "theta": [Scale(TRANSFORMS["extremal_coefficient"], linked=False)],
}


def scale_of(
    estimate: xr.DataArray, replicates: xr.DataArray, transform: str | None, default: Domain = REAL
) -> Scale:
    """The scale that the user chose, or else the one that goes with the statistic's name.

    A name survives arithmetic in xarray, so it counts only if all the values bear it out.
    """
    domain = TRANSFORMS[transform] if transform else default
    if not _within(estimate, domain):
        raise InputError(
            f"The scale {domain.link_name} needs a statistic from {domain.lower:g} to "
            f"{domain.upper:g}. Choose another transform."
        )
    if transform is None and domain == REAL:
        for scale in _BY_NAME.get(str(estimate.name), ()):
            if _within(estimate, scale.domain) and _within(replicates, scale.domain):
                return scale
    return Scale(domain)


def negative_limits(found: xr.DataArray, replicates: xr.DataArray, dim: str) -> list[Doubt]:
    """A doubt if any limit is not positive although all its replicates, along `dim`, are."""
    positive = ((replicates > 0) | replicates.isnull()).all(dim) & replicates.notnull().any(dim)
    low = (found <= 0).any(set(found.dims) - set(positive.dims))
    wrong = (positive & low).compute()
    if not wrong.any():
        return []
    where = f"For {int(wrong.sum()):,} of {wrong.size:,} values, all" if wrong.size > 1 else "All"
    finding = f"{where} the replicates of this statistic are positive, but a limit is not."
    advice = "If the statistic cannot be negative, pass transform='log'."
    return [Doubt("negative_limit", finding, advice, wrong if wrong.ndim else None)]


def _within(values: xr.DataArray, domain: Domain) -> bool:
    return domain == REAL or not ((values < domain.lower) | (values > domain.upper)).any()
