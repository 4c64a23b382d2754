"""The check that a fit is not asked about covariates far beyond those that it has seen."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dxtreme.doubts import Doubt
from dxtreme.inference.estimate import Estimate

# A covariate is far outside the record beyond this many times its range there. That admits the
# usual climate 1.2 degrees cooler on a record since 1990, and as many years ahead as a record has.
_FAR = 1.25


def extrapolation_doubts(
    estimate: Estimate, at: Mapping[str, Any], subject: str = "The fit is asked about"
) -> list[Doubt]:
    """A doubt for each covariate in `at` that lies far from all that the fit or its margins saw.

    `subject` opens the finding. Values that are no numbers are left for the fit to refuse.
    """
    doubts = []
    for name in sorted(at):
        seen = _fitted_values(estimate, name)
        asked = np.ravel(at[name])
        if seen is None or asked.dtype.kind not in "fiu":
            continue
        low = seen.min()
        high = seen.max()
        beyond = np.maximum(low - asked, asked - high)
        if not (beyond > _FAR * (high - low)).any():
            continue
        farthest = asked[np.nanargmax(beyond)]
        finding = (
            f"{subject} {name} = {farthest:.4g}, but the record runs only from {low:.4g} to "
            f"{high:.4g}. The result rests on carrying the fitted trend far beyond the data, and "
            "its limits do not allow for that."
        )
        advice = "Check the covariate's units and baseline, or choose a nearer value."
        doubts.append(Doubt("extrapolation", finding, advice))
    return doubts


def _fitted_values(estimate: Estimate, name: str) -> pd.Series | None:
    """The values that a covariate had in the fit, or None if no formula uses it."""
    if name in estimate.covariates:
        return estimate.table[name][estimate.observed_blocks()]
    if name in estimate.parameters.variables:  # A coordinate of the sites, in a trend surface.
        return estimate.parameters.table[name]
    if estimate.margins:
        return _fitted_values(estimate.margins, name)
    return None
