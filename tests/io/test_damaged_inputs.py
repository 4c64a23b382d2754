"""Inputs that were cut short, that lie behind references, or whose server fails for a moment."""

import collections
import functools
import http.server
import json
import os
import shutil
import threading

import dask
import netCDF4
import numpy as np
import pytest
import xarray as xr
from test_forecasts import era5_messages, hourly, write_grib

import dxtreme as dx

REFUSALS = (dx.InputError, dx.StorageError)


def rain():
    days = xr.date_range("2001", "2012-12-31")
    values = np.random.default_rng(0).gumbel(size=(len(days), 2))
    return xr.DataArray(values, {"time": days, "x": [0, 1]}, name="rain")


@pytest.mark.parametrize("version", ["CLASSIC", "64BIT_OFFSET", "64BIT_DATA"])
@pytest.mark.parametrize("layout", ["fixed", "records", "one record variable"])
def test_netcdf3_is_refused_wherever_it_is_cut(tmp_path, version, layout):
    path = tmp_path / "a.nc"
    with netCDF4.Dataset(path, "w", format=f"NETCDF3_{version}") as file:
        file.title = "odd"
        file.createDimension("time", 4 if layout == "fixed" else None)
        file.createDimension("x", 3)
        file.createVariable("x", "f4", "x")[:] = [1, 2, 3]
        file.createVariable("rain", "i2", ("time", "x"))[:] = np.arange(12).reshape(4, 3)
        if layout != "one record variable":
            file.createVariable("wind", "f8", "time")[:] = np.arange(4)
    assert dx.open_dataset(path)["rain"].values.ravel().tolist() == list(range(12))
    whole = path.read_bytes()
    for size in (*range(4, len(whole), 7), len(whole) - 1):
        path.write_bytes(whole[:size])
        with pytest.raises(dx.InputError, match="was cut short"):
            dx.open_dataset(path)


@pytest.mark.parametrize("form", ["NETCDF3_64BIT", "NETCDF4"])
def test_one_short_file_among_many_is_named(tmp_path, form):
    for year, part in rain()[:1000].groupby("time.year"):
        part.to_netcdf(tmp_path / f"{year}.nc", format=form)
    os.truncate(tmp_path / "2002.nc", os.path.getsize(tmp_path / "2002.nc") - 8)
    with pytest.raises(dx.InputError, match=r"2002\.nc was cut short"):
        dx.open_dataset(tmp_path)


def test_a_file_that_shrinks_after_it_was_opened_is_refused(tmp_path):
    rain().to_netcdf(tmp_path / "a.nc", format="NETCDF3_64BIT")
    opened = dx.open_dataset(tmp_path / "a.nc")
    os.truncate(tmp_path / "a.nc", 20_000)
    with pytest.raises(dx.StorageError, match="cut short"):
        opened.compute()


@pytest.mark.parametrize("edition", [1, 2])
def test_grib_is_refused_wherever_its_last_message_is_cut(tmp_path, edition):
    path = tmp_path / "a.grib"
    messages = list(era5_messages(hourly(last="2001-01-01 01:00")))[::5]
    write_grib(path, [(keys | {"edition": edition}, *rest) for keys, *rest in messages])
    whole = path.read_bytes()
    assert dx.open_dataset(path).sizes["time"] == 2
    last = whole.rindex(b"GRIB")
    for size in (*range(last + 1, last + 20), last + 60, whole.rindex(b"7777") + 3):
        path.write_bytes(whole[:size])
        with pytest.raises(dx.InputError, match="was cut short"):
            dx.open_dataset(path)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize(
    ("version", "encoding"),
    [(2, {}), (2, {"compressors": None}), (3, {}), (3, {"compressors": None}), (3, {"shards": 2})],
)
@pytest.mark.parametrize("left", [0, 0.001, 0.5, 0.999])
def test_a_shortened_chunk_is_refused(tmp_path, version, encoding, left):
    if "shards" in encoding:
        encoding = {"shards": (2000, 2)}
    path = tmp_path / "a.zarr"
    rain().to_zarr(path, zarr_format=version, encoding={"rain": {"chunks": (1000, 2)} | encoding})
    chunk = path / "rain" / ("1.0" if version == 2 else "c/1/0")
    os.truncate(chunk, int(left * chunk.stat().st_size))
    with pytest.raises(REFUSALS, match="'rain'"):
        dx.open_dataset(path).compute()


def write_references(folder, base):
    """A store, and a table that refers to its chunks under `base`."""
    root = folder / "rain.zarr"
    rain().to_zarr(root, zarr_format=2, consolidated=False, encoding={"rain": {"chunks": (999, 2)}})
    references = {}
    for file in filter(os.path.isfile, root.rglob("*")):
        key = file.relative_to(root).as_posix()
        references[key] = file.read_text() if "/.z" in f"/{key}" else [f"{base}/rain.zarr/{key}"]
    del references["rain/1.0"]
    (folder / "table.json").write_text(json.dumps({"version": 1, "refs": references}))
    expected = rain()
    expected[999:1998] = np.nan
    return expected


@pytest.mark.parametrize("url", ["reference://", "reference://::table.json"])
def test_references_are_read_in_either_spelling(tmp_path, monkeypatch, url):
    expected = write_references(tmp_path, tmp_path)
    monkeypatch.chdir(tmp_path)
    options = {"fo": str(tmp_path / "table.json")} if url.endswith("//") else None
    opened = dx.open_dataset(url, storage_options=options)["rain"]
    np.testing.assert_array_equal(opened, expected)
    (tmp_path / "rain.zarr" / "rain" / "2.0").unlink()
    with pytest.raises(dx.StorageError, match="Cannot read 'rain'"):
        opened.compute()


@pytest.mark.parametrize("url", ["zip::{}.zip", "zip://::{}.zip", "simplecache::file://{}"])
def test_chained_urls_are_read(tmp_path, url):
    path = tmp_path / "rain.zarr"
    rain().to_zarr(path, zarr_format=2)
    shutil.make_archive(str(path), "zip", path)
    np.testing.assert_array_equal(dx.open_dataset(url.format(path))["rain"], rain())


@pytest.mark.slow
def test_the_command_reads_references(tmp_path, command):
    write_references(tmp_path, tmp_path)
    url = f"reference://::{tmp_path}/table.json"
    assert "2001-01-01" in command("inspect", url)[1]
    options = "--no-dependence", "--output", tmp_path / "out.zarr"
    code, printed, errors = command("fit", url, *options)
    assert code in (0, 3) and "12 maxima" in printed, errors


class Unsteady(http.server.SimpleHTTPRequestHandler):
    """Fails the first requests for every path, in the server's way."""

    def send_head(self):
        self.server.asked[self.path] += 1
        if self.server.asked[self.path] > self.server.failures:
            return super().send_head()
        self.close_connection = True
        if self.server.way == "half":
            self.send_response(200)
            self.send_header("Content-Length", "100")
            self.end_headers()
        elif self.server.way != "dropped":
            self.send_error(self.server.way)
        return None

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    pytest.importorskip("aiohttp")
    monkeypatch.setattr("dxtreme.io.paths._FIRST_PAUSE", 0.001)
    handler = functools.partial(Unsteady, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as running:
        running.asked = collections.Counter()
        running.url = f"http://127.0.0.1:{running.server_port}"
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        yield running
        running.shutdown()


@pytest.mark.system
@pytest.mark.parametrize("way", [503, 429, "dropped", "half"])
@pytest.mark.parametrize("form", ["consolidated", "listed", "references", "cached"])
def test_a_server_that_fails_for_a_moment_changes_nothing(tmp_path, server, way, form):
    expected = write_references(tmp_path, server.url)
    url = f"{server.url}/rain.zarr"
    if form == "references":
        url = f"reference://::{server.url}/table.json"
    else:
        expected.to_zarr(
            tmp_path / "rain.zarr",
            mode="w",
            zarr_format=2,
            consolidated=form != "listed",
            encoding={"rain": {"chunks": (999, 2)}},
        )
    if form == "cached":
        if way == "half":
            pytest.skip("fsspec keeps the broken download, which is then refused.")
        url = f"simplecache::{url}"
    server.way = way
    server.failures = 2
    np.testing.assert_array_equal(dx.open_dataset(url)["rain"], expected)


@pytest.mark.system
@pytest.mark.parametrize("way", [500, 403, 404, "dropped"])
def test_a_server_that_stays_down_is_an_error(tmp_path, server, way):
    rain().to_zarr(tmp_path / "rain.zarr", zarr_format=2)
    server.way = way
    server.failures = 0
    with dask.config.set({"dxtreme.read-retries": 1}):
        opened = dx.open_dataset(f"{server.url}/rain.zarr")
    server.failures = np.inf
    with pytest.raises(dx.StorageError, match="Cannot read 'rain'"):
        opened.compute()
