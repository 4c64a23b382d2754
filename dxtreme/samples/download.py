"""Getting pinned files into a folder, or saying how to do that by hand."""

import logging
import os
from concurrent.futures import ThreadPoolExecutor
from itertools import groupby
from pathlib import Path

import pooch

from dxtreme.errors import StorageError
from dxtreme.io.paths import public
from dxtreme.samples.catalogue import Pin

GITHUB = "https://raw.githubusercontent.com"
_CONNECTIONS = 4


def download(pins: list[Pin], folder: Path) -> None:
    """Fetch the files that the folder lacks, or that it holds with another checksum."""
    server = os.environ.get("DXTREME_SAMPLE_MIRROR") or GITHUB
    files = pooch.create(
        folder,
        base_url="",
        registry={pin.name: f"sha256:{pin.sha256}" for pin in pins},
        urls={pin.name: pin.address(server) for pin in pins},
        retry_if_failed=1,
    )
    pooch.get_logger().addFilter(_is_warning)
    try:
        with ThreadPoolExecutor(_CONNECTIONS) as pool:
            list(pool.map(files.fetch, files.registry))
    except (OSError, ValueError) as error:
        reason = _reason(error, public(server))
        raise StorageError(f"{reason}\n{_by_hand(pins, folder)}") from None
    finally:
        pooch.get_logger().removeFilter(_is_warning)


def _is_warning(record: logging.LogRecord) -> bool:
    """pooch would print a line for each file, with any password of the mirror in it."""
    return record.levelno >= logging.WARNING


def _reason(error: Exception, server: str) -> str:
    """Why a download failed. The error's own words may hold the password of a mirror."""
    if "does not match the known hash" in str(error):
        return f"{server} sent a file that has the wrong checksum, so it was not kept."
    if isinstance(error, OSError) and error.strerror:
        return f"A download from {server} could not be saved: {error.strerror}."
    response = getattr(error, "response", None)
    cause = type(error).__name__ if response is None else f"HTTP status {response.status_code}"
    return f"Cannot download from {server} ({cause})."


def _by_hand(pins: list[Pin], folder: Path) -> str:
    """What is still to be downloaded, and where it belongs."""
    lacking = [pin for pin in pins if not _holds(folder, pin)]
    lines = [f"Download these files in another way, put them into {folder}, and try again."]
    for source, group in groupby(lacking, lambda pin: pin.address(GITHUB).removesuffix(pin.name)):
        lines += [f"From {source}", "  " + " ".join(pin.name for pin in group)]
    if changed := [pin.name for pin in lacking if (folder / pin.name).exists()]:
        lines.append(f"These are there already, but have the wrong checksum: {' '.join(changed)}")
    lines.append(f"Or set DXTREME_SAMPLE_MIRROR to a server that has the same paths as {GITHUB}.")
    return "\n".join(lines)


def _holds(folder: Path, pin: Pin) -> bool:
    path = folder / pin.name
    return path.is_file() and pooch.file_hash(str(path)) == pin.sha256
