"""The whole command on a simulated continent and globe. Name one to run it alone."""

import sys

from common import report
from stores import era5_grid, maxima_store, region
from studies import run_study


def show(name, run, minutes):
    print(f"{name}: {run.work.sites:,} sites, {run.work.pairs:,} pairs, {run.work.tiles} tiles")
    report(f"{name}: minutes", run.seconds / 60, at_most=minutes)
    report(f"{name}: client's peak, GB", run.client_gb, at_most=1)
    report(f"{name}: largest worker's peak, GB", run.worker_gb, at_most=4)


if __name__ == "__main__":
    chosen = sys.argv[1:] or ["continent", "globe", "globe-sandwich"]
    if "continent" in chosen:
        store = maxima_store(region(125, 200), 45, monthly=True)
        show("continent", run_study("continent", store, monthly=True, replicates=200), 5)
    for name, stderr in (("globe", "auto"), ("globe-sandwich", "sandwich")):
        if name in chosen:
            keys = f'max_distance = 80\nweights = "area"\nstderr = "{stderr}"'
            show(
                name,
                run_study(name, maxima_store(era5_grid(), 45, monthly=False), dependence=keys),
                2.5,
            )
