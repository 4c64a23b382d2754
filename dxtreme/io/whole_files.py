"""Writing a file so that it takes the place of an older one only when it is whole."""

import contextlib
import errno
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from dxtreme.errors import InputError, StorageError
from dxtreme.io.paths import (
    PathLike,
    StorageOptions,
    absolute,
    filesystem,
    is_storage_fault,
    is_url,
    public,
    reason,
)

#: A full disk, a quota that is used up, and a limit on the size of files.
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# A write that failed may have aimed well past the end of the file, and left room before it.
_PROBE_AFTER_FAILURE = 2**22
# A write that ran out of room in silence has left less than a block of the disk.
_PROBE_AFTER_SUCCESS = 2**12


@contextlib.contextmanager
def replacing(path: PathLike, *, sidecars: Sequence[str] = ()) -> Iterator[Path]:
    """Yield the path of a draft, which becomes the local file `path` if all goes well.

    The draft has the same name, in a folder of its own, and whatever else is written to that
    folder moves with it. `sidecars` are the endings of files that belong to the older file, such
    as ".aux.xml", and go when it goes. After a failure all is as it was, and a fault of the disk
    is one StorageError that names the file and the cause.
    """
    target = Path(absolute(path))
    destination = Path(os.path.realpath(target))  # A link stays a link.
    with _reporting_faults(path), _draft_folder(destination) as folder:
        draft = folder / target.name
        try:
            yield draft
        except (InputError, StorageError):
            raise
        except Exception:
            # HDF5 says only "HDF error", or even "Permission denied". So ask the disk itself.
            _check_room(draft, _PROBE_AFTER_FAILURE)
            raise
        written = sorted(folder.iterdir())
        for file in written:
            # GDAL does not raise if the disk fills while it closes a file.
            _check_room(file, _PROBE_AFTER_SUCCESS)
            _flush(file)
        for ending in sidecars:
            Path(f"{target}{ending}").unlink(missing_ok=True)
        for file in written:
            if file != draft:
                shutil.move(file, target.with_name(file.name))
        with contextlib.suppress(OSError):  # There may be no older file to take permissions from.
            shutil.copymode(destination, draft)
        os.replace(draft, destination)


def write_whole(location: PathLike, content: bytes, options: StorageOptions = None) -> None:
    """Put bytes in a local file or at a URL, as `replacing` does."""
    if not is_url(location):
        with replacing(location) as draft:
            draft.write_bytes(content)
        return
    fs, path = filesystem(absolute(location), options)
    with _reporting_faults(location):
        fs.pipe_file(path, content)  # An object store shows an object only when it is whole.


def is_full_disk(error: BaseException) -> bool:
    """Whether an error says that there is no room for what was written."""
    return isinstance(error, OSError) and error.errno in _NO_ROOM


@contextlib.contextmanager
def _reporting_faults(location: PathLike) -> Iterator[None]:
    try:
        yield
    except (InputError, StorageError):
        raise
    except Exception as error:
        if not is_storage_fault(error):
            raise
        raise StorageError(f"Cannot write {public(location)}: {reason(error)}.") from None


@contextlib.contextmanager
def _draft_folder(destination: Path) -> Iterator[Path]:
    """A folder on the same disk as the destination, since only there is renaming atomic."""
    folder = tempfile.mkdtemp(dir=destination.parent, prefix=".dxtreme-")
    try:
        yield Path(folder)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _check_room(file: Path, size: int) -> None:
    """Raise the system's own error if a file cannot grow by `size` bytes. It keeps its length."""
    try:
        with open(file, "ab") as stream:
            length = stream.tell()
            stream.write(os.urandom(size))  # A disk that compresses needs no room for zeros.
            stream.flush()
            stream.truncate(length)
    except OSError as error:
        if is_full_disk(error):
            raise


def _flush(file: Path) -> None:
    """Wait until a file is on the disk. Network file systems report a full quota only then."""
    with open(file, "ab") as stream:
        os.fsync(stream.fileno())
