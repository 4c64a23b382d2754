"""One writer at a time for an output."""

import contextlib
import os
import threading
import time
import uuid
from collections.abc import Iterator

import dask
import filelock
import fsspec

from dxtreme.errors import OutputExistsError, StorageError
from dxtreme.io.paths import StorageOptions, filesystem, is_url, public


class Lock:
    """The right to write an output, held in a file beside it.

    A writer that is killed leaves nothing to clean up.
    """

    def __init__(self, location: str, options: StorageOptions) -> None:
        self._location = location
        self._options = options
        self._lease: _Lease | None = None
        self.is_held = False

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Hold the lock, or raise if a living run has it."""
        with self._acquired():
            self.is_held = True
            try:
                yield
            finally:
                self.is_held = False

    @contextlib.contextmanager
    def _acquired(self) -> Iterator[None]:
        fs, path = filesystem(f"{self._location}.lock", self._options)
        lock = None if is_url(self._location) else self._file_lock(path)
        if lock is None:
            self._lease = _Lease(fs, path, public(self._location))
            with self._lease.held():
                yield
            self._lease = None
            return
        try:
            yield
        finally:
            # While it is held: filelock notices a lock on a file that has since been unlinked.
            with contextlib.suppress(OSError):
                os.unlink(path)
            lock.release()

    def check(self) -> None:
        """Raise if another run has taken over since, or may have."""
        if self._lease is not None:
            self._lease.check()

    def _file_lock(self, path: str) -> filelock.BaseFileLock | None:
        """A lock that ends with its process, or None on a file system that has none."""
        # A soft lock would outlive a writer that was killed on another node.
        lock = filelock.FileLock(path, blocking=False, thread_local=False, fallback_to_soft=False)
        os.makedirs(os.path.dirname(path), exist_ok=True)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise _busy(public(self._location)) from None
        except (OSError, NotImplementedError):
            return None
        return lock


class _Lease:
    """A lock for object stores, which have none: its holder keeps rewriting a small object.

    A newcomer watches it for one term and takes over if it stays the same, so clocks need not
    agree. Every renewal checks for a new owner.
    """

    def __init__(self, fs: fsspec.AbstractFileSystem, path: str, output: str) -> None:
        self._fs = fs
        self._path = path
        self._output = output
        self._term = float(dask.config.get("dxtreme.lease-seconds", 30))
        self._owner = uuid.uuid4().hex.encode()
        self._renewed = -float("inf")
        self._lost = False
        self._done = threading.Event()

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        self._acquire()
        renewal = threading.Thread(target=self._keep)
        renewal.start()
        try:
            yield
        finally:
            self._done.set()
            renewal.join()
            with contextlib.suppress(Exception):  # A lease that stays behind runs out.
                if self._is_own():
                    self._fs.rm_file(self._path)

    def check(self) -> None:
        if not self._lost and time.monotonic() - self._renewed > self._term / 2:
            try:
                self._renew()
            except Exception as error:
                raise StorageError(
                    f"Cannot renew the lock on {self._output} ({type(error).__name__}), so another "
                    "run could take over. What was finished is kept."
                ) from None
        if self._lost:
            raise StorageError(f"Another run has taken over {self._output}.")

    def _acquire(self) -> None:
        if seen := self._read():
            for _ in range(10):
                time.sleep(self._term / 10)
                if (now := self._read()) is None:
                    break
                if now != seen:
                    raise _busy(self._output)
        self._write()
        time.sleep(self._term / 60)  # Of two runs that start together, the later write wins.
        if not self._is_own():
            raise _busy(self._output)

    def _keep(self) -> None:
        while not self._lost and not self._done.wait(self._term / 6):
            # Object stores raise errors of their own classes. The next round tries again.
            with contextlib.suppress(Exception):
                self._renew()

    def _renew(self) -> None:
        if self._is_own():
            self._write()
        else:
            self._lost = True

    def _write(self) -> None:
        began = time.monotonic()
        content = self._owner + uuid.uuid4().hex.encode()
        if "file" in self._fs.protocol:  # A reader must never see the file emptied for writing.
            self._fs.pipe_file(draft := f"{self._path}.{content.decode()}", content)
            os.replace(draft, self._path)
        else:
            self._fs.pipe_file(self._path, content)
        self._renewed = began

    def _is_own(self) -> bool:
        return (self._read() or b"").startswith(self._owner)

    def _read(self) -> bytes | None:
        try:
            return self._fs.cat_file(self._path)
        except FileNotFoundError:
            return None


def _busy(output: str) -> OutputExistsError:
    return OutputExistsError(
        f"Another run is writing {output}. Wait for it, or choose another path."
    )
