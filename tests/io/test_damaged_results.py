"""Results that lose a part, or meet a full disk. All data here is simulated."""

import json
import shutil
import zlib

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
import zarr.core.codec_pipeline
from commands import full_disk
from samples import contents, gev_series

import dxtreme as dx
from dxtreme.inference.resampling import replicates
from dxtreme.io.store import Store

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")

NOISE = np.random.default_rng(0).random(600)
GROUPS = {
    "g": xr.Dataset({"v": ("site", NOISE), "w": 1.0}, {"site": range(600)}).chunk(300),
    "g/inner": xr.Dataset({"u": 2.0}),
    "h": xr.Dataset({"u": 3.0}),
}


def delete(path):
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink()


def shorten(path):
    path.write_bytes(path.read_bytes()[:-9])


def empty(path):
    path.write_bytes(b"")


def zero(path):
    path.write_bytes(bytes(path.stat().st_size))


def flip(path):
    content = bytearray(path.read_bytes())
    content[-20] ^= 1
    path.write_bytes(content)


LOST = ["g", "g/.zattrs", "g/.zgroup", "g/v", "g/w", "g/site", "g/v/.zarray", "g/v/.zattrs"]
LOST += ["g/v/1", "g/w/0", "g/inner", "g/inner/.zattrs"]
DAMAGE = [(delete, path) for path in LOST]
DAMAGE += [(shorten, path) for path in ("g/v/0", "g/site/0", "g/v/.zarray", "g/.zattrs")]
DAMAGE += [(empty, "g/v/0"), (zero, "g/v/0"), (flip, "g/v/0")]


@pytest.fixture(params=["BatchedCodecPipeline", "FusedCodecPipeline"])
def pipeline(request):
    if not hasattr(zarr.core.codec_pipeline, request.param):
        pytest.skip(f"this Zarr has no {request.param}")
    with zarr.config.set({"codec_pipeline.path": f"zarr.core.codec_pipeline.{request.param}"}):
        yield


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("whole") / "a.zarr"
    with Store(path).resuming({}) as store:
        store.write(GROUPS)
    return path


@pytest.fixture
def path(original, tmp_path):
    return shutil.copytree(original, tmp_path / "a.zarr")


@pytest.mark.usefixtures("pipeline")
@pytest.mark.parametrize(("harm", "place"), DAMAGE)
def test_damage_is_an_error_and_a_writer_takes_only_that_group_for_unfinished(path, harm, place):
    (path / ".zmetadata").unlink()  # As in a run that has not finished.
    harm(path / place)
    store = Store(path)
    with pytest.raises(dx.StorageError, match=r"a\.zarr"):
        store.read("g", lazy=True).compute()
    with pytest.raises(dx.StorageError, match=r"has lost the [a-z ]+ 'g"):
        store.check_whole(read_chunks=True)
    with store.resuming({}):
        assert store.lost_groups() == ["g"]
        store.write(store.lacking(GROUPS))
    store.check_whole(read_chunks=True)
    xr.testing.assert_identical(store.read("g"), GROUPS["g"].compute())


def test_a_lost_group_does_not_pass_for_one_that_was_never_made(path):
    delete(path / "h")
    assert not Store(path).has("other")
    with pytest.raises(dx.StorageError, match="lost the group 'h'"):
        Store(path).has("h")
    with Store(path).resuming({}):
        pass  # A run that has no use for it.
    assert not Store(path).has("h")


def test_a_chunk_starts_with_the_crc_of_the_rest(path):
    content = (path / "g/v/0").read_bytes()
    assert int.from_bytes(content[:4], "little") == zlib.crc32(content[4:])
    flip(path / "g/v/0")
    with pytest.raises(RuntimeError, match="checksum"):
        xr.load_dataset(path, group="g", engine="zarr")


@pytest.mark.usefixtures("pipeline")
def test_every_type_of_value_comes_back_and_xarray_alone_reads_it(tmp_path):
    values = xr.Dataset(
        {
            "text": ("k", np.array(["Zürich", "a"], object)),
            "fixed": ("k", ["ab", "c"]),
            "flag": ("k", [True, False]),
            "day": ("k", pd.date_range("2001", periods=2)),
            "model_day": ("k", xr.date_range("2001", periods=2, calendar="360_day")),
            "none": ("nothing", np.zeros(0)),
            "scalar": np.int8(3),
        },
        {"k": pd.Index(["007", "Sion"])},
    )
    with Store(tmp_path / "a.zarr").creating({}, overwrite=False) as store:
        store.write({"g": values})
    Store(tmp_path / "a.zarr").check_whole(read_chunks=True)
    xr.testing.assert_equal(Store(tmp_path / "a.zarr").read("g"), values)
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "a.zarr", group="g", engine="zarr"), values)


def test_a_group_stays_until_its_replacement_is_whole(path):
    larger = xr.Dataset({"u": ("site", np.random.default_rng(0).random(50_000))})
    store = Store(path)
    refused = pytest.raises(dx.StorageError, match=r"Cannot write 'h' of .*: File too large")
    with refused, store.resuming({}), full_disk(100_000):
        store.write({"h": larger})
    xr.testing.assert_identical(store.read("h"), GROUPS["h"])
    assert {each.name for each in path.iterdir() if each.is_dir()} == {"g", "h"}
    with store.resuming({}):
        store.write({"h": larger})
    xr.testing.assert_identical(store.read("h"), larger)
    assert {each.name for each in path.iterdir() if each.is_dir()} == {"g", "h"}


def test_saving_on_a_full_disk_leaves_all_as_it_was(tmp_path):
    dx.fit_gev(gev_series(), method="lmoments").save(tmp_path / "fit.zarr")
    before = contents(tmp_path)
    larger = dx.fit_gev(gev_series(sites=20_000), method="lmoments")
    with pytest.raises(dx.StorageError, match="File too large"), full_disk(100_000):
        larger.save(tmp_path / "fit.zarr", overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("lost", "refits"),
    [("margins/shape", []), ("margins", []), ("margins/blocks", []), ("bootstrap/shape", [4])],
)
def test_the_same_bootstrap_mends_its_store(tmp_path, monkeypatch, lost, refits):
    fit = dx.fit_gev(gev_series(sites=3))
    first = dx.bootstrap(fit, 4, store=tmp_path / "a.zarr")
    delete(tmp_path / "a.zarr" / lost)
    with pytest.raises(dx.StorageError, match=f"has lost the \\w+ '{lost}'"):
        dx.load(tmp_path / "a.zarr")
    counts = []
    run_batches = replicates.run_batches

    def counted(how, weights):
        counts.append(len(weights))
        return run_batches(how, weights)

    monkeypatch.setattr(replicates, "run_batches", counted)
    dx.bootstrap(fit, 4, store=tmp_path / "a.zarr")
    mended = dx.load(tmp_path / "a.zarr")
    assert counts == refits
    xr.testing.assert_identical(mended.replicates, first.replicates)
    xr.testing.assert_identical(mended.fit.params, fit.params)
    assert json.loads((tmp_path / "a.zarr/.zattrs").read_text())["dxtreme_format"] == 2
