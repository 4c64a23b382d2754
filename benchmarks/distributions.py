"""A fit of each distribution beside the general GEV kernel and SciPy, and Bulletin 17C on a map.

On the machine of docs/performance.md, the general kernel fits 45 values in 3.2 µs for the GEV, 3.5
for the generalised logistic, 4.0 for the Pearson III, 2.7 for the Gumbel, 1.8 for the normal and
3.0 for the gamma. SciPy takes 4,500 times as long for the logistic, and 2,000 times for the Pearson
III. The sites of Bulletin 17C have a history.
"""

import warnings

import numpy as np
import xarray as xr
from common import once, report
from scipy import stats

import dxtreme as dx
from dxtreme.kernels.margins.site_fit import fit_sites
from dxtreme.margins.distributions import DISTRIBUTIONS

YEARS = 45
SITES = 10_000
#: Each law on its own scale. SciPy's log-logistic with a location is the generalised logistic.
LAWS = {
    "gev": stats.genextreme(-0.1, 30, 6),
    "gumbel": stats.gumbel_r(30, 6),
    "logistic": stats.fisk(5, 10, 20),
    "pearson3": stats.pearson3(0.5, 30, 6),
    "normal": stats.norm(30, 6),
    "gamma": stats.gamma(4, scale=8),
}


def kernel_time(name, values):
    """Microseconds a fit, on one core."""
    distribution = DISTRIBUTIONS[name]
    size = 2 + distribution.has_shape
    fixed = np.array([np.nan, np.nan, np.nan if distribution.has_shape else 0.0])
    model = np.ones(YEARS), np.ones((size, YEARS)), np.arange(size), fixed, 10, False

    def run():
        return fit_sites(distribution.law, distribution.to_law(values), *model)

    run()
    return 1e6 * min(once(run) for _ in range(3)) / SITES


def kernels():
    times = {}
    for name, law in LAWS.items():
        values = law.rvs((SITES, YEARS), random_state=0)
        times[name] = kernel_time(name, values)
        report(f"{name}, us a fit", times[name])
        report("  over the general GEV kernel", times[name] / times["gev"])
        if DISTRIBUTIONS[name].has_shape:
            seconds = once(lambda law=law, rows=values[:40]: [law.dist.fit(row) for row in rows])
            report("  SciPy over ours", 1e6 * seconds / 40 / times[name])


def bulletin(sites=100_000):
    """Records of 20 to 70 gauged years, after a history under a threshold, with a regional skew."""
    rng = np.random.default_rng(0)
    flows = 10 ** stats.pearson3(-0.3, 3, 0.3).rvs((100, sites), random_state=rng)
    flows = xr.DataArray(flows, {"year": np.arange(1921, 2021)}, ("year", "site"))
    first_gauged = xr.DataArray(rng.integers(1951, 2002, sites), dims="site")
    known = flows.where((flows.year >= first_gauged) | (flows > 3000))
    options = {"between": (None, 3000), "regional_skew": -0.2, "regional_skew_error": 0.4}

    def fitted(values):
        return dx.fit_distribution(values, "logpearson3", method="moments", **options)

    fitted(known[:, :1]).return_level_interval(100)
    held = []
    report(f"Bulletin 17C at {sites:,} sites, s", once(lambda: held.append(fitted(known))))
    report("  limits of the 100-year level, s", once(lambda: held[0].return_level_interval(100)))
    report("  share of sites with a fit", float((held[0].status == 0).mean()))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    kernels()
    bulletin()
