"""The largest jobs, on simulated stores with 2 workers of 4 GB. Name jobs to run only those."""

import contextlib
import shutil
import sys
import warnings

import dask.array as da
import numpy as np
import xarray as xr
from common import once, report
from distributed import Client, LocalCluster
from scipy import ndimage, signal
from stores import FOLDER, maxima_store, region
from studies import watch

import dxtreme as dx

FINE_GLOBE = """
data.path = "{store}"
margins = {{ location = "1 + year", smoothing = "auto" }}
dependence.model = "none"
attribution = {{ period = 20, cooler = 44 }}
output.path = "fine.zarr"
cluster = {{ workers = 2, memory = "4GB" }}
"""
CLIMATES = {"factual": {"year": 2020}, "counterfactual": {"year": 1981}}


def show(name, *arguments):
    took, client_gb, others_gb = watch(*arguments)
    report(f"{name}: minutes", took / 60)
    report(f"{name}: client's peak, GB", client_gb, at_most=1)
    report(f"{name}: largest worker's peak, GB", max(others_gb, default=0), at_most=4)


def stored(name, make):
    path = FOLDER / f"{name}.zarr"
    if not (path / ".zmetadata").exists():
        make().rename("simulated").to_zarr(path, mode="w", zarr_format=2)
    return path


@contextlib.contextmanager
def on_two_workers():
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": "4GB"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster):
        yield


def fine_globe():
    """A globe of 0.1 degrees, from maxima to a smoothed trend, an attribution and a NetCDF file."""
    grid = xr.Dataset(coords={"lat": 89.95 - 0.1 * np.arange(1800), "lon": 0.1 * np.arange(3600)})
    study = FOLDER / "fine.toml"
    study.write_text(FINE_GLOBE.format(store=maxima_store(grid, 45, monthly=False)))
    shutil.rmtree(FOLDER / "fine.zarr", ignore_errors=True)
    show("the study", "-m", "dxtreme", "run", study)
    files = FOLDER / "fine.zarr", FOLDER / "fine.nc"
    show("its export", "-m", "dxtreme", "export", *files, "--group", "attribution", "--overwrite")


def ensemble():
    """50 members x 40 years x 200,000 cells."""

    def make():
        noise = da.random.default_rng(0).gumbel(30, 5, (40, 50, 400, 500), chunks=(-1, -1, 20, 100))
        coords = {"time": range(1981, 2021), "member": range(50), **region(400, 500).coords}
        return xr.DataArray(
            (noise + np.linspace(0, 3, 40)[:, None, None, None]).astype("f4"), coords
        )

    maxima = dx.open_dataset(stored("ensemble", make))["simulated"]
    with on_two_workers():
        fit = dx.fit_gev(maxima, location="1 + year", members="member")
        held = []
        fitting = once(lambda: held.append(fit.persist()))
        attributing = once(lambda: dx.attribute(held[0], **CLIMATES, period=100).compute())
    report("the fit, s", fitting)
    report("the attribution, s", attributing)
    report("the attribution, in fits", attributing / fitting, at_most=3)


def conditional():
    """25,000 cells x 35 summers of 90 days, with 44 neighbours each."""

    def make():
        days = xr.date_range("1982", "2016-12-31")
        days = days[days.dayofyear <= 90]
        noise = np.random.default_rng(0).standard_normal((len(days), 125, 200), "f4")
        fields = noise / 8 + ndimage.gaussian_filter(noise, (0, 3, 3)) * 10
        values = signal.lfilter([0.6], [1, -0.8], fields, axis=0).astype("f4")
        coords = {"time": days, "y": np.arange(125.0), "x": np.arange(200.0)}
        return xr.DataArray(values, coords).chunk(y=25, x=50)

    if "--alone" not in sys.argv:
        stored("summers", make)
        return show("the conditional model", __file__, "conditional", "--alone")
    with on_two_workers():
        series = dx.open_dataset(stored("summers", make))["simulated"]
        assert dx.fit_conditional(series, dx.ConditionalModel(), max_distance=3.7).converged
    return None


JOBS = {"fine-globe": fine_globe, "ensemble": ensemble, "conditional": conditional}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in [word for word in sys.argv[1:] if word != "--alone"] or JOBS:
        if name == "ensemble" and "--alone" not in sys.argv:
            show("the ensemble", __file__, name, "--alone")
            print((FOLDER / "log.txt").read_text())
        else:
            JOBS[name]()
