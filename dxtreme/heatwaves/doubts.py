"""What to distrust in a fit of the heat-wave model."""

import numpy as np
import xarray as xr

from dxtreme.data.time.coverage import coverage_doubts
from dxtreme.doubts import Doubt, at_sites, carried_by
from dxtreme.empirical.checks import MIN_YEARS_OF_RECORD
from dxtreme.heatwaves.estimate import HeatwaveEstimate, chain_diagnostic
from dxtreme.inference.convergence import MAX_R_HAT, MIN_SIZE
from dxtreme.inference.discoveries import false_discovery
from dxtreme.inference.formulas.parameters import Spec
from dxtreme.kernels import status
from dxtreme.margins.checks.statuses import count_statuses, status_note

_FALSE_ALARMS = 0.01
# A trend matters if exceedances change over the record by this share of their mean.
_MIN_TREND = 0.4
# Rounding adds half a step to every excess, unless the threshold lies halfway between two readings.
# A shift of more than this share of the mean excess lowers the shape by about 0.05.
_MAX_SHIFT = 0.07
# A step of more than this share of the mean excess leaves too few distinct values, wherever the
# threshold lies.
_MAX_STEP = 0.8
_EXPLANATIONS = {
    status.TOO_FEW: "too few exceedances, or all of them equal, NaN",
    status.PENALISED: "no interior maximum, so shape, alpha and gamma are pulled to usual values",
}


def heatwave_doubts(estimate: HeatwaveEstimate) -> list[Doubt]:
    """The doubts of a fit, which may lack its daily series. A lazy one is computed."""
    estimate = estimate.in_memory
    code = estimate["status"]
    found = carried_by(estimate.source.series) if estimate.source else []
    found += _irregular_sites(code)
    if estimate.method == "mcmc" and (code == status.OK).any():
        found += _poor_mixing(estimate)
    if "site_seasons" not in estimate.variables:  # Stores of format 1 lack what the checks read.
        return found
    sites = estimate.variables.assign(fitted=code.isin((status.OK, status.PENALISED)))
    found += coverage_doubts(estimate.variables)
    found += _short_record(sites)
    found += _rounded(sites)
    found += _trend(sites, vars(estimate.spec.model)["below"])
    found += _dependence_misfit(sites)
    return found


def _irregular_sites(code: xr.DataArray) -> list[Doubt]:
    """The doubt about sites that have no fit, or only a penalised one."""
    note = status_note(count_statuses(code), _EXPLANATIONS)
    if not note:
        return []
    flagged = ~code.isin((status.OK, status.NO_DATA)).drop_attrs(deep=False)
    if not flagged.any():
        return [Doubt("no_data", note)]
    advice = "A lower quantile= gives more exceedances."
    return [Doubt("site_status", note, advice, flagged.rename("site_status"), advises=["quantile"])]


def _short_record(sites: xr.Dataset) -> list[Doubt]:
    flagged = sites["fitted"] & (sites["site_seasons"] < MIN_YEARS_OF_RECORD)
    finding = (
        f"the record is short, with under {MIN_YEARS_OF_RECORD} seasons, so return periods and "
        "their errors are unreliable."
    )
    return _doubt("short_record", sites, flagged, finding, "Use a longer record.", advises=[])


def _rounded(sites: xr.Dataset) -> list[Doubt]:
    step = sites["site_step"]
    mean = sites["site_mean_excess"]
    shifted = abs(sites["site_least_excess"] - step / 2) > _MAX_SHIFT * mean
    flagged = sites["fitted"] & (step > 0) & (shifted | (step > _MAX_STEP * mean))
    if not flagged.any():
        return []
    finding = (
        f"the readings are rounded to steps of about {np.median(step.values[flagged.values]):.2g}, "
        "and the fit takes them as exact. That distorts the scale and the shape, and makes the "
        "highest levels seem too rare."
    )
    advice = (
        "Add uniform noise as wide as the step to the readings. Unless the step is as large as a "
        "typical excess, a threshold= halfway between two readings serves as well."
    )
    return _doubt("rounded_exceedances", sites, flagged, finding, advice, advises=["threshold"])


def _trend(sites: xr.Dataset, below: Spec) -> list[Doubt]:
    """The doubt about a trend that the model's formula for `below` does not describe."""
    flagged = _discoveries(sites, "site_trend_pvalue") & (abs(sites["site_trend"]) > _MIN_TREND)
    rising = sites["site_trend"].values[flagged.values] > 0
    if rising.all():
        way = "more"
    elif rising.any():
        way = "more or less"
    else:
        way = "less"
    finding = (
        f"extreme days become {way} frequent over the years in a way that the model lacks, so its "
        "probabilities describe the record as a whole and not the present."
    )
    formula = below if isinstance(below, str) else "1"
    advice = f'Fit again with below="{formula} + year" in the model.'
    if "year" in formula.replace("dayofyear", ""):
        advice = "Change the trend in the model's formula for below."
    return _doubt("trend", sites, flagged, finding, advice, advises=["below"])


def _dependence_misfit(sites: xr.Dataset) -> list[Doubt]:
    flagged = _discoveries(sites, "site_chi_pvalue")
    if not flagged.any():
        return []
    gaps = sites["site_chi_gap"].values[flagged.values]
    worst = np.abs(gaps).argmax()
    lag = int(sites["site_chi_lag"].values[flagged.values][worst])
    later = "1 day" if lag == 1 else f"{lag} days"
    size = f"{abs(gaps[worst]):.2f}"
    if len(gaps) > 1:
        size = f"up to {size}"
    understated = gaps[worst] > 0
    finding = (
        "the fitted dependence between days departs from the empirical one. The chance of a second "
        f"extreme day {later} after a first is {size} {'higher' if understated else 'lower'} in "
        f"the data, so long spells are {'more' if understated else 'less'} frequent than the fit "
        "says."
    )
    advice = (
        "Leave alpha and gamma free, try the other weights=, raise max_lag=, or let below follow "
        "the day of the season. serial_extremal_coefficient shows every lag."
    )
    return _doubt(
        "dependence_misfit",
        sites,
        flagged,
        finding,
        advice,
        advises=["serial_extremal_coefficient", "weights", "max_lag"],
    )


def _discoveries(sites: xr.Dataset, name: str) -> xr.DataArray:
    """Where a p-value is significant, with control of false discoveries over the map."""
    pvalue = sites[name].where(sites["fitted"])
    small = pvalue <= _FALSE_ALARMS
    if not small.any():
        return small
    return false_discovery(pvalue, _FALSE_ALARMS)["significant"]


def _doubt(
    code: str,
    sites: xr.Dataset,
    flagged: xr.DataArray,
    finding: str,
    advice: str,
    advises: list[str],
) -> list[Doubt]:
    """A doubt whose finding follows "At 12 of 400 sites", or none if nothing is flagged."""
    if not flagged.any():
        return []
    opening = at_sites(flagged.sum(), int(sites["fitted"].sum()))
    concerned = flagged.drop_attrs(deep=False).rename(code)
    return [Doubt(code, f"{opening} {finding}", advice, concerned, advises)]


def _poor_mixing(estimate: HeatwaveEstimate) -> list[Doubt]:
    worst = float(chain_diagnostic(estimate, "r_hat").max().to_array().max())
    least = float(chain_diagnostic(estimate, "ess").min().to_array().min())
    finding = (
        f"The chains mix poorly: R-hat is up to {worst:.3f}, and the effective sample size is "
        f"down to {least:.0f}."
    )
    doubt = Doubt(
        "poor_mixing",
        finding,
        "See .r_hat and .ess. Raise thin, or fix a parameter.",
        advises=["thin", "model", ".r_hat", ".ess"],
    )
    if worst > MAX_R_HAT or least < MIN_SIZE:
        return [doubt]
    return []
