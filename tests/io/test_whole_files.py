"""A file takes the place of an older one only when it is whole."""

import contextlib
import errno
import os
import stat

import fsspec
import netCDF4
import numpy as np
import pytest
from commands import full_disk

import dxtreme as dx
from dxtreme.io.whole_files import replacing, write_whole

NOISE = np.random.default_rng(0).random((200, 200))


def _plain(draft):
    draft.write_bytes(NOISE.tobytes())


def _silent(draft):
    with contextlib.suppress(OSError):
        _plain(draft)


def _hdf5(draft):
    with netCDF4.Dataset(draft, "w") as file:
        file.createDimension("x", NOISE.size)
        file.createVariable("noise", "f8", ("x",), zlib=True)[:] = NOISE.ravel()


def _gdal(draft):
    rasterio = pytest.importorskip("rasterio")
    layout = {"width": 200, "height": 200, "count": 1, "dtype": "float64"}
    place = rasterio.Affine(1, 0, 5, 0, -1, 50)
    with rasterio.open(draft, "w", "GTiff", compress="deflate", transform=place, **layout) as file:
        file.write(NOISE, 1)


@pytest.fixture
def old(tmp_path):
    path = tmp_path / "levels.out"
    path.write_bytes(b"old")
    return path


@pytest.mark.parametrize("write", [_plain, _silent, _hdf5, _gdal])
def test_a_full_disk_is_named_and_the_older_file_is_kept(old, write):
    expected = rf"Cannot write .*levels\.out: {os.strerror(errno.EFBIG)}\.$"
    refused = pytest.raises(dx.StorageError, match=expected)
    with refused, full_disk(100_000), replacing(old) as draft:
        write(draft)
    assert list(old.parent.iterdir()) == [old]
    assert old.read_bytes() == b"old"


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError, dx.InputError])
def test_other_errors_pass_as_they_are(old, error):
    with pytest.raises(error), replacing(old) as draft:
        draft.write_bytes(b"half")
        raise error
    assert list(old.parent.iterdir()) == [old]
    assert old.read_bytes() == b"old"


def test_files_beside_the_draft_move_with_it_and_stale_ones_go(old):
    old.with_name("levels.out.stale").write_bytes(b"old")
    with replacing(old, sidecars=[".stale"]) as draft:
        draft.write_bytes(b"new")
        draft.with_name("levels.out.fresh").write_bytes(b"beside")
    found = {file.name: file.read_bytes() for file in old.parent.iterdir()}
    assert found == {"levels.out": b"new", "levels.out.fresh": b"beside"}


def test_a_link_and_the_permissions_of_the_older_file_stay(old):
    old.chmod(0o640)
    link = old.with_name("latest.out")
    link.symlink_to(old)
    write_whole(link, b"new")
    assert link.is_symlink()
    assert old.read_bytes() == b"new"
    assert stat.S_IMODE(old.stat().st_mode) == 0o640


def test_bytes_go_to_a_url():
    write_whole("memory://whole/page.html", b"page")
    assert fsspec.filesystem("memory").cat_file("/whole/page.html") == b"page"
