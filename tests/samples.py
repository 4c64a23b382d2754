"""Simulated inputs, and helpers to state what a test expects."""

import contextlib
import warnings

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.array.utils import meta_from_array
from scipy import signal, stats

import dxtreme as dx


def gev_series(n=50, sites=1, location=20.0, scale=3.0, shape=0.1, seed=0):
    values = stats.genextreme.rvs(-shape, location, scale, (n, sites), random_state=seed)
    return xr.DataArray(values, {"time": 1950 + np.arange(n)}, ("time", "site"))


def grid(ny, nx):
    return xr.Dataset(coords={"y": np.arange(ny, dtype=float), "x": np.arange(nx, dtype=float)})


def frechet_field(ny=6, nx=7, n=40, seed=0, **params):
    model = dx.BrownResnick(**({"range": 2.5, "smooth": 1.1} | params))
    return dx.simulate(model, grid(ny, nx), n, seed=seed).assign_coords(time=1960 + np.arange(n))


def gumbel_field(**options):
    return 25 + 3 * np.log(frechet_field(**options))


def daily_series(start="2000-01-01", end="2005-12-31", calendar="standard", seed=0, freq="D"):
    times = xr.date_range(start, end, calendar=calendar, freq=freq)
    values = np.random.default_rng(seed).normal(size=(len(times), 3, 4))
    coords = {"time": times, "lat": [10.0, 11, 12], "lon": [0.0, 1, 2, 3]}
    return xr.DataArray(values, coords, ("time", "lat", "lon"), "tas", {"units": "K"})


def hourly_rain(years=30, sites=(), seed=0):
    """Simulated hourly rain in mm, wet in 8% of the hours and stamped at the end of each."""
    hours = xr.date_range("1991-01-01 01:00", f"{1991 + years}-01-01", freq="h")
    rng, shape = np.random.default_rng(seed), (len(hours), *sites)
    values = np.where(rng.random(shape) < 0.08, rng.gamma(0.6, 2.5, shape), 0)
    dims = ("time", "y", "x")[: len(shape)]
    return xr.DataArray(values, {"time": hours}, dims, "tp", {"units": "mm"})


def accumulated(amounts, cycle="D"):
    """Running totals that are reset after each cycle, such as "D" or "6h", or for None never."""
    table = amounts.to_numpy().reshape(len(amounts), -1)
    starts = amounts.time.to_index() - np.timedelta64(1, "s")
    if cycle is None:
        totals = table.cumsum(axis=0)
    else:
        groups = starts.to_period("M") if cycle == "M" else starts.floor(cycle)
        totals = pd.DataFrame(table).groupby(groups).cumsum().to_numpy(copy=True)
    return amounts.copy(data=totals.reshape(amounts.shape))


def flat(field):
    """Values along (time, site), and the sites' x and y."""
    stacked = field.stack(site=[d for d in field.dims if d != "time"]).transpose("time", "site")
    names = ("x", "y") if "x" in field.coords else ("lon", "lat")
    return stacked.values, *(stacked[name].values for name in names)


def codes(result):
    return [doubt.code for doubt in result.doubts]


def only_doubt(result, code):
    """The result's one doubt of this kind."""
    found = [doubt for doubt in result.doubts if doubt.code == code]
    assert len(found) == 1, result.doubts
    return found[0]


def raised(function, *arguments, **options):
    """The codes of the doubts that a call warns of."""
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always", dx.DxtremeWarning)
        function(*arguments, **options)
    return [w.message.doubt.code for w in heard if w.category is dx.DxtremeWarning]


def tiles_of(terms):
    return dask.config.set({"dxtreme.tile-terms": terms})


@contextlib.contextmanager
def nothing_computed():
    def refuse(*_, **__):
        raise AssertionError("a graph was computed")

    with dask.config.set(scheduler=refuse):
        yield


@contextlib.contextmanager
def counting_reads(data):
    """Yield a lazy copy of `data`, and a list that grows with each chunk read."""
    reads = []

    def read(chunk):
        reads.append(1)
        return chunk

    lazy = data.chunk({data.dims[-1]: 3})
    yield lazy.copy(data=lazy.data.map_blocks(read, meta=meta_from_array(lazy.data))), reads


def write_monthly_store(path, seed=0, **options):
    """Twelve simulated fields a year, whose annual maximum has range 2.5 and smooth 1.1."""
    data = gumbel_field(n=12 * 30, seed=seed).rename("rain")
    data = data.assign_coords(time=xr.date_range("1990", periods=len(data), freq="MS"))
    data.chunk(time=100, x=4).to_zarr(path, zarr_format=2, mode="w", **options)
    return data


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def stations(n=12, seed=0):
    x, y, height = np.random.default_rng(seed).uniform(size=(3, n))
    places = {"x": 4 * x, "y": 4 * y, "elevation": 900 * height}
    coords = {name: ("station", values) for name, values in places.items()}
    return xr.Dataset(coords={"station": [f"{k:03d}" for k in range(n)], **coords})


TILT = {"ratio": 0.6, "angle": 0.5, "elevation": 0.002}
#: One model of each family and correlation, with every parameter at work.
MODELS = [
    dx.BrownResnick(range=2, smooth=1.2, **TILT),
    dx.Smith(range=2, **TILT),
    dx.Schlather(range=2, smooth=1.3, nugget=0.1, **TILT),
    dx.Schlather(range=2, smooth=0.8, correlation="cauchy", nugget=0.1, **TILT),
    dx.ExtremalT(dof=3, range=4, smooth=0.7, correlation="matern", nugget=0.05, **TILT),
    dx.GeometricGaussian(variance=3, range=3, smooth=1.4, nugget=0.05, **TILT),
]


def model_name(model):
    return f"{type(model).__name__}-{getattr(model, 'correlation', '')}"


def daily_rain(sites=None, years=30, seed=0, location=30.0):
    """Max-stable days, so that annual maxima are GEV with scale 8 and shape 0.1."""
    sites = stations(4) if sites is None else sites
    days = xr.date_range("1981", periods=365 * years, calendar="noleap")
    z = dx.simulate(dx.BrownResnick(range=3, smooth=1), sites, len(days), seed=seed)
    z = z.assign_coords(time=days)
    return (location + 80 * ((z / 365) ** 0.1 - 1)).clip(0).transpose(*z.dims).rename("rain")


def soi(years=30):
    values = np.random.default_rng(7).normal(size=years)
    return xr.DataArray(values, {"time": 1981 + np.arange(years)}, name="soi")


def summer_days(years, length=92):
    days = xr.date_range("1981", periods=365 * years, calendar="noleap", use_cftime=True)
    return days[(days.dayofyear > 151) & (days.dayofyear <= 151 + length)]


def simulated_summers(ny, nx, years, seed=0, stretch=1.0, persistence=0.75):
    """A Gaussian field that is autoregressive from day to day, and `stretch` times as long in x."""
    days, y, x = summer_days(years), *np.indices((ny, nx)).reshape(2, -1)
    root = np.linalg.cholesky(np.exp(-np.hypot((x[:, None] - x) / stretch, y[:, None] - y) / 5))
    shocks = np.random.default_rng(seed).normal(size=(len(days), ny * nx)) @ root.T
    values = signal.lfilter([(1 - persistence**2) ** 0.5], [1, -persistence], shocks, axis=0)
    coords = {"time": days, **grid(ny, nx).coords}
    return xr.DataArray(26 + values.reshape(-1, ny, nx), coords, ("time", "y", "x"), "sst")


def simulated_heat(model, years, sites=None, seed=0, warming=0.0):
    """Summers whose top twentieth is Pareto above 30, with scale 2 and shape -0.2."""
    frechet = model.simulate(years * (sites or 1), 92, seed=seed).values.reshape(-1, years * 92).T
    rate = 0.05 * np.exp(warming * np.repeat(np.arange(years) - (years - 1) / 2, 92))[:, None]
    values = 30 + 10 * (1 - (-np.expm1(-1 / frechet) / rate) ** 0.2)
    heat = xr.DataArray(values, {"time": summer_days(years)}, ("time", "site"), "tmax")
    return (heat if sites else heat[:, 0]).assign_attrs(units="degC")


_FINDINGS = {
    "trend": "trend that the model lacks",
    "step": "as when an instrument or a source of data changes",
    "heavy_tail": "Their tail is heavier",
    "persistent_years": "of the last one over",
    "poor_fit": "do not follow the fitted distribution",
    "dependence": "fitted dependence.* departs from the empirical",
    "low_shape": "the shape is (under|below) -0.5",
    "absurd_level": "implausibly far beyond the record",
    "exceeded_level": "return level far too often",
    "rounded": "are rounded to steps",
}


def expecting(*kinds):
    """Let a test pass doubts that its data earns, and that are beside its point."""
    return pytest.mark.filterwarnings(f"ignore:.*({'|'.join(_FINDINGS[k] for k in kinds)})")
