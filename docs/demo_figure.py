"""Draw the README's figure from the result of `dxtreme demo --output demo.zarr`."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import xarray as xr

import dxtreme as dx

fit, maxima = dx.load(sys.argv[1]), xr.open_zarr(sys.argv[1], group="maxima")["rain"].load()
figure, axes = plt.subplots(1, 3, figsize=(12, 3.2), layout="constrained", width_ratios=(2, 3, 3))
figure.get_layout_engine().set(wspace=0.06)
dx.plot.return_level_map(fit.margins, 100, ax=axes[0])
dx.plot.return_levels(fit.margins, {"lat": 46.5, "lon": 6.25}, ax=axes[1])
table = dx.extremal_coefficient(maxima, max_distance=150, bins=14)
dx.plot.extremal_coefficient(table, fit, ax=axes[2])
figure.savefig(Path(__file__).with_name("demo.png"), dpi=100)
