"""How time and memory grow with sites, times and workers, and the scheduler's share of a pass."""

import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from common import report, seconds
from distributed import get_task_stream
from larger_than_memory import peak_gb
from pair_term import kernel_arguments
from stores import maxima_store, region

import dxtreme as dx
from dxtreme.inference.results import estimate_of
from dxtreme.kernels.maxstable.husler_reiss import sum_pair_terms
from dxtreme.maxstable.fitting.likelihood import FitKey, PairLikelihood
from dxtreme.study.cluster import connect
from dxtreme.study.settings import Cluster


def maxima(ny, nx, years):
    return dx.open_dataset(maxima_store(region(ny, nx), years, monthly=True))["simulated"]


def fit(data):
    """Reading, margins and dependence, with the same neighbours whatever the size."""
    return dx.fit_maxstable(data, dx.BrownResnick(), metric="planar", max_distance=0.71)


def growth():
    sizes = {"base": (100, 100, 15), "sites": (100, 1000, 15), "times": (100, 100, 150)}
    data = {name: maxima(*size) for name, size in sizes.items()}
    with connect(Cluster(workers=2, memory="4GB")):
        took = {name: seconds(lambda d=d: fit(d), 1) for name, d in data.items()}
    report("10,000 sites x 180 months, s", took["base"])
    for name in ("sites", "times"):
        report(f"ten times the {name}: times the time", took[name] / took["base"], at_most=12)


def one_pass(fitted, client):
    """Tasks in a pass, its seconds, and the share of them that the busiest worker waits."""
    plan = estimate_of(fitted).field.plan(fitted.max_distance)
    parts, likelihood = (
        estimate_of(fitted).field.tiles(plan, fitted.model),
        PairLikelihood.of(fitted.model, estimate_of(fitted).parameters),
    )
    points, took, idle = {FitKey(0): estimate_of(fitted).centres()[0]}, [], []
    for _ in range(12):
        with get_task_stream(client) as stream:
            start = time.perf_counter()
            likelihood.total(parts, points)
            took.append(time.perf_counter() - start)
        busy = dict.fromkeys(client.nthreads(), 0.0)
        for task in stream.data:
            spans = (s for s in task["startstops"] if s["action"] == "compute")
            busy[task["worker"]] += sum(s["stop"] - s["start"] for s in spans)
        idle.append(1 - max(busy.values()) / took[-1])
    assert len(stream.data) == len(plan.tiles)
    return len(stream.data), np.median(took[2:]), np.median(idle[2:])


def machine_limit():
    """The gain from a second core for work that shares nothing: the most to expect."""
    arguments = kernel_arguments()

    def work(_=None):
        for _ in range(20):
            sum_pair_terms(*arguments)

    with ThreadPoolExecutor(2) as pool:
        alone, together = seconds(work, 3), seconds(lambda: list(pool.map(work, range(2))), 3)
    report("two independent kernels against one", 2 * alone / together)


def workers():
    data, took, grown = maxima(125, 400, 45), {}, {}
    for count in (1, 2):
        with connect(Cluster(workers=count, memory="4GB")) as client:
            fit(maxima(100, 100, 15)[:, :20, :20])
            idle_gb = max(client.run(peak_gb).values())
            start = time.perf_counter()
            fitted = fit(data)
            took[count] = time.perf_counter() - start
            grown[count] = max(client.run(peak_gb).values()) - idle_gb
            tasks, pass_seconds, waiting = one_pass(fitted, client)
            del fitted
        report(f"50,000 sites x 540 months, {count} worker(s): s", took[count])
        report(f"  a pass of {tasks} tasks, one per tile: s", pass_seconds)
        report("  scheduler's share of a pass", waiting, at_most=0.1)
        report("  growth of the largest worker's peak, GB", grown[count])
    report("two workers against one", took[1] / took[2], at_least=1.7)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*(penalised|not_converged)")
    growth()
    workers()
    machine_limit()
