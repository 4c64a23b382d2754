"""Fit a Brown-Resnick field to annual maxima, on a cluster from Dask Gateway.

The gateway's address and authentication come from Dask's configuration, for example
DASK_GATEWAY__ADDRESS. The same command resumes the bootstrap from its store.
"""

import argparse

from dask_gateway import Gateway

import dxtreme as dx


def analyse(
    data: str, variable: str, store: str, replicates: int, years: slice = slice(None)
) -> dx.Bootstrap:
    """Nothing here is particular to the gateway: dxtreme works on the active client."""
    # An archive such as ARCO-ERA5 has hundreds of variables, and each would get a Dask graph.
    series = dx.open_dataset(data, variable=variable)[variable].sel(time=years)
    maxima = dx.block_maxima(series).persist()
    fit = dx.fit_maxstable(maxima, dx.BrownResnick())
    print(fit)
    return dx.bootstrap(fit, replicates, seed=1, store=store)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="a Zarr store that the workers can read")
    parser.add_argument("variable")
    parser.add_argument("store", help="the Zarr store to write, or to resume")
    parser.add_argument("--start", help="the first year")
    parser.add_argument("--end", help="the last year")
    parser.add_argument("--workers", type=int, default=8)
    parser.add_argument("--replicates", type=int, default=200)
    args = parser.parse_args()
    # Leaving the block shuts the cluster down, after an error too.
    with Gateway().new_cluster() as cluster, cluster.get_client():
        cluster.scale(args.workers)
        years = slice(args.start, args.end)
        boot = analyse(args.data, args.variable, args.store, args.replicates, years)
        print(boot.intervals(0.9).to_dataframe())


if __name__ == "__main__":
    main()
