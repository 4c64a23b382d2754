"""A GEV whose location and scale share one exponential factor, as is usual for rain."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.errors import InputError
from dxtreme.inference.formulas.grammar import check_formula
from dxtreme.inference.formulas.links import Domain
from dxtreme.inference.formulas.parameters import Given
from dxtreme.kernels.margins.likelihood import LOCATION, LOG_SCALE, SCALING
from dxtreme.margins.gev.model import DOMAINS, GevModel, Group, Rows

SCALED_DOMAINS = DOMAINS | {"scaling": Domain(intercept=False)}


class ScaledGevModel(GevModel):
    """Location, scale, shape, and the logarithm of a factor on the first two.

    The user's location and scale hold where the covariates of the factor are 0. That can be far
    from the data, as for the year, so the fit works with those at their mean instead.
    """

    def centre(self, k: int) -> np.ndarray:
        return self.groups[k].matrix.mean(axis=0) * (self.owner == SCALING)

    def recentred(self, k: int, coef: np.ndarray, sign: float) -> tuple[np.ndarray, np.ndarray]:
        matrix, location = self.groups[k].matrix, self.owner == LOCATION
        centre = sign * self.centre(k)
        unit = _unit_coefficients(matrix * (self.owner == LOG_SCALE))
        shift = (coef @ centre)[..., None]
        stretch = np.exp(shift * location)
        moved = coef * stretch + shift * unit
        slopes = (moved * location + unit)[..., None] * centre
        return moved, stretch[..., None] * np.eye(len(unit)) + slopes

    def stepped(self, k: int, coef: np.ndarray, step: np.ndarray) -> np.ndarray:
        centred, jacobian = self.recentred(k, coef, 1)
        return self.recentred(k, centred + (jacobian @ step[..., None])[..., 0], -1)[0]

    def derivatives(self, rows: Rows, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood of each block, and only its first derivatives, (site, 4, time)."""
        value, d = super().derivatives(rows, coef)
        factor = np.empty(value.shape)
        for k, group in enumerate(self.groups):
            factor[:, group.times] = np.exp(super()._gev(group, coef[:, k])[SCALING])
        by_scaling = d[:, 0] * self.gev(coef)[:, LOCATION] + d[:, 1]
        return value, np.stack([d[:, 0] * factor, d[:, 1], d[:, 2], by_scaling], axis=1)

    def _gev(self, group: Group, coef: np.ndarray) -> tuple[np.ndarray, ...]:
        location, scale, shape, scaling = super()._gev(group, coef)
        factor = np.exp(scaling)
        return location * factor, scale * factor, shape


def scaling_settings(scaling: Any, given: Given, method: str, pooled: bool) -> dict[str, str]:
    """Check the argument `scaling` of `fit_gev`, and return the settings to store.

    They are empty for the default.
    """
    if scaling is None:
        return {}
    if not isinstance(scaling, str) or not check_formula(scaling):
        raise InputError(f"scaling is a formula in covariates, such as 'gmst', not {scaling!r}.")
    if "1" in (term.strip() for term in scaling.split("+")):
        raise InputError(
            f"scaling takes no intercept, since location and scale hold it. Remove the 1 from "
            f"{scaling!r}."
        )
    if pooled or method != "mle":
        raise InputError("scaling needs method='mle' and pooled=False.")
    for name in ("location", "scale"):
        if isinstance(given[name], float):
            raise InputError(f"With scaling, the {name} cannot be fixed. Leave out {name}=.")
    return {"scaling": scaling}


def apply_scaling(natural: xr.Dataset) -> xr.Dataset:
    """Parameters at some covariates, with the factor multiplied into location and scale."""
    factor = xr.ufuncs.exp(natural["scaling"])
    scaled: Mapping[str, xr.DataArray] = {
        name: (natural[name] * factor).assign_attrs(natural[name].attrs)
        for name in ("location", "scale")
    }
    return natural.drop_vars("scaling").assign(scaled)


def _unit_coefficients(design: np.ndarray) -> np.ndarray:
    """The coefficients that give 1 at all times."""
    if (ones := (design == 1).all(axis=0)).any():
        return ones * 1.0
    unit = np.linalg.lstsq(design, np.ones(len(design)))[0]
    if not np.allclose(design @ unit, 1):
        raise InputError("With scaling, the formula of scale needs an intercept. Add '1 +' to it.")
    return unit
