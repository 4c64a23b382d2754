"""How often the 90% limits of an attribution hold the truth, in simulated records of 70 years.

Results
-------
In 4,000 records, with a bounded tail that shifts and with a heavy tail that scales, the limits of
the return period, the ratio and the change cover in 88.1 to 89.2%, with an error of 0.5.

Limits from independent days over their 0.98 quantile cover in 91.8 to 92.7% of 1,000 records, with
an error of about 1. Those of an ensemble of ten members, with a correlation of 0.3 within a year,
cover in 90.2 to 91.9% of 4,000 records.
"""

import sys
import warnings

import numpy as np
import xarray as xr
from common import percent, row
from scipy.stats import genextreme, norm

import dxtreme as dx

YEARS = np.arange(1951, 2021)
WARMING = xr.DataArray(1.2 * np.linspace(0, 1, 70) ** 2, {"time": YEARS}, name="gmst")
CLIMATES = {"factual": {"gmst": 1.2}, "counterfactual": {"gmst": 0.0}}


def heat(gmst):
    return genextreme(0.2, 30 + 1.5 * gmst, 1.8)


def rain(gmst):
    return genextreme(-0.15, 40 * np.exp(0.1 * gmst), 12 * np.exp(0.1 * gmst))


def of_maxima(law, options, records, seed):
    values = law(WARMING.values[:, None]).rvs((70, records), random_state=seed)
    maxima = xr.DataArray(values, {"time": YEARS}, ("time", "record"))
    return dx.fit_gev(maxima, covariates=WARMING, **options)


def of_days(law, options, records, seed):
    """Independent days, whose yearly maxima have the law."""
    days = xr.date_range("1951", periods=70 * 365, calendar="noleap")
    uniform = np.random.default_rng(seed).random((len(days), records)).clip(0.5)
    values = law(np.repeat(WARMING.values, 365)[:, None]).ppf(uniform**365).astype("f4")
    daily = xr.DataArray(values, {"time": days}, ("time", "record"))
    return dx.fit_point_process(daily, quantile=0.98, covariates=WARMING, **options)


def of_members(law, options, records, seed):
    """Ten members, which have a correlation of 0.3 within a year."""
    normal = np.random.default_rng(seed).normal(size=(70, 11, records))
    uniform = norm.cdf(0.3**0.5 * normal[:, :1] + 0.7**0.5 * normal[:, 1:])
    values = law(WARMING.values[:, None, None]).ppf(uniform)
    maxima = xr.DataArray(values, {"time": YEARS}, ("time", "member", "record"))
    return dx.fit_gev(maxima, covariates=WARMING, members="member", **options)


SHIFT = {"location": "1 + gmst"}
CASES = {
    "bounded, shift": (heat, SHIFT, of_maxima),
    "heavy, scaling": (rain, {"scaling": "gmst"}, of_maxima),
    "days over a threshold": (heat, SHIFT, of_days),
    "an ensemble": (heat, SHIFT, of_members),
}


def covered(case, event, records, seed=0):
    """For the period, the ratio and the change: whether each record's limits hold the truth."""
    law, options, fitted = CASES[case]
    fit = fitted(law, options, records, seed)
    level = law(1.2).isf(1 / 20)
    found = dx.attribute(
        fit, **CLIMATES, **({"level": level} if event == "level" else {"period": 20})
    )
    truth = {
        "return_period": 20,
        "probability_ratio": 0.05 / law(0.0).sf(level),
        "change": level - law(0.0).isf(1 / 20),
    }
    limits = {name: found[f"{name}_limits"].values for name in truth}
    return [(limits[k][:, 0] <= right) & (right <= limits[k][:, 1]) for k, right in truth.items()]


if __name__ == "__main__":
    warnings.simplefilter("ignore", dx.DxtremeWarning)
    records = int(sys.argv[1]) if len(sys.argv) > 1 else 4000
    row("tail and model", "event", "return period", "probability ratio", "change")
    for case in sys.argv[2:] or CASES:
        for event in ("level", "period"):
            period, *others = map(percent, covered(case, event, records))
            row(case, event, period if event == "level" else "", *others)
