"""Timing and reporting, shared by the benchmarks."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr

import dxtreme as dx

sys.path.append(str(Path(__file__).parents[1] / "tests"))  # For the NumPy oracles.
RELEASE = "6bd115e"
DATA = Path(os.environ.get("DXTREME_DATA", Path(__file__).parents[2] / "shared" / "data"))


def seconds(work, repeats=5):
    """The median time of a warm call."""
    work()
    return float(np.median([once(work) for _ in range(repeats)]))


def once(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def report(name, value, *, at_least=None, at_most=None):
    verdict = ""
    if at_least is not None:
        verdict = f"target >= {at_least:g}: {'met' if value >= at_least else 'MISSED'}"
    if at_most is not None:
        verdict = f"target <= {at_most:g}: {'met' if value <= at_most else 'MISSED'}"
    print(f"{name:<64}{value:>10.4g}  {verdict}", flush=True)


def in_release(script, *arguments):
    """Run a script of this folder on the code of the last release, and return what it prints."""
    root = Path(__file__).parents[1]
    folder = Path(tempfile.gettempdir(), "dxtreme-benchmarks", RELEASE)
    if not folder.exists():
        folder.mkdir(parents=True)
        archive = subprocess.check_output(["git", "-C", root, "archive", RELEASE])
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
    environment = os.environ | {"PYTHONPATH": str(folder), "DXTREME_DATA": str(DATA)}
    command = [sys.executable, script, *arguments]
    return subprocess.check_output(command, env=environment, cwd=folder, text=True)


def koh_grid():
    return xr.Dataset(coords={"y": np.arange(25.0), "x": np.arange(25.0)})


def koh_field():
    """Simulated unit Frechet values of the size that Koh et al. study: 625 sites x 444 times."""
    return dx.simulate(dx.BrownResnick(range=2, smooth=1), koh_grid(), 444, seed=0)


def has_spatialextremes():
    check = ["Rscript", "-e", "library(SpatialExtremes)"]
    return shutil.which("Rscript") and subprocess.run(check, capture_output=True).returncode == 0


def run_r(code, **matrices):
    """Run R with SpatialExtremes and these matrices loaded, and return the numbers it prints."""
    with tempfile.TemporaryDirectory() as folder:
        lines = ["suppressMessages(library(SpatialExtremes))"]
        for name, matrix in matrices.items():
            np.savetxt(f"{folder}/{name}.txt", matrix)
            lines.append(f"{name} <- unname(as.matrix(read.table('{folder}/{name}.txt')))")
        Path(folder, "run.R").write_text("\n".join([*lines, code]))
        printed = subprocess.check_output(["Rscript", f"{folder}/run.R"], text=True)
    return [float(word) for word in printed.splitlines()[-1].split()]
