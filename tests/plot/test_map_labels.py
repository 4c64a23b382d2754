import itertools

import numpy as np
import pytest
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import dxtreme as dx


def shown_labels(axis):
    low, high = sorted(axis.get_view_interval())
    ticks = zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=True)
    return [label.get_window_extent() for place, label in ticks if low <= place <= high]


@pytest.mark.parametrize(
    "coords",
    [
        {"lat": np.arange(-55, -17.0), "lon": [-70.25, -70]},
        {"lat": [60, 60.25], "lon": np.arange(0, 360.0)},
        {"lat": np.linspace(47, 47.05, 9), "lon": np.linspace(-122.32, -122.31, 3)},
        {"y": np.linspace(5.2e6, 5.3e6, 30), "x": np.linspace(412000, 415000, 3)},
    ],
)
def test_labels_do_not_overprint_on_a_tall_or_wide_map(coords):
    shape = [len(values) for values in coords.values()]
    values = xr.DataArray(np.random.default_rng(0).normal(size=shape), coords, name="level")
    figure = Figure((5.6, 4), layout="compressed")
    ax = dx.plot.site_map(values, ax=figure.add_subplot())
    FigureCanvasAgg(figure).draw()
    for axis in (ax.xaxis, ax.yaxis, ax.child_axes[0].yaxis):
        boxes = shown_labels(axis)
        assert len(boxes) >= 2
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
