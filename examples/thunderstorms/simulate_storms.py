"""Write simulated 3-hourly CAPE and SRH of the shape that Koh, Koch and Davison study.

Nothing here is observed. Monthly maxima of sqrt(cape) * srh follow a Brown-Resnick field whose
range is `true_range`. CAPE and SRH each add noise that cancels in that product.

    python simulate_storms.py FOLDER [INDEX_FILE COLUMN]

Without an index file, ENSO is simulated too.
"""

import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import dxtreme as dx

SMOOTH, RATIO, ANGLE = 1.26, 0.72, -0.08
STORMS_PER_STEP = 4


def true_range(enso, month):
    """In degrees: wider in late winter, and more so the further ENSO is from neutral."""
    season = np.cos(np.pi * (month - 2.5) / 6)
    warm, cold = abs(enso + 1.06) ** 3, abs(enso - 1.16) ** 3
    return np.exp(0.55 + warm * (0.003 + 0.012 * season) + cold * (0.02 * season - 0.005))


def simulated_enso(rng):
    values = np.zeros(444)
    for t in range(1, 444):
        values[t] = 0.9 * values[t - 1] + 0.38 * rng.normal()
    return pd.Series(values, xr.date_range("1979", periods=444, freq="MS"), name="enso")


class Storms:
    """Spectral functions of the field, scaled to a mean of 1 over the sites."""

    def __init__(self, lon, lat):
        along = np.cos(ANGLE) * lon - np.sin(ANGLE) * lat
        across = RATIO * (np.sin(ANGLE) * lon + np.cos(ANGLE) * lat)
        gamma = np.hypot(along[:, None] - along, across[:, None] - across) ** SMOOTH
        variance, axes = np.linalg.eigh(gamma[0] + gamma[0, :, None] - gamma)
        self.gamma, self.root = gamma.astype("f4"), (axes * variance.clip(0) ** 0.5).T.astype("f4")

    def month(self, steps, length, rng):
        """The month's strongest storms, spread over its steps. Its maxima are unit Frechet."""
        count, sites, factor = steps * STORMS_PER_STEP, len(self.gamma), float(length) ** -SMOOTH
        logs = factor**0.5 * rng.standard_normal((count, sites), "f4") @ self.root
        logs -= factor * self.gamma[rng.integers(sites, size=count)]
        shapes = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -60))
        sizes = rng.permutation(1 / rng.exponential(size=count).cumsum()) / shapes.mean(axis=1)
        return (shapes * sizes[:, None].astype("f4")).reshape(steps, -1, sites).max(axis=1)


def write_example(folder, enso=None, lat=range(30, 51), lon=range(-110, -79), last_year=2015):
    """Write storms.zarr, enso.csv and study.toml."""
    folder, rng = Path(folder), np.random.default_rng(0)
    folder.mkdir(parents=True, exist_ok=True)
    enso = simulated_enso(rng) if enso is None else enso
    east, north = np.meshgrid(np.array(lon, float), np.array(lat, float))
    land = ~((east >= -88) & (east <= -81) & (north >= 43) & (north <= 46))  # 32 cells of lake.
    storms = Storms(east[land], north[land])
    for year in range(1979, last_year + 1):
        times = xr.date_range(f"{year}-01-01", f"{year}-12-31 21:00", freq="3h")
        field = np.full((len(times), *land.shape), np.nan, "f4")
        for month in range(1, 13):
            steps = np.flatnonzero(times.month == month)
            length = true_range(enso[pd.Timestamp(year, month, 1)], month)
            field[steps[0] : steps[-1] + 1, land] = storms.month(len(steps), length, rng)
        _append(folder / "storms.zarr", field, {"time": times, "lat": lat, "lon": lon}, rng)
    enso.rename("enso").rename_axis("date").to_csv(folder / "enso.csv")
    if not (folder / "study.toml").exists():
        shutil.copy(Path(__file__).with_name("study.toml"), folder)


def _append(store, field, coords, rng):
    noise, dims = np.exp(0.02 * rng.standard_normal(field.shape, "f4")), tuple(coords)
    variables = {
        "cape": (
            dims,
            2000 * field**0.12 * noise**2,
            {"long_name": "simulated CAPE", "units": "J kg-1"},
        ),
        "srh": (dims, 300 * field**0.06 / noise, {"long_name": "simulated SRH", "units": "m2 s-2"}),
    }
    year = xr.Dataset(variables, coords, {"title": "Simulated thunderstorm environments"})
    if coords["time"][0].year == 1979:
        encoding = {name: {"chunks": (2920, 11, 16)} for name in variables}
        year.to_zarr(store, mode="w", zarr_format=2, encoding=encoding)
    else:
        year.to_zarr(store, append_dim="time")


if __name__ == "__main__":
    if len(sys.argv) not in (2, 4):
        sys.exit(__doc__)
    index = dx.read_index(sys.argv[2], column=sys.argv[3]) if len(sys.argv) == 4 else None
    write_example(sys.argv[1], index)
    print(f"Simulated data are ready: dxtreme run {Path(sys.argv[1], 'study.toml')}")
