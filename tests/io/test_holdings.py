"""The ways in which people hold gridded data, each written by its own library. It is simulated."""

import functools
import http.server
import io
import json
import re
import shutil
import subprocess
import sys
import threading
import uuid
import zipfile
from types import SimpleNamespace

import dask
import eccodes
import fsspec
import icechunk
import numpy as np
import obstore.store
import pandas as pd
import pytest
import xarray as xr
import zarr
from distributed import Client
from kerchunk.combine import MultiZarrToZarr
from kerchunk.hdf import SingleHdf5ToZarr
from zarr.storage import FsspecStore, LocalStore, MemoryStore, ObjectStore, ZipStore

import dxtreme as dx

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

_VALUES = np.random.default_rng(0).gumbel(30, 5, (40, 3, 4))
_AXES = {"time": pd.date_range("1981", periods=40, freq="YS"), "lat": [1.0, 2, 3], "lon": range(4)}
RAIN = xr.DataArray(_VALUES, _AXES, name="rain", attrs={"units": "mm"})


class Files(http.server.SimpleHTTPRequestHandler):
    """Sends ranges of bytes, unless the query says "whole", and counts what it has sent."""

    sent = 0

    def log_message(self, *_):
        pass

    def do_GET(self):
        wanted = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        if wanted is None or "whole" in self.path:
            return super().do_GET()
        try:
            with open(self.translate_path(self.path), "rb") as file:
                whole = file.read()
        except OSError:
            return self.send_error(404)
        first, last = map(int, wanted.groups())
        part = whole[first : last + 1]
        Files.sent += len(part)
        self.send_response(206)
        self.send_header("Content-Range", f"bytes {first}-{first + len(part) - 1}/{len(whole)}")
        self.send_header("Content-Length", str(len(part)))
        self.end_headers()
        self.wfile.write(part)


@pytest.fixture(autouse=True)
def _little_waiting():
    with dask.config.set({"dxtreme.read-retries": 1}):
        yield


@pytest.fixture(scope="module")
def held(tmp_path_factory):
    """A folder with the rain in every form, and the URL at which a web server shows it."""
    folder = tmp_path_factory.mktemp("held")
    halves = [folder / "part1.nc", folder / "part2.nc"]
    for half, steps in zip(halves, (slice(20), slice(20, None)), strict=True):
        encoding = {"rain": {"chunksizes": (5, 3, 2), "zlib": True}}
        encoding["time"] = {"units": "days since 1981-01-01"}
        RAIN.isel(time=steps).to_netcdf(half, encoding=encoding)
    RAIN.to_netcdf(folder / "rain.nc")
    RAIN.to_netcdf(folder / "classic.nc", format="NETCDF3_64BIT", unlimited_dims=["time"])
    shutil.copy(folder / "rain.nc", folder / "download")

    chunked = RAIN.to_dataset().chunk(time=10)
    chunked.to_zarr(folder / "rain.zarr")
    chunked.to_zarr(folder / "store.nc")
    chunked.to_zarr(folder / "groups.zarr", group="daily/rain")
    shutil.make_archive(folder / "contents", "zip", folder / "rain.zarr")
    shutil.make_archive(folder / "folder", "zip", folder, "rain.zarr")
    with zipfile.ZipFile(folder / "netcdf.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for half in halves:
            archive.write(half, half.name)

    tables = [SingleHdf5ToZarr(str(half), inline_threshold=0).translate() for half in halves]
    axes = {"concat_dims": ["time"], "identical_dims": ["lat", "lon"]}
    table = MultiZarrToZarr(tables, inline_threshold=0, **axes).translate()
    (folder / "table.json").write_text(json.dumps(table))

    repository = icechunk.Repository.create(icechunk.local_filesystem_storage(str(folder / "ice")))
    session = repository.writable_session("main")
    chunks = {"rain": {"chunks": (10, 3, 4)}}
    RAIN.to_dataset().to_zarr(session.store, encoding=chunks, consolidated=False)
    session.commit("Add the rain")

    handler = functools.partial(Files, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.handle_error = lambda *_: None  # Clients hang up when they have read enough.
        threading.Thread(target=server.serve_forever).start()
        url = f"http://127.0.0.1:{server.server_port}"
        (folder / "web.json").write_text(json.dumps(table).replace(str(folder), url))
        yield SimpleNamespace(folder=folder, url=url, halves=halves, table=table, ice=repository)
        server.shutdown()


def in_memory():
    store = MemoryStore()
    RAIN.to_dataset().to_zarr(store)
    return store


FORMS = {
    "list": lambda h: h.halves[::-1],
    "tuple of text": lambda h: tuple(map(str, h.halves)),
    "generator": lambda h: h.folder.glob("part*.nc"),
    "array of paths": lambda h: np.array([str(half) for half in h.halves]),
    "path and URL": lambda h: [h.halves[0], f"{h.url}/part2.nc"],
    "NetCDF 4 on the web": lambda h: f"{h.url}/rain.nc",
    "NetCDF 3 on the web": lambda h: f"{h.url}/classic.nc",
    "signed URL without suffix": lambda h: f"{h.url}/download?token=abc",
    "server without ranges": lambda h: f"{h.url}/rain.nc?whole=1",
    "pattern on the web": lambda h: f"{h.url}/part*.nc",
    "cached": lambda h: f"simplecache::{h.url}/rain.nc",
    "open files": lambda h: [fsspec.open(f"{h.url}/part{k}.nc").open() for k in (1, 2)],
    "files to open": lambda h: fsspec.open_files(f"{h.folder}/part*.nc"),
    "store with the name of a file": lambda h: f"{h.url}/store.nc",
    "zipped contents": lambda h: h.folder / "contents.zip",
    "zipped folder": lambda h: h.folder / "folder.zip",
    "zip on the web": lambda h: f"{h.url}/folder.zip",
    "zipped NetCDF": lambda h: h.folder / "netcdf.zip",
    "pattern in a zip on the web": lambda h: f"zip://*.nc::{h.url}/netcdf.zip",
    "references": lambda h: h.folder / "table.json",
    "references on the web": lambda h: f"{h.url}/web.json",
    "dictionary of references": lambda h: h.table,
    "LocalStore": lambda h: LocalStore(h.folder / "rain.zarr"),
    "MemoryStore": lambda h: in_memory(),
    "ZipStore": lambda h: ZipStore(h.folder / "contents.zip"),
    "FsspecStore": lambda h: FsspecStore.from_url(f"{h.url}/rain.zarr", read_only=True),
    "ObjectStore": lambda h: ObjectStore(obstore.store.LocalStore(h.folder / "rain.zarr")),
    "mapper": lambda h: fsspec.get_mapper(str(h.folder / "rain.zarr")),
    "group": lambda h: zarr.open_group(
        ObjectStore(obstore.store.LocalStore(h.folder / "groups.zarr")), path="daily/rain"
    ),
    "Icechunk folder": lambda h: h.folder / "ice",
    "Icechunk repository": lambda h: h.ice,
    "Icechunk session": lambda h: h.ice.readonly_session("main"),
    "Icechunk writable store": lambda h: h.ice.writable_session("main").store,
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_opens_lazily_and_is_read_here_and_by_other_processes(held, scheduler, form):
    rain = dx.open_dataset(path_url_or_glob=FORMS[form](held))["rain"]
    assert rain.chunks
    xr.testing.assert_identical(rain.compute(), RAIN)
    with Client(scheduler):
        xr.testing.assert_identical(rain.compute(), RAIN)


@pytest.mark.slow
@pytest.mark.parametrize(
    "place",
    ["{url}/rain.nc", "{url}/part*.nc", "folder.zip", "netcdf.zip", "table.json", "ice"],
)
def test_the_command_fits_each_location(held, command, scheduler, tmp_path, monkeypatch, place):
    monkeypatch.chdir(held.folder)
    place = place.format(url=held.url)
    code, output, errors = command("inspect", place)
    assert code == 0 and "rain" in output, errors
    study = held.folder / f"{tmp_path.name}.toml"
    tables = f"[data]\npath = '{place}'\n[output]\npath = '{tmp_path}/out.zarr'\n"
    study.write_text(f"{tables}[cluster]\nscheduler = '{scheduler}'\n")
    code, _, errors = command("run", study)
    assert code == 0, errors
    found = dx.load(tmp_path / "out.zarr", group="margins").params
    xr.testing.assert_allclose(found, dx.fit_gev(RAIN).params, rtol=1e-4)


def test_netcdf_4_on_the_web_is_read_in_parts(held):
    large = xr.DataArray(
        np.random.default_rng(0).random((40, 200, 200)), {"time": RAIN.time}, RAIN.dims
    )
    large.rename("v").to_netcdf(
        held.folder / "large.nc", encoding={"v": {"chunksizes": (1, 200, 200)}}
    )
    before = Files.sent
    with dask.config.set({"array.chunk-size": "400kB"}):
        step = dx.open_dataset(f"{held.url}/large.nc")["v"].isel(time=17).compute()
    np.testing.assert_array_equal(step, large[17])
    assert 0 < Files.sent - before < large.nbytes / 3


@pytest.mark.parametrize("name", ["rain.nc", "classic.nc", "contents.zip"])
def test_a_remote_file_that_was_cut_short_is_refused_without_its_secret(held, name):
    whole = (held.folder / name).read_bytes()
    (held.folder / f"cut-{name}").write_bytes(whole[:-300])
    with pytest.raises(dx.InputError, match="cut short") as error:
        dx.open_dataset(f"{held.url}/cut-{name}?token=secret")
    assert "secret" not in str(error.value)


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_64BIT"])
def test_a_remote_file_that_was_written_again_is_read_again(tmp_path, kind):
    url = f"memory://{uuid.uuid4().hex}/rain.nc"
    for rain in (RAIN, RAIN + 1):
        rain.to_netcdf(tmp_path / "rain.nc", format=kind)
        fsspec.filesystem("memory").put_file(tmp_path / "rain.nc", url)
        xr.testing.assert_equal(dx.open_dataset(url)["rain"].compute(), rain)


def test_references_to_a_file_that_is_gone_give_an_error_and_no_gap(held, tmp_path):
    for half in held.halves:
        shutil.copy(half, tmp_path)
    table = json.dumps(held.table).replace(str(held.folder), str(tmp_path))
    (tmp_path / "table.json").write_text(table)
    rain = dx.open_dataset(tmp_path / "table.json")["rain"]
    (tmp_path / "part2.nc").unlink()
    with pytest.raises(dx.StorageError, match=r"Cannot read 'rain'"):
        rain.compute()


def test_a_session_with_changes_is_read_here_and_explained_on_a_cluster(held, scheduler):
    session = held.ice.writable_session("main")
    zarr.open_array(session.store, path="rain")[0] = 7.0
    rain = dx.open_dataset(session)["rain"]
    assert (rain[0] == 7).all()
    with Client(scheduler), pytest.raises(dx.StorageError, match="commit it"):
        rain.compute()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([], "empty"),
        (None, "Cannot open a NoneType"),
        ([3], "Cannot open a int"),
        ({"a": 1}, "Cannot open a dict"),
        (io.BytesIO(b"CDF"), "Cannot open a BytesIO"),
        (RAIN, "open already"),
        (MemoryStore(), "Cannot open the MemoryStore"),
        ("memory://nothing/rain.nc", "There is no file"),
        ("memory://nothing/*.nc", "There is no file"),
    ],
)
def test_what_cannot_be_opened_is_explained(given, message):
    with pytest.raises(dx.InputError, match=message):
        dx.open_dataset(given)


def test_an_index_and_stations_on_the_web(held):
    (held.folder / "soi.csv").write_text("year,soi\n2001,0.5\n2002,-1.5\n")
    index = pd.Series([0.5, -1.5], pd.Index([2001, 2002], name="year"), name="soi")
    index.to_xarray().to_netcdf(held.folder / "soi.nc")
    for name in ("soi.csv", "soi.nc"):
        pd.testing.assert_series_equal(dx.read_index(f"{held.url}/{name}?key=secret"), index)
    np.testing.assert_array_equal(dx.read_stations(f"{held.url}/soi.csv")[:, 0], index)
    for name in ("absent.csv", "rain.nc"):
        with pytest.raises(dx.InputError, match=name) as error:
            dx.read_index(f"{held.url}/{name}?key=secret")
        assert "secret" not in str(error.value)


def test_grib_on_the_web(held, scheduler):
    with open(held.folder / "fields.grib", "wb") as file:
        message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
        for day in (1, 2, 3):
            eccodes.codes_set(message, "dataDate", 20010100 + day)
            size = eccodes.codes_get(message, "numberOfPoints")
            eccodes.codes_set_values(message, np.full(size, 280.0 + day))
            eccodes.codes_write(message, file)
        eccodes.codes_release(message)
    (field,) = dx.open_dataset(f"{held.url}/fields.grib").values()
    with Client(scheduler):
        np.testing.assert_allclose(field.mean(["latitude", "longitude"]), [281, 282, 283])


@pytest.mark.slow
def test_python_ends_cleanly_while_a_remote_file_is_open(held):
    script = f"import dxtreme as dx; rain = dx.open_dataset('{held.url}/rain.nc'); rain.load()"
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=200)
    assert (ended.returncode, ended.stderr) == (0, b"")
