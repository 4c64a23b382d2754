"""The size of a store of 200 bootstrap replicates at every site, and the cost of reading from it.

The grid has a tenth of the globe's sites, or all of them with the argument `globe`.

These are the times for 104,000 sites on the machine of docs/performance.md.

    from that store                                                    seconds
    the replicates of one site, `boot.replicates.isel(...).compute()`  0.4
    the limits of one site's 100-year level                            1.6
    the whole map of those limits                                      18
"""

import shutil
import sys
import warnings

from common import once, report
from larger_than_memory import peak_gb
from stores import FOLDER, era5_grid, maxima_store, region

import dxtreme as dx
from dxtreme.study.cluster import connect
from dxtreme.study.settings import Cluster

if __name__ == "__main__":
    warnings.simplefilter("ignore", dx.DxtremeWarning)
    grid, path = era5_grid() if "globe" in sys.argv else region(104, 1000), FOLDER / "boot.zarr"
    maxima = dx.open_dataset(maxima_store(grid, 45, False))["simulated"]
    shutil.rmtree(path, ignore_errors=True)
    with connect(Cluster(workers=2, memory="4GB")):
        report("200 replicates, s", once(lambda: dx.bootstrap(dx.fit_gev(maxima), 200, store=path)))
        size = sum(file.stat().st_size for file in path.rglob("*") if file.is_file())
        report("on disk, bytes a site", size / maxima[0].size)
        boot = dx.load(path)
        report("the replicates of one site, s", once(boot.replicates.isel(lat=50, lon=500).compute))

        def limits():
            return boot.intervals(statistic=lambda fit: fit.return_level(100), batched=True)

        report("the limits of one site, s", once(lambda: limits().isel(lat=50, lon=500).compute()))
        report("one map of limits, s", once(lambda: limits().compute()))
    report("the client's peak, GB", peak_gb())
    shutil.rmtree(path)
