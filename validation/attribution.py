"""How often the 90% limits of an attribution hold the truth, in simulated records of 70 maxima."""

import sys
import warnings

import numpy as np
import xarray as xr
from common import percent, row
from scipy.stats import genextreme

import dxtreme as dx

YEARS = np.arange(1951, 2021)
WARMING = xr.DataArray(1.2 * np.linspace(0, 1, 70) ** 2, {"time": YEARS}, name="gmst")
CLIMATES = {"factual": {"gmst": 1.2}, "counterfactual": {"gmst": 0.0}}


def heat(gmst):
    return genextreme(0.2, 30 + 1.5 * gmst, 1.8)


def rain(gmst):
    return genextreme(-0.15, 40 * np.exp(0.1 * gmst), 12 * np.exp(0.1 * gmst))


CASES = {
    "bounded, shift": (heat, {"location": "1 + gmst"}),
    "heavy, scaling": (rain, {"scaling": "gmst"}),
}


def covered(case, event, records, seed=0):
    """For the period, the ratio and the change: whether each record's limits hold the truth."""
    law, options = CASES[case]
    values = law(WARMING.values[:, None]).rvs((70, records), random_state=seed)
    fit = dx.fit_gev(
        xr.DataArray(values, {"time": YEARS}, ("time", "record")), covariates=WARMING, **options
    )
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
    for case in CASES:
        for event in ("level", "period"):
            period, *others = map(percent, covered(case, event, records))
            row(case, event, period if event == "level" else "", *others)
