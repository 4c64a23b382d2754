"""What to distrust in a fit of the heat-wave model."""

from typing import Any

from dxtreme.doubts import Doubt, carried_by
from dxtreme.kernels import status
from dxtreme.margins.site_status import count_statuses, status_note

_MAX_R_HAT, _MIN_SIZE = 1.02, 200
_EXPLANATIONS = {
    status.TOO_FEW: "too few exceedances, or all of them equal, NaN",
    status.PENALISED: "no interior maximum, so shape, alpha and gamma are pulled to usual values",
}


def heatwave_doubts(fit: Any) -> list[Doubt]:
    """The doubts of a fit whose estimates are in memory. It may lack its daily series."""
    found = carried_by(fit._daily.series) if fit._daily else []
    if note := status_note(count_statuses(fit.status), _EXPLANATIONS):
        found.append(Doubt("status", note))
    if fit._settings["method"] == "mcmc" and (fit.status == status.OK).any():
        found += _poor_mixing(fit)
    return found


def _poor_mixing(fit: Any) -> list[Doubt]:
    worst, least = float(fit.r_hat.max().to_array().max()), float(fit.ess.min().to_array().min())
    finding = (
        f"The chains mix poorly: R-hat is up to {worst:.3f}, and the effective sample size is "
        f"down to {least:.0f}."
    )
    doubt = Doubt("poor_mixing", finding, "See .r_hat and .ess. Raise thin, or fix a parameter.")
    return [doubt] if worst > _MAX_R_HAT or least < _MIN_SIZE else []
