"""How often 90% limits hold the true 100-year level, for each distribution, in simulated records.

The arguments are the number of records, and any of the studies "likelihood" and "bulletin".

Results
-------
Each case has 2,000 records, so each percentage has an error of 0.7. These are profile limits of
fits by likelihood. Limits that miss are more often too low than too high.

    distribution              30 years  60 years
    `gumbel`                  88.8      88.9
    `logistic`, shape 0.2     88.4      88.6
    `pearson3`, skew 0        87.7      87.4
    `pearson3`, skew 0.5      89.5      89.5
    `pearson3`, skew 1.2      91.0      88.8
    `logpearson3`, skew -0.5  88.9      88.5
    `normal`                  88.7      87.5
    `lognormal`, scale 0.5    88.7      87.5
    `gamma`, scale 0.5        89.2      89.2

The next table is for the log-Pearson III, with the limits of Bulletin 17C for the fits by moments.
The regional skew has an error of 0.4. A history is 100 further years, of which only the floods over
the 25-year level are known.

    record                              skew -0.5  skew 0  skew 0.5
    30 years, by moments                93.9       91.2    91.8
    the same with a regional skew       91.2       90.0    92.2
    60 years, by moments                91.4       88.9    91.2
    the same with a regional skew       90.5       89.1    91.8
    30 years and a history, by moments  90.9       88.9    88.6
    the same by likelihood              88.7       88.0    87.0

Records in which the search for a limit failed count as misses.
"""

import sys
import warnings

import numpy as np
import xarray as xr
from common import percent, row
from scipy import stats

import dxtreme as dx

LAWS = [
    ("gumbel", "", stats.gumbel_r(30, 6)),
    ("logistic", "shape 0.2", stats.fisk(5, 10, 20)),
    ("pearson3", "skew 0", stats.norm(30, 6)),
    ("pearson3", "skew 0.5", stats.pearson3(0.5, 30, 6)),
    ("pearson3", "skew 1.2", stats.pearson3(1.2, 30, 6)),
    ("logpearson3", "skew -0.5", stats.pearson3(-0.5, 3, 0.3)),
    ("normal", "", stats.norm(30, 6)),
    ("lognormal", "scale 0.5", stats.lognorm(0.5, scale=30)),
    ("gamma", "scale 0.5", stats.gamma(4, scale=8)),
]


def records_of(law, years, records, is_log10):
    values = law.rvs((years, records), random_state=years)
    data = xr.DataArray(values, {"year": 1900 + np.arange(years)}, ("year", "site"))
    truth = law.isf(0.01)
    return (10**data, 10**truth) if is_log10 else (data, truth)


def show(case, fit, truth):
    lower, upper = fit.return_level_interval(100).values.T
    covers = percent((lower < truth) & (truth < upper))
    missed = percent(upper <= truth), percent(lower >= truth), percent(np.isnan(lower + upper))
    doubts = " ".join(doubt.code for doubt in fit.doubts)
    row(*case, covers, *missed, percent(fit.status.values == 4), doubts)


def likelihood(records):
    row("name", "case", "years", "covers", "too low", "too high", "none", "penalised", "doubts")
    for name, case, law in LAWS:
        for years in (30, 60):
            data, truth = records_of(law, years, records, name == "logpearson3")
            show((name, case, years), dx.fit_distribution(data, name), truth)


def bulletin(records):
    """Histories have 100 more years, of which only floods over the 25-year level are known."""
    row("record", "skew", "years", "covers", "too low", "too high", "none", "penalised", "doubts")
    for skew in (-0.5, 0.0, 0.5):
        law = stats.pearson3(skew, 3, 0.3)
        for years in (30, 60):
            data, truth = records_of(law, years, records, True)
            fit = dx.fit_distribution(data, "logpearson3", method="moments")
            show(("gauged", skew, years), fit, truth)

            regional = xr.DataArray(stats.norm(skew, 0.4).rvs(records, random_state=1), dims="site")
            options = {"regional_skew": regional, "regional_skew_error": 0.4}
            fit = dx.fit_distribution(data, "logpearson3", method="moments", **options)
            show(("with a regional skew", skew, years), fit, truth)

        data, truth = records_of(law, 130, records, True)
        threshold = 10 ** law.isf(0.04)
        known = data.where((data.year >= 2000) | (data > threshold))
        for method in ("moments", "mle"):
            fit = dx.fit_distribution(known, "logpearson3", method=method, between=(0, threshold))
            show((f"with a history, {method}", skew, 30), fit, truth)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dx.DxtremeWarning)
    studies = {"likelihood": likelihood, "bulletin": bulletin}
    for study in sys.argv[2:] or studies:
        studies[study](int(sys.argv[1]) if sys.argv[1:] else 2000)
