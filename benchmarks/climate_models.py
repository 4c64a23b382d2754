"""Climate models: the whole Paris study, and 30 simulated models of 200 years on a large grid.

Usage: climate_models.py [CELLS ...], by default 100000. Each model follows its own warming. The
maxima are made as they are read, on 2 workers of 4 GB. The job is one fit of all models, the change
of the 100-year level at three warming levels with limits, and its summary and synthesis over the
models. With --study, the command instead does a whole attribution of such models from a store for
each, with one warming level. The Paris study is the command on the real files, with all their runs.
"""

import json
import shutil
import sys
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from common import once, report
from largest_jobs import on_two_workers, show
from stores import FOLDER
from studies import watch

import dxtreme as dx

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
BOX = [[1.5, 48.2], [3.5, 48.2], [3.5, 49.3], [1.5, 49.3], [1.5, 48.2]]
YEARS = np.arange(1901, 2101)
MODELS = 30
STUDY = """
data.path = "observed.zarr"
covariates.gmst.path = "gmst.csv"
margins.scaling = "gmst"
dependence.model = "none"
attribution = { period = 20, cooler = 1.2 }
models = { path = "rain", index = "gmst", baseline = [1901, 1930], warming = [2] }
output.path = "out.zarr"
cluster = { workers = 2, memory = "4GB" }
"""


def paris():
    FOLDER.mkdir(exist_ok=True)
    (FOLDER / "paris.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [BOX]}))
    words = ["-m", "dxtreme", "attribute", DATA / "era5_paris_tx3x.nc", "--year", "2019"]
    words += [
        "--index",
        DATA / "gmst.dat",
        "--warming",
        "1.5,2,3",
        "--output",
        FOLDER / "paris.zarr",
    ]
    words += ["--models", DATA / "cmip6_paris/region", "--model-index", DATA / "cmip6_paris/gmst"]
    region = ["--region", FOLDER / "paris.geojson"]
    for title, options in (("compiling", region), ("the region", region), ("every cell", [])):
        shutil.rmtree(FOLDER / "paris.zarr", ignore_errors=True)
        took, _, _ = watch(*words, *options)
        report(f"Paris, {title}, s", took, at_most=None if title == "compiling" else 30)


def simulated(cells):
    rng = np.random.default_rng(0)
    rise = np.outer(rng.uniform(3, 5, MODELS), np.linspace(0, 1, len(YEARS)) ** 2.5)
    coords = {"model": [f"model {k}" for k in range(MODELS)], "time": YEARS}
    gmst = xr.DataArray(rise + rng.normal(0, 0.05, rise.shape), coords, name="gmst")
    shape = (MODELS, len(YEARS), cells // 400, 400)
    noise = da.random.default_rng(0).gumbel(40, 10, shape, chunks=(1, -1, 125, 200))
    coords |= {"lat": 0.1 * np.arange(shape[2]), "lon": 0.1 * np.arange(400)}
    maxima = xr.DataArray(noise, coords) * np.exp(0.07 * gmst)
    return maxima.astype("f4"), gmst


def changes(cells):
    maxima, gmst = simulated(cells)
    fit = dx.fit_gev(maxima, scaling="gmst", covariates=gmst)
    found = fit.change(100, base={"gmst": 1.2}, to={"gmst": [1.5, 2, 3]}, relative=True).persist()
    truth = 100 * np.expm1(0.07 * (found["gmst"] - 1.2))
    limits = found["change_limits"]
    covered = ((limits[..., 0] < truth) & (truth < limits[..., 1])).mean().compute()
    return found, float(covered)


def study(cells):
    folder = FOLDER / "models"
    shutil.rmtree(folder, ignore_errors=True)
    maxima, gmst = simulated(cells)
    for k in range(MODELS):
        own = maxima.isel(model=k, drop=True).assign_coords(lon=maxima["lon"] + 0.001 * k)
        own.rename("rain").to_zarr(folder / "rain" / f"M{k}.zarr", zarr_format=2)
        gmst.isel(model=k, drop=True).to_zarr(folder / "gmst" / f"M{k}.zarr", zarr_format=2)
    index = gmst.isel(model=0, drop=True).sel(time=slice(1951, 2020))
    index.rename(time="year").to_series().to_csv(folder / "gmst.csv")
    observed = maxima.isel(model=1, drop=True).sel(time=index["time"])
    observed.rename("rain").to_zarr(folder / "observed.zarr", zarr_format=2)
    (folder / "study.toml").write_text(STUDY)
    show(f"the study of {cells:,} cells", "-m", "dxtreme", "run", folder / "study.toml")
    shutil.rmtree(folder)


def job(cells):
    with on_two_workers():
        dx.synthesise(None, changes(400)[0]).compute()  # It loads the kernels.
        held = []
        report("the fit and the changes with limits, s", once(lambda: held.extend(changes(cells))))
        report("the share of those limits that cover", held[1])
        report("the summary over models, s", once(dx.summarise_models(held[0]).compute))
        report("the synthesis, s", once(dx.synthesise(None, held[0]).compute))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if "--alone" in sys.argv:
        job(int(sys.argv[1]))
    elif "--study" in sys.argv:
        study(int(sys.argv[1]))
    else:
        paris()
        for cells in sys.argv[1:] or ["100000"]:
            show(f"{int(cells):,} cells", __file__, cells, "--alone")
            print((FOLDER / "log.txt").read_text())
