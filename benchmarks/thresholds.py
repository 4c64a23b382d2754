"""The point process: one site's fit, and a daily store beside its block maxima. Simulated data.

The store is in the page cache, so block maxima cost little more than decoding it. Fitting a site's
260 exceedances, with sandwich errors and checks, costs more than reading its 13,000 days. A
quantile adds a search of every series for its largest values, and a quantile per site also adds a
second reading.

On the machine of docs/performance.md, the largest worker peaks at 1.6 GB.
"""

import warnings

import dask
import numpy as np
import xarray as xr
from common import once, report, seconds
from larger_than_memory import peak_gb
from stores import daily_store

import dxtreme as dx
from dxtreme.inference.results import estimate_of
from dxtreme.study.cluster import connect
from dxtreme.study.settings import Cluster

RULES = {
    "a threshold": {"threshold": 299.6},
    "a quantile per block": {"quantile": 0.98, "per_block": True},
    "a quantile per site": {"quantile": 0.98},
}


def one_site(sites=2000):
    days = xr.date_range("1971", periods=365 * 50, calendar="noleap")
    values = np.random.default_rng(0).exponential(size=(len(days), sites))
    data = xr.DataArray(values, {"time": days}, ("time", "site"))
    with dask.config.set(scheduler="synchronous"):
        fit = dx.fit_point_process(data, quantile=1 - 300 / len(days), location="1 + year")
    estimator = estimate_of(fit).estimator()
    arrays = {
        name: array.transpose("site", ...).values for name, array in estimate_of(fit).data.items()
    }
    took = seconds(lambda: estimator.fit_data(arrays, np.ones(50)))
    report("a fit of 300 exceedances with a covariate, us", 1e6 * took / sites, at_most=100)


def store():
    data = dx.open_dataset(daily_store(13149, (1461, 40, 120), rows=80))["simulated"]
    with connect(Cluster(workers=2, memory="4GB")) as client:
        dx.fit_point_process(data[:, :2, :2], quantile=0.98).compute()
        report(
            f"block maxima of {data.nbytes / 1e9:.1f} GB, s",
            base := seconds(lambda: dx.block_maxima(data).compute(), 1),
        )
        for name, rule in RULES.items():
            took = once(lambda rule=rule: dx.fit_point_process(data, **rule).compute())
            report(f"the fit with {name}, times that", took / base, at_most=3)
        report("largest worker's peak, GB", max(client.run(peak_gb).values()))


if __name__ == "__main__":
    warnings.simplefilter("ignore", dx.DxtremeWarning)
    one_site()
    store()
