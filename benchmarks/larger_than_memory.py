"""Block maxima of a simulated daily store of 16.7 GB, on 2 workers of 4 GB, beside reading it.

These are the results on the machine of docs/performance.md. The files are in the page cache, so the
reduction competes with decoding for the same two threads.

    chunks          reading alone  block maxima  worker, GB
    one time step   16 s           18 s          0.90
    space and time  10 s           16 s          0.90
"""

import shutil

import xarray as xr
from common import once, report
from stores import daily_store
from studies import record

import dxtreme as dx
from dxtreme.study.cluster import connect
from dxtreme.study.settings import Cluster

DAYS = 4018
LAYOUTS = {"one step a chunk": (1, 721, 1440), "space-time chunks": (500, 103, 120)}


def read(data):
    """Decode every chunk, and keep one value of each."""
    data.data.map_blocks(lambda chunk: chunk[:1, :1, :1].copy(), chunks=(1, 1, 1)).compute()


def peak_gb():
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def compare(name, path):
    ours, native = dx.open_dataset(path)["simulated"], xr.open_zarr(path)["simulated"]
    with connect(Cluster(workers=2, memory="4GB")) as client:
        read(ours)  # So that every timing finds the same files in the page cache.
        dx.block_maxima(ours[:800, :200, :200]).compute()  # Workers load the kernel.
        reading = min(once(lambda data=data: read(data)) for data in (ours, native))
        reducing = once(lambda: dx.block_maxima(ours).compute())
        peak = max(client.run(peak_gb).values())
    report(f"{name}: reading, in the faster of two chunkings, s", reading)
    report(f"{name}: block maxima, s", reducing)
    report(f"{name}: share of the speed of reading", reading / reducing, at_least=0.8)
    report(f"{name}: largest worker's peak, GB", peak, at_most=4)
    record(name, {"core_seconds_per_byte": 2 * reducing / ours.nbytes})


if __name__ == "__main__":
    for name, chunks in LAYOUTS.items():
        path = daily_store(DAYS, chunks)
        compare(name, path)
        shutil.rmtree(path)
