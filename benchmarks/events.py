"""Events from 40 years of simulated daily fields, and 1,000 years of them, on 2 workers of 4 GB.

Usage: events.py [CELLS ...], by default 25000 and 100000. The fields are made as they are read,
so that a million cells need no disk.

In the run of a million cells in docs/scale.md, a cell takes 1.6 times as long as in the smaller
ones. Its workers keep most of the peaks on disk, and its events reach 50 cells in place of 27.
"""

import sys
import warnings

import dask.array as da
import numpy as np
import xarray as xr
from common import once, report
from largest_jobs import on_two_workers, show
from stores import FOLDER

import dxtreme as dx

DAYS = xr.date_range("1981", "2020-12-31")
#: A field is interpolated between independent values that lie so many cells apart.
SPACING = 8


def block(weights_y, weights_x, block_info):
    """Storms about 10 cells wide, in a field with nearly exponential margins."""
    (first, end), *_ = block_info[None]["array-location"]
    rows, columns = (np.flatnonzero(each.any(axis=0)) for each in (weights_y, weights_x))
    knots = np.array(
        [
            [
                np.random.default_rng([first, row, column]).standard_normal(end - first, "f4")
                for column in columns
            ]
            for row in rows
        ]
    )
    field = weights_y[:, rows] @ np.moveaxis(knots, -1, 0) @ weights_x[:, columns].T
    return 4 * np.maximum(field, 0) ** 2


def weights(n):
    position = np.arange(n)[:, None] / SPACING - np.arange(-1, n // SPACING + 3)
    bell = np.exp(-(position**2)) * (np.abs(position) < 2)
    return (bell / np.linalg.norm(bell, axis=1, keepdims=True)).astype("f4")


def fields(cells):
    ny = round((cells / 1.6) ** 0.5)
    along_y, along_x = weights(ny), weights(cells // ny)

    def of_chunk(block_info):
        _, rows, columns = (slice(*ends) for ends in block_info[None]["array-location"])
        return block(along_y[rows], along_x[columns], block_info)

    chunks = da.core.normalize_chunks((1461, 125, 100), (len(DAYS), ny, cells // ny))
    values = da.map_blocks(of_chunk, chunks=chunks, meta=np.empty((0, 0, 0), "f4"))
    coords = {"time": DAYS, "y": np.arange(ny * 1.0), "x": np.arange(cells // ny * 1.0)}
    return xr.DataArray(values, coords, attrs={"units": "mm", "dxtreme_quantity": "amount"})


def job(cells):
    with on_two_workers():
        dx.fit_events(fields(160)).storms(10).catalogue.load()  # It loads the kernels.
        held = []
        report("the fit, s", once(lambda: held.append(dx.fit_events(fields(cells)))))
        report("its regressions, s", once(lambda: held.append(held[0].storms(1000))))
        report("1,000 years, s", once(lambda: held.append(held[1].catalogue)))
        report("reach in cells", held[0].max_distance)
        report("storms a year", held[2].sizes["storm"] / 1000)
        report("events a year at a site", float(held[2]["n_sites"].sum()) / cells / 1000)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if "--alone" in sys.argv:
        job(int(sys.argv[1]))
    else:
        for cells in sys.argv[1:] or ["25000", "100000"]:
            show(f"{int(cells):,} cells", __file__, cells, "--alone")
            print((FOLDER / "log.txt").read_text())
