"""What the client and the scheduler do while a study runs on more and more worker processes.

The scheduler and every worker are processes of their own on loopback. Where they outnumber the
cores, elapsed time means nothing, but tasks, bytes and CPU time do. Start-up is left out, and so is
what the same processes spend when idle. With the argument `share`, it runs 250,000 sites on two.

These are the results on the machine of docs/performance.md, for 50,000 sites x 45 years in 64 tiles
with 64 replicates.

    workers  tasks  client              scheduler     sent and received by all workers
    2        2,025  1.3 s of CPU, 8 MB  0.7 s, 20 MB  0.3 GB
    8        2,231  1.6 s, 8 MB         1.0 s, 21 MB  1.1 GB
    32       2,263  1.8 s, 8 MB         1.0 s, 21 MB  4.2 GB

With `share`, there are 20 replicates. The client and the scheduler then take 2.3 s of CPU time and
the workers 17 s, which is a share of 12%. A study of any size spends 1.3 of those seconds, on
opening the data and on the metadata of the result. Without them the share is 6%.

Maxima, margins and replicates stay on the workers. The client keeps the coordinates and a checksum
of each site, and reads the maps for the summary one at a time. To find the doubts of a marginal
fit, one worker gathers about 150 bytes a site. If that is more than a quarter of
`dxtreme.worker-budget`, the client reads those maps one at a time too.
"""

import contextlib
import shutil
import subprocess
import sys
import time
import warnings

import dask
import numpy as np
from common import report
from distributed import Client
from stores import FOLDER, maxima_store, region
from studies import record

from dxtreme.study.run import run_study, summarise
from dxtreme.study.study_files import make_study

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
SCHEDULER_FILE = FOLDER / "scheduler.json"


def start(stack, kind, *options):
    command = [sys.executable, "-m", f"distributed.cli.dask_{kind}", *LOOPBACK, *options]
    command += ["--scheduler-file", str(SCHEDULER_FILE)]
    stack.callback(subprocess.Popen(command, stderr=subprocess.DEVNULL).kill)


def usage(dask_scheduler=None):
    """CPU seconds, megabytes sent and received, and tasks. The first call starts the count."""
    from distributed.comm import tcp

    if not hasattr(tcp, "counted"):
        tcp.counted, pack, unpack = 0, tcp.to_frames, tcp.from_frames

        async def to_frames(*arguments, **options):
            frames = await pack(*arguments, **options)
            tcp.counted += sum(memoryview(frame).nbytes for frame in frames)
            return frames

        async def from_frames(frames, **options):
            tcp.counted += sum(memoryview(frame).nbytes for frame in frames)
            return await unpack(frames, **options)

        tcp.to_frames, tcp.from_frames = to_frames, from_frames
    return np.array([time.process_time(), tcp.counted / 1e6, getattr(dask_scheduler, "n_tasks", 0)])


def spent(client, work):
    """The seconds that `work` takes, and the `usage` of the client, scheduler and workers."""

    def now():
        workers = sum(client.run(usage).values())
        return np.array([usage(), client.run_on_scheduler(usage), workers])

    before, began = now(), time.perf_counter()
    work()
    return time.perf_counter() - began, now() - before


def study(client, store, replicates):
    shutil.rmtree(FOLDER / "out.zarr", ignore_errors=True)
    tables = {
        "data": {"path": str(store)},
        "bootstrap": {"n": replicates},
        "output": {"path": str(FOLDER / "out.zarr")},
        "cluster": {"scheduler": client.scheduler.address},
    }
    summarise(run_study(make_study(tables, "benchmark")))


def load_kernels():
    import xarray as xr

    import dxtreme as dx

    values = np.random.default_rng(0).gumbel(size=(45, 1, 1)) + np.random.default_rng(1).random(
        (45, 4, 4)
    )
    maxima = xr.DataArray(values, {"time": range(1979, 2024), "y": range(4), "x": range(4)})
    with warnings.catch_warnings(action="ignore"), dask.config.set(scheduler="sync"):
        dx.fit_maxstable(maxima, dx.BrownResnick()).margins.return_level_interval(100)


def measure(client, store, replicates):
    """The usage of a study of 400 sites, which every study has, and that of the real one."""
    client.run(load_kernels)
    tiny = maxima_store(region(20, 20), 45, False)
    study(client, tiny, 2)
    pause, idle = spent(client, lambda: time.sleep(3))
    runs = (spent(client, lambda x=x: study(client, *x)) for x in ((tiny, 2), (store, replicates)))
    return [used - idle * took / pause for took, used in runs]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    share = "share" in sys.argv
    store = maxima_store(region(*(250, 1000) if share else (125, 400)), 45, False)
    SCHEDULER_FILE.unlink(missing_ok=True)
    with contextlib.ExitStack() as stack:
        # Small tiles give every worker some, as a larger study would.
        stack.enter_context(dask.config.set({} if share else {"dxtreme.tile-terms": 500_000}))
        start(stack, "scheduler", "--port", "0")
        client = stack.enter_context(Client(scheduler_file=SCHEDULER_FILE, set_as_default=False))
        for count in [2] if share else [2, 8, 32]:
            for _ in range(count - len(client.nthreads())):
                start(stack, "worker", "--nthreads", "1", "--no-nanny", "--memory-limit", "0")
            client.wait_for_workers(count)
            fixed, used = measure(client, store, 20 if share else 64)
            print(f"{count} workers, {used[1, 2]:.0f} tasks")
            for k, name in enumerate(("client", "scheduler", "workers")):
                cpu = f"{used[k, 0]:.1f} s of CPU, of which {fixed[k, 0]:.1f} fixed"
                print(f"  {name}: {cpu}; {used[k, 1]:.0f} MB")
            for name, seconds in (("all", used[:, 0]), ("less the fixed", (used - fixed)[:, 0])):
                part = seconds[:2].sum() / seconds.sum()
                report(
                    f"  share of client and scheduler, {name}",
                    part,
                    at_most=0.02 if share else None,
                )
            if count == 32:
                more = used - fixed
                record("32 workers", {"seconds_per_task": more[:2, 0].sum() / more[1, 2]})
