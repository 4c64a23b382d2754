"""What to distrust in a marginal fit because of the record that it was made from."""

from typing import Any

import numpy as np
import xarray as xr

from dxtreme.data.rounding import steps_text
from dxtreme.data.time.coverage import coverage_doubts
from dxtreme.doubts import Doubt, at_sites
from dxtreme.margins.spec import Exceedances, Spec

# Months that are missing in many years are in doubt where they move the rate by this factor.
_RATE_BIAS = 1.1
# The dropped ends of a record hold the largest value at a few sites by chance. They are in doubt
# where their excess is this many times the largest fitted one, at this share of the sites.
_BEYOND, _MANY = 1.2, 0.05


def record_doubts(dataset: xr.Dataset, spec: Spec) -> list[Doubt]:
    """The doubts that follow from the variables of a fit whose names start with ``site_``."""
    doubts = coverage_doubts(dataset, takes_years=True)
    if spec.thresholds and spec.thresholds.block != "year":
        # Months and seasons that a site lacks have no fit of their own, and none to share.
        seasonal = [doubt for doubt in doubts if doubt.code == "seasonal_record"]
        doubts = [doubt for doubt in doubts if doubt not in seasonal]
        doubts += [] if spec.by else [_uneven_months(d.sites) for d in seasonal]
    elif "site_rate_bias" in dataset:
        bias = dataset["site_rate_bias"].compute()
        uneven = ((bias > _RATE_BIAS) | (bias < 1 / _RATE_BIAS)) & (
            dataset["site_scattered_gaps"] == 0
        )
        doubts += [_uneven_months(uneven.compute())] if uneven.any() else []
    if "site_left_out" in dataset:
        doubts += _left_out(dataset["site_left_out"].compute(), dataset["site_years"].values > 0)
    if spec.thresholds and "site_rounding" in dataset:
        doubts += rounding_doubts(dataset["site_rounding"].compute(), spec.thresholds)
    return doubts


def _uneven_months(flagged: Any) -> Doubt:
    finding = (
        f"{at_sites(flagged.sum(), flagged.size)} some months are missing in many more years than "
        "others. The gaps were taken to be like the months observed, which moves the rate of "
        f"exceedances by more than {_RATE_BIAS - 1:.0%}."
    )
    advice = "Fit the months that are observed throughout with months=, or only the complete years."
    return Doubt("uneven_months", finding, advice, flagged)


def _left_out(ratio: xr.DataArray, observed: np.ndarray) -> list[Doubt]:
    if (flagged := ratio > _BEYOND).sum() <= _MANY * observed.sum():
        return []
    finding = (
        f"{at_sites(flagged.sum(), flagged.size)} the most extreme value of the record was left "
        "out, because it lies in an incomplete block at the start or the end."
    )
    advice = "To count it, extend the time axis to whole blocks with NaN, as reindex does."
    return [Doubt("years_left_out", finding, advice, flagged)]


def rounding_doubts(step: xr.DataArray, sample: Exceedances) -> list[Doubt]:
    """A doubt if thresholds were moved for a rounding step that the user did not name."""
    if sample.rounding != "auto" or not (flagged := step > 0).any():
        return []
    finding = (
        f"{at_sites(flagged.sum(), flagged.size)} the readings are rounded to steps of "
        f"{steps_text(step.values)}, which is large against the excesses. The "
        "threshold was put midway between two steps, and tied values were spread over their step."
    )
    advice = "Name the step with rounding= to confirm it, or keep the threshold with rounding=None."
    return [Doubt("rounded", finding, advice, flagged)]
