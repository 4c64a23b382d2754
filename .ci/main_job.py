"""The main job on simulated data, from Python and from the command, in the current folder.

It needs only what a plain installation has. `check-versions` runs it, and so does the GitHub
workflow on each operating system.
"""

import platform
import subprocess
import sysconfig
from importlib.metadata import version
from pathlib import Path

import numpy as np
import xarray as xr
from distributed import Client, LocalCluster

import dxtreme as dx

YEARS = 60
TRUTH = dx.BrownResnick(range=3, smooth=1)


def write_data(path: str) -> None:
    """Monthly fields whose annual maxima are Gumbel, with location 30 and scale 2."""
    grid = xr.Dataset(coords={"y": np.arange(6.0), "x": np.arange(6.0)})
    frechet = dx.simulate(TRUTH, grid, 12 * YEARS, seed=0)
    rain = (30 + 2 * np.log(frechet / 12)).drop_attrs().rename("rain")
    rain = rain.assign_coords(time=xr.date_range("1961", periods=12 * YEARS, freq="MS"))
    rain.chunk(time=100, x=3).to_zarr(path, zarr_format=2)


def fit_both_steps(path: str) -> dx.MaxStableFit:
    maxima = dx.block_maxima(dx.open_dataset(path)["rain"])
    margins = dx.fit_gev(maxima).compute()
    return dx.fit_maxstable(maxima, dx.BrownResnick(), margins=margins)


def from_python(path: str) -> dx.Bootstrap:
    """Fit on threads and on two worker processes, and check both against the truth."""
    # This comes first, so that the kernels are compiled once and not by each worker.
    on_threads = dx.bootstrap(fit_both_steps(path), 8)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster):
        fit = fit_both_steps(path)
        boot = dx.bootstrap(fit, 8, store="bootstrap.zarr")
    xr.testing.assert_allclose(boot.replicates, on_threads.replicates)
    np.testing.assert_allclose(fit.margins.params["location"].mean(), 30, atol=1)
    for name in ("range", "smooth"):
        assert abs(fit.params[name] - getattr(TRUTH, name)) < 4 * fit.stderr[name], fit
    assert boot.failed == 0, boot
    fit.save("fit.zarr")
    xr.testing.assert_identical(dx.load("fit.zarr").params, fit.params)
    xr.testing.assert_identical(dx.load("bootstrap.zarr").intervals(), boot.intervals())
    return boot


def from_the_command(path: str) -> dx.Bootstrap:
    """The same analysis by `dxtreme fit`, and its report."""
    command = Path(sysconfig.get_path("scripts"), "dxtreme")
    options = ["--output", "study.zarr", "--bootstrap", "8", "--workers", "1"]
    subprocess.run([command, "fit", path, *options], check=True)
    subprocess.run([command, "report", "study.zarr", "--output", "study.html"], check=True)
    assert "<figure" in Path("study.html").read_text("utf-8")
    return dx.load("study.zarr", group="bootstrap")


if __name__ == "__main__":
    libraries = ", ".join(f"{k} {version(k)}" for k in ("numpy", "numba", "xarray", "dask", "zarr"))
    print(f"Python {platform.python_version()}, {libraries}", flush=True)
    write_data("rain.zarr")
    ours, theirs = from_python("rain.zarr"), from_the_command("rain.zarr")
    xr.testing.assert_allclose(theirs.fit.params, ours.fit.params)
    xr.testing.assert_allclose(theirs.replicates, ours.replicates)
    print("The main job passed.")
