"""Fit the rates in dxtreme/study/cost.py to timed runs of the whole command.

Run continent_and_globe.py first, since its runs count too. The rates of reading and of tasks come
from larger_than_memory.py and many_workers.py if those have run, and else stay as they are.

A predicted time is a sum of amounts of work, each counted on the busiest core, times a rate. No
amount grows with the number of cores.

    work                                                is shared among
    starting, the scheduler's tasks                     nothing
    planning the tiles, the doubts and the summary      nothing
    the bytes read, each site's margins and limits      the chunks
    the fit's terms, which are pairs times maxima       the tiles
    the maxima and terms of each replicate              the replicates if all tiles fit on one
                                                        worker, and else the tiles

The globe has 256 tiles. Smaller tiles would cost the scheduler more than they save, since each has
11 tasks and a task takes it 0.7 ms.
"""

import dataclasses
import json

import numpy as np
from scipy.optimize import nnls
from stores import maxima_store, region
from studies import RUNS, run_study

from dxtreme.study import cost

#: Rows, columns, years, monthly, replicates, workers, and the longest pair in km.
DESIGN = [
    (20, 20, 45, False, 0, 2, 70),
    (40, 40, 45, False, 200, 2, 70),
    (125, 200, 45, False, 0, 2, 200),
    (125, 200, 45, False, 40, 2, 40),
    (125, 200, 45, False, 20, 1, 100),
    (125, 200, 45, True, 0, 2, 70),
    (125, 200, 45, True, 20, 2, 70),
    (250, 1000, 45, False, 0, 2, 40),
]


def measured(recorded, key, otherwise):
    return np.mean([run[key] for run in recorded.values() if key in run] or otherwise)


def fit_rates(runs, known):
    """Non-negative least squares in relative error. The `known` rates have their own benchmarks."""
    rows = [cost.Workload(**run["work"]).amounts(run["cores"]) for run in runs]
    took = np.array([run["seconds"] for run in runs])
    rest = took - np.array(
        [sum(rate * row.pop(kind) for kind, rate in known.items()) for row in rows]
    )
    matrix = np.array([list(row.values()) for row in rows]) / took[:, None]
    rates = nnls(matrix / matrix.max(axis=0), rest / took)[0] / matrix.max(axis=0)
    return dict(zip(rows[0], rates, strict=True)) | known


if __name__ == "__main__":
    for case in DESIGN:
        ny, nx, years, monthly, n, workers, distance = case
        if str(case) not in json.loads(RUNS.read_text()):
            store, limit = (
                maxima_store(region(ny, nx), years, monthly),
                f"max_distance = {distance}",
            )
            run_study(
                str(case), store, monthly=monthly, replicates=n, workers=workers, dependence=limit
            )
    recorded = json.loads(RUNS.read_text())
    runs = {name: run for name, run in recorded.items() if "work" in run and "sandwich" not in name}
    known = {
        "byte read": measured(recorded, "core_seconds_per_byte", cost.SECONDS["byte read"]),
        # On two cores it cannot be told from the work that they share. It is the time of the steps
        # that one process does alone on the globe: the plan of tiles, the doubts and the summary.
        "serial site": cost.SECONDS["serial site"],
        "task": measured(recorded, "seconds_per_task", cost.SECONDS["task"]),
    }
    print("measured, fitted, and predicted without that run (s); worker's peak and its model (GB)")
    for name, run in runs.items():
        work, guesses = cost.Workload(**run["work"]), []
        for used in (list(runs.values()), [other for other in runs.values() if other is not run]):
            cost.SECONDS = fit_rates(used, known)
            guesses.append(work.seconds(run["cores"]))
        memory = f"{run['worker_gb']:6.2f}{work.worker_bytes(run['cores']) / 1e9:6.2f}"
        print(f"{name:<38}{run['seconds']:7.1f}{guesses[0]:7.1f}{guesses[1]:7.1f}  {memory}")
    cost.SECONDS = fit_rates(list(runs.values()), known)
    print({kind: float(f"{rate:.2g}") for kind, rate in cost.SECONDS.items()})
    for name in ("continent", "globe"):
        for n in sorted({runs[name]["work"]["replicates"], 200}):
            work = dataclasses.replace(cost.Workload(**runs[name]["work"]), replicates=n)
            for cores in (2, 100, 1000):
                parts = {k: round(cost.SECONDS[k] * v) for k, v in work.amounts(cores).items()}
                print(f"{name}, {n} replicates, {cores} cores: {work.seconds(cores):.0f} s", parts)
