import errno
import uuid

import commands
import dask
import filelock
import fsspec
import pytest
from fsspec.implementations.memory import MemoryFileSystem

import dxtreme as dx
from dxtreme.io.locking import Lock


class HttpError(Exception):
    """No OSError, like the errors of gcsfs and botocore."""


@pytest.fixture(autouse=True)
def _short_leases():
    with dask.config.set({"dxtreme.lease-seconds": 0.6}):
        yield


@pytest.fixture
def url():
    return f"memory://{uuid.uuid4().hex}/out.zarr"


@pytest.fixture
def faults(monkeypatch):
    """Errors that the next reads from memory raise."""
    waiting, original = [], MemoryFileSystem.cat_file

    def cat_file(self, *arguments, **options):
        if waiting:
            raise waiting.pop()
        return original(self, *arguments, **options)

    monkeypatch.setattr(MemoryFileSystem, "cat_file", cat_file)
    return waiting


@pytest.mark.parametrize("has_locks", [True, False])
def test_a_local_lock_excludes_and_leaves_nothing(tmp_path, monkeypatch, has_locks):
    def refuse(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    if not has_locks:
        monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
        dask.config.set({"dxtreme.lease-seconds": 1.5})
    first, second = (Lock(str(tmp_path / "out"), None) for _ in range(2))
    with first.held(), pytest.raises(FileExistsError, match="Another run"), second.held():
        pass
    with second.held():
        second.check()
    assert not list(tmp_path.iterdir())


def test_a_lease_outlives_a_passing_error(url, faults):
    lock, fs = Lock(url, None), fsspec.filesystem("memory")
    with lock.held():
        faults.append(HttpError("503"))
        commands.wait_until(lambda: not faults)
        before = fs.cat_file(f"{url}.lock")
        commands.wait_until(lambda: fs.cat_file(f"{url}.lock") != before)
        lock.check()


def test_a_writer_stops_when_it_cannot_renew_its_lease(url, faults):
    lock = Lock(url, None)
    with lock.held(), pytest.raises(dx.StorageError, match=r"Cannot renew .*HttpError"):
        faults.extend([HttpError("503")] * 10_000)
        commands.wait_until(lock.check)


def test_a_writer_that_was_replaced_stops_and_leaves_the_new_lease(url):
    lock, fs = Lock(url, None), fsspec.filesystem("memory")
    with lock.held(), pytest.raises(dx.StorageError, match="taken over"):
        commands.wait_until(lambda: fs.pipe_file(f"{url}.lock", b"another run") or lock.check())
    assert fs.cat_file(f"{url}.lock") == b"another run"
