"""The path of a sample, which is downloaded and converted if it is not there yet."""

import os
import sys
import tempfile
from pathlib import Path

import filelock
import pooch

from dxtreme.errors import StorageError, check_choice
from dxtreme.samples.catalogue import SAMPLES, credit, pins_of
from dxtreme.samples.download import download

#: Files that exist are not made again, so a change of a pin or a conversion needs a new name here.
_CACHE_NAME = "samples-1"


def sample_data(name: str, folder: str | os.PathLike[str] | None = None) -> Path:
    """The path of public data that the manual uses.

    The first call downloads the data from a fixed commit on GitHub, checks its checksums, converts
    it, and prints whom to credit. Later calls need no network. The environment variable
    ``DXTREME_SAMPLE_MIRROR`` names a server to use in place of GitHub.

    Parameters
    ----------
    name : {"tasman", "swiss", "california", "paris", "paris-models", "ushcn", "svalbard"}
        The command ``dxtreme sample`` says what each holds.
    folder : path, optional
        Where samples are kept. The default is the environment variable ``DXTREME_SAMPLES``, or
        else a folder in your cache. A file that is there under the sample's name is used as it is.

    Returns
    -------
    Path
        The file, or for a sample of several files the folder that holds them.

    Raises
    ------
    StorageError
        If the download fails. The message says which files to get, and where to put them.

    Examples
    --------
    >>> sst = dx.open_dataset(dx.sample_data("tasman"))["sst"]
    >>> dict(sst.sizes)
    {'time': 12784, 'lat': 32, 'lon': 32}
    """
    check_choice("name", name, tuple(SAMPLES))
    root = _root(folder)
    if _lacking(name, root):
        try:
            _make(name, root)
        except StorageError:
            raise
        except OSError as error:
            raise StorageError(
                f"Cannot keep the sample in {root}: {error.strerror or error}. "
                "Name another folder, or set DXTREME_SAMPLES to one."
            ) from error
    outputs = SAMPLES[name].outputs
    return root / outputs[0] if len(outputs) == 1 else root


def _root(folder: str | os.PathLike[str] | None) -> Path:
    chosen = folder or os.environ.get("DXTREME_SAMPLES") or pooch.os_cache("dxtreme") / _CACHE_NAME
    return Path(chosen).expanduser().absolute()


def _lacking(name: str, root: Path) -> list[str]:
    return [output for output in SAMPLES[name].outputs if not (root / output).exists()]


def _make(name: str, root: Path) -> None:
    downloads = root / "downloads" / name
    downloads.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(downloads.with_suffix(".lock")):
        if not _lacking(name, root):  # Another process made it while this one waited.
            return
        print(f"Fetching {credit(name)}", file=sys.stderr, flush=True)
        download(pins_of(name), downloads)
        # A file gets its name only when it is whole, so a stopped conversion leaves no half.
        with tempfile.TemporaryDirectory(dir=downloads.parent) as staging:
            SAMPLES[name].convert(downloads, Path(staging))
            (root / f"{name}.credit.txt").write_text(f"{credit(name)}\n", "utf-8")
            for output in _lacking(name, root):
                Path(staging, output).rename(root / output)
