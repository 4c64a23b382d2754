"""Running repetitions and printing tables, shared by the studies."""

import collections
import functools
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dask
import numpy as np
import threadpoolctl
import xarray as xr

import dxtreme as dx

DATA = Path(os.environ.get("DXTREME_DATA", Path(__file__).parents[2] / "shared" / "data"))


def square(side):
    return xr.Dataset(coords={"y": range(side), "x": range(side)})


def nino34():
    file = DATA / "enso" / "ersst5.nino.mth.91-20.ascii"
    return dx.read_index(file, column="NINO3.4 ANOM", name="enso")


@functools.cache
def _thread_pools():
    return threadpoolctl.ThreadpoolController()  # Finding them takes longer than a small fit.


def quietly(function, seed):
    """One repetition on one core. The studies count what would otherwise be warned about."""
    with (
        warnings.catch_warnings(),
        dask.config.set(scheduler="synchronous"),
        _thread_pools().limit(limits=1),
    ):
        warnings.simplefilter("ignore", dx.DxtremeWarning)
        return function(seed)


def repeat(function, repetitions, **arguments):
    """The results of `function(seed, **arguments)` for the seeds 0, 1, ..., on all cores."""
    one = functools.partial(quietly, functools.partial(function, **arguments))
    with ProcessPoolExecutor() as pool:
        return np.array(list(pool.map(one, range(repetitions))))


def percent(hits):
    """A frequency with its Monte Carlo error."""
    share = np.mean(hits)
    return f"{100 * share:.1f} ± {100 * np.sqrt(share * (1 - share) / len(hits)):.1f}"


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def count_doubts(make, runs):
    """In how many runs the result of `make(seed)` has each code, as the cell of a table."""
    codes = ({doubt.code for doubt in quietly(make, seed).doubts} for seed in range(runs))
    counts = collections.Counter(code for found in codes for code in found)
    return ", ".join(f"`{code}` {count}" for code, count in counts.most_common()) or "none"
