"""Where the time of a whole study goes, stage by stage, on the simulated globe with 2 workers.

A thread looks 20 times a second at what the client is doing, and books the time to that stage.

These are the seconds on the machine of docs/performance.md. The last three columns are CPU time,
and the last is that of the scheduler, reading and writing.

    stage                                                elapsed  workers  client  scheduler
    starting the workers, and block maxima               5.0      7.9      0.1     0.6
    margins and the Fréchet scale, with their storing    4.8      5.6      0.5     1.3
    planning the tiles                                   1.8      1.8      0.0     0.1
    finding the pairs                                    6.5      9.5      0.2     1.3
    passes of the likelihood over a sample of the pairs  2.6      3.4      0.0     0.8
    the pass over all pairs, with Godambe errors         4.9      8.7      0.0     0.4
    return levels with limits                            3.1      5.2      0.1     0.4
    opening, doubts and the summary                      1.1      0.1      0.3     0.7
"""

import collections
import shutil
import sys
import threading
import time
import warnings

import numpy as np
import psutil
from stores import FOLDER, era5_grid, maxima_store

from dxtreme.study.run import run_study, summarise
from dxtreme.study.study_files import make_study

#: By the name of a function. The innermost that is listed decides.
STAGES = {
    "_stored_maxima": "starting the workers, and block maxima",
    "connect": "starting the workers, and block maxima",
    "_complete": "margins and the Frechet scale, with their storing",
    "plan": "planning the tiles",
    "tiles": "finding the pairs",
    "_madograms": "finding the pairs",
    "_fit_regions": "passes of the likelihood",
    "scored": "the last pass, with Godambe errors",
    "_keep_table": "return levels with limits",
}
REST = "opening, doubts and the summary"


def stage(frame):
    while frame and frame.f_code.co_name not in STAGES:
        frame = frame.f_back
    return STAGES[frame.f_code.co_name] if frame else REST


def watch(spent, stop):
    main, last, children = threading.main_thread().ident, None, {}
    clock = time.pthread_getcpuclockid(main)
    while not stop.wait(0.05):
        for child in psutil.Process().children():
            try:
                children[child.pid] = sum(child.cpu_times()[:2])
            except psutil.Error:
                continue  # It has just ended.
        own = time.clock_gettime(clock)
        others = time.process_time() - time.thread_time() - own
        now = np.array([time.perf_counter(), sum(children.values()), own, others])
        spent[stage(sys._current_frames()[main])] += 0 if last is None else now - last  # noqa: SLF001
        last = now


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    shutil.rmtree(FOLDER / "out.zarr", ignore_errors=True)
    tables = {
        "data": {"path": str(maxima_store(era5_grid(), 45, monthly=False))},
        "dependence": {"max_distance": 80, "weights": "area"},
        "output": {"path": str(FOLDER / "out.zarr")},
        "cluster": {"workers": 2, "memory": "4GB"},
    }
    spent, stop = collections.defaultdict(lambda: np.zeros(4)), threading.Event()
    (watcher := threading.Thread(target=watch, args=(spent, stop), daemon=True)).start()
    summarise(run_study(make_study(tables, "benchmark")))
    stop.set()
    watcher.join()
    print("| stage | elapsed | workers | client | scheduler and I/O |")
    for name, seconds in spent.items():
        print(f"| {name} | " + " | ".join(f"{x:.1f}" for x in seconds) + " |")
