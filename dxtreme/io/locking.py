"""One writer at a time for an output."""

import contextlib
import os
import sys
import threading
import time
import uuid
from collections.abc import Iterator

import dask
import fsspec

from dxtreme.errors import OutputExistsError, StorageError
from dxtreme.io.paths import StorageOptions, filesystem, is_url, public


class Lock:
    """Held in a file beside the output. A writer that is killed leaves nothing to clean up."""

    def __init__(self, location: str, options: StorageOptions) -> None:
        self._location, self._options = location, options
        self._lost = False

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Hold the lock, or raise if a living run has it."""
        fs, path = filesystem(f"{self._location}.lock", self._options)
        descriptor = None if is_url(self._location) else self._flock(path)
        if descriptor is None:
            with self._lease(fs, path):
                yield
            return
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                os.unlink(path)
            os.close(descriptor)

    def check(self) -> None:
        """Raise if another run has taken over since."""
        if self._lost:
            raise StorageError(f"Another run has taken over {public(self._location)}.")

    def _busy(self) -> OutputExistsError:
        return OutputExistsError(
            f"Another run is writing {public(self._location)}. Wait for it, or choose another path."
        )

    def _flock(self, path: str) -> int | None:
        """A lock that ends with its process, or None on a file system that has none."""
        os.makedirs(os.path.dirname(path), exist_ok=True)
        if sys.platform == "win32":
            return None
        import fcntl

        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The holder unlinks the file as it leaves, and a lock on that one would guard nothing.
            if not os.path.samestat(os.fstat(descriptor), os.stat(path)):
                raise FileNotFoundError(path)
        except OSError as error:
            os.close(descriptor)
            if isinstance(error, BlockingIOError | FileNotFoundError):
                raise self._busy() from None
            return None
        return descriptor

    @contextlib.contextmanager
    def _lease(self, fs: fsspec.AbstractFileSystem, path: str) -> Iterator[None]:
        """Object stores have no locks, so the holder keeps rewriting a small object.

        A newcomer watches it for one term and takes over if it stays the same, so clocks need
        not agree. Every renewal checks for a new owner.
        """
        term = float(dask.config.get("dxtreme.lease-seconds", 30))
        owner = uuid.uuid4().hex.encode()
        if seen := _read(fs, path):
            for _ in range(10):
                time.sleep(term / 10)
                if (now := _read(fs, path)) is None:
                    break
                if now != seen:
                    raise self._busy()
        fs.pipe_file(path, owner)
        time.sleep(term / 60)  # Of two runs that start together, the later write wins.
        if _read(fs, path) != owner:
            raise self._busy()
        done = threading.Event()
        renewal = threading.Thread(target=self._renew, args=(fs, path, owner, term, done))
        renewal.start()
        try:
            yield
        finally:
            done.set()
            renewal.join()
            if not self._lost:
                fs.rm_file(path)

    def _renew(
        self,
        fs: fsspec.AbstractFileSystem,
        path: str,
        owner: bytes,
        term: float,
        done: threading.Event,
    ) -> None:
        while not done.wait(term / 6):
            with contextlib.suppress(OSError):  # The next round tries again.
                if not (_read(fs, path) or b"").startswith(owner):
                    self._lost = True
                    return
                fs.pipe_file(path, owner + uuid.uuid4().hex.encode())


def _read(fs: fsspec.AbstractFileSystem, path: str) -> bytes | None:
    try:
        return fs.cat_file(path)
    except FileNotFoundError:
        return None
