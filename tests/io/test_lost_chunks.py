"""Stores that fail, lose chunks, or are out of sight. All data here is simulated."""

import json
import uuid

import dask
import dask.array as da
import fsspec
import numpy as np
import pytest
import xarray as xr
from fsspec.implementations.memory import MemoryFileSystem
from samples import daily_series

import dxtreme as dx
from dxtreme.io.store import Store

VALUES = xr.Dataset({"v": ("site", [1, 2, np.nan, np.nan, 5, 6])})


class HttpError(Exception):
    """No OSError, like the errors of gcsfs and botocore."""


@pytest.fixture
def bucket():
    return f"memory://{uuid.uuid4().hex}"


@pytest.fixture(autouse=True)
def _little_waiting():
    with dask.config.set({"dxtreme.lease-seconds": 1, "dxtreme.read-retries": 1}):
        yield


@pytest.fixture
def fail(monkeypatch):
    """Make a method of the file system in memory fail so many times, for paths with an ending."""

    def arrange(method, ending, times):
        original, left = getattr(MemoryFileSystem, method), iter(range(times))

        def failing(self, path, *arguments, **options):
            if path.endswith(ending) and next(left, None) is not None:
                raise HttpError("503 for https://me:word@host/a?signature=secret")
            return original(self, path, *arguments, **options)

        monkeypatch.setattr(MemoryFileSystem, method, failing)

    return arrange


def save(location, values=VALUES, overwrite=False):
    with Store(location).creating({}, overwrite=overwrite) as store:
        store.write({"g": values.chunk(2)})
    return Store(location)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("chunk", ["0", "1"])
def test_a_lost_chunk_of_a_result_is_an_error(tmp_path, lazy, chunk):
    store = save(tmp_path / "a")
    xr.testing.assert_identical(store.read("g", lazy=lazy).compute(), VALUES)
    (tmp_path / "a/g/v" / chunk).unlink()
    with pytest.raises(dx.StorageError, match=f"lost the chunk 'g/v/{chunk}'"):
        store.read("g", lazy=lazy).compute()


def test_format_1_may_lack_empty_chunks_but_not_be_out_of_sight(tmp_path):
    store = save(tmp_path / "a")
    (tmp_path / "a/g/v/1").unlink()
    (tmp_path / "a/g/.zattrs").write_text(json.dumps({"dxtreme_complete": 1}))
    lazy = store.read("g", lazy=True)
    xr.testing.assert_identical(lazy.compute(), VALUES)
    (tmp_path / "a").rename(tmp_path / "b")
    with pytest.raises(dx.StorageError, match="cannot see 'g/v'"):
        lazy.compute()


def test_a_chunk_that_does_not_arrive_leaves_its_group_unfinished(bucket, monkeypatch):
    write = MemoryFileSystem.pipe_file
    monkeypatch.setattr(
        MemoryFileSystem,
        "pipe_file",
        lambda self, path, *a, **k: path.endswith("v/2") or write(self, path, *a, **k),
    )
    store = Store(f"{bucket}/a")
    with store.resuming({}), pytest.raises(dx.StorageError, match="1 of the 3 chunks of 'g/v'"):
        store.write({"g": VALUES.chunk(2)})
    assert not store.has("g")


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("options", [{"zarr_format": 3}, {"zarr_format": 2, "consolidated": False}])
def test_input_may_lack_empty_chunks_but_not_be_out_of_sight(tmp_path, options):
    VALUES.chunk(2).to_zarr(tmp_path / "a", **options)
    lazy = dx.open_dataset(tmp_path / "a")
    xr.testing.assert_identical(lazy.compute(), VALUES)
    (tmp_path / "a").rename(tmp_path / "b")
    (tmp_path / "a").mkdir()  # An empty mount point.
    with pytest.raises(dx.StorageError, match="cannot see the store"):
        lazy.compute()


@pytest.mark.parametrize("kind", ["input", "result"])
def test_a_read_is_tried_again_and_then_named_without_secrets(bucket, fail, kind):
    def read():  # Opened anew, since a store keeps the methods that its file system had then.
        if kind == "input":
            return dx.open_dataset(f"{bucket}/a").compute()
        return Store(f"{bucket}/a").read("g", lazy=True).compute()

    VALUES.chunk(2).to_zarr(f"{bucket}/a", zarr_format=2) if kind == "input" else save(
        f"{bucket}/a"
    )
    fail("cat_file", "v/0", 1)
    xr.testing.assert_identical(read(), VALUES)
    fail("cat_file", "v/0", 2)
    with pytest.raises(
        dx.StorageError, match=r"Cannot read .*HttpError: 503 for https://host/a\.$"
    ):
        read()


@pytest.mark.parametrize(("method", "ending"), [("pipe_file", "v/0"), ("info", "/a")])
def test_a_failing_object_store_is_named_and_loses_nothing(
    bucket, fail, monkeypatch, method, ending
):
    store = save(f"{bucket}/a")
    fail(method, ending, 100)
    with pytest.raises(dx.StorageError, match="HttpError"):
        save(f"{bucket}/a", VALUES + 1, overwrite=True)
    monkeypatch.undo()
    xr.testing.assert_identical(store.read("g"), VALUES)


@pytest.mark.parametrize("name", ["run[1]", "run*", "run?"])
@pytest.mark.parametrize("local", [False, True])
def test_a_location_is_no_pattern(bucket, tmp_path, name, local):
    home = tmp_path if local else bucket
    other = save(f"{home}/run1")
    save(f"{home}/{name}", VALUES + 1)
    xr.testing.assert_identical(save(f"{home}/{name}", VALUES + 2, True).read("g"), VALUES + 2)
    xr.testing.assert_identical(other.read("g"), VALUES)
    fs, path = fsspec.url_to_fs(str(home))
    assert len(fs.ls(path)) == 2


def test_a_pattern_of_files_in_a_folder_with_brackets(tmp_path):
    (folder := tmp_path / "run[1]").mkdir()
    (data := daily_series(end="2000-01-09")).to_netcdf(folder / "a.nc")
    xr.testing.assert_equal(dx.open_dataset(folder / "*.nc")["tas"], data)


@pytest.mark.parametrize("stored", [(14610, 2, 2), (365, 4, 4), (1, 360, 720)])
def test_any_stored_chunks_give_few_tasks_of_bounded_size(tmp_path, stored):
    days = {"time": xr.date_range("1981", "2020-12-31")}
    rain = xr.Dataset(
        {"r": (("time", "y", "x"), da.empty((14610, 360, 720), dtype="f4", chunks=-1))}, days
    )
    options = {"compute": False, "safe_chunks": False, "encoding": {"r": {"chunks": stored}}}
    rain.to_zarr(tmp_path / "a", zarr_format=2, **options)
    lazy = dx.open_dataset(tmp_path / "a")["r"].data
    assert 64 <= lazy.npartitions <= 1100 and lazy.blocks[0, 0, 0].nbytes <= 2**25
    assert ((np.array(lazy.chunksize) % stored == 0) | np.equal(lazy.chunksize, lazy.shape)).all()


def test_one_variable_of_an_archive(tmp_path):
    VALUES.assign(w=VALUES["v"]).to_zarr(tmp_path / "a", zarr_format=2)
    assert list(dx.open_dataset(tmp_path / "a", variable="w")) == ["w"]
    with pytest.raises(dx.InputError, match="has: v, w"):
        dx.open_dataset(tmp_path / "a", variable="x")
