"""Running the command on 2 workers of 4 GB, watching its memory, and recording the run."""

import dataclasses
import json
import shutil
import subprocess
import sys
import time
from typing import NamedTuple

import psutil
from stores import FOLDER

from dxtreme.study.analyses.dependence import workload
from dxtreme.study.cost import Workload
from dxtreme.study.run import open_inputs
from dxtreme.study.study_files import read_study

RUNS = FOLDER / "runs.json"
STUDY = """
data.path = "{store}"
maxima.block = "{block}"
bootstrap.n = {replicates}
output.path = "out.zarr"
cluster = {{ workers = {workers}, memory = "4GB" }}

[dependence]
{dependence}
"""


class Run(NamedTuple):
    seconds: float
    client_gb: float
    worker_gb: float
    work: Workload


def run_study(name, store, *, monthly=False, replicates=0, workers=2, dependence=""):
    """Time the whole command. The client's memory includes the scheduler, which runs in it."""
    file, block = FOLDER / "study.toml", "month" if monthly else "year"
    file.write_text(
        STUDY.format(
            store=store, block=block, replicates=replicates, workers=workers, dependence=dependence
        )
    )
    shutil.rmtree(FOLDER / "out.zarr", ignore_errors=True)
    took, client_gb, others_gb = watch("-m", "dxtreme", "run", file)
    inputs = open_inputs(read_study(file))
    run = Run(took, client_gb, max(others_gb), workload(inputs)[0])
    record(name, run._asdict() | {"work": dataclasses.asdict(run.work), "cores": workers})
    return run


def watch(*arguments):
    """Run Python with these arguments. Returns seconds and the peak GB of client and workers."""
    start, peaks = time.perf_counter(), {}
    with (FOLDER / "log.txt").open("w") as log:
        command = [sys.executable, *map(str, arguments)]
        process = psutil.Popen(command, stdout=log, stderr=subprocess.STDOUT)
        while process.poll() is None:
            _note_peaks(process, peaks)
            time.sleep(0.2)
    took = time.perf_counter() - start
    assert process.returncode == 0, (FOLDER / "log.txt").read_text()
    return took, peaks.pop(process.pid), list(peaks.values())


def _note_peaks(process, peaks):
    """Linux keeps each process's highest resident size, so no spike is missed."""
    try:
        for member in (process, *process.children(recursive=True)):
            with open(f"/proc/{member.pid}/status") as status:
                for line in status:
                    if line.startswith("VmHWM"):
                        peaks[member.pid] = int(line.split()[1]) * 1024 / 1e9
    except (psutil.Error, OSError):
        pass  # It has just ended.


def record(name, run):
    runs = json.loads(RUNS.read_text()) if RUNS.exists() else {}
    RUNS.write_text(json.dumps(runs | {name: run}, indent=1))
