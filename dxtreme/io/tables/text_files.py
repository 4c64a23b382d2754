"""Text files in the encodings in which people save them, packed or not."""

import codecs
import gzip
import io
import os
import re
import unicodedata
import zipfile
import zlib
from pathlib import Path

from dask.utils import format_bytes

from dxtreme.doubts import Doubt
from dxtreme.errors import InputError
from dxtreme.io.paths import PathLike
from dxtreme.io.tables.endings import cut_short

#: Cells are Python strings while they are read, and take about 20 times this.
MAX_TABLE_BYTES = 2**28
_GZIP, _ZIP = b"\x1f\x8b", b"PK\3\4"
_TEXT_NAME = r"(?i)\.(csv|tsv|txt|dat|dly|rdb|am)"


def holds_text(path: PathLike) -> bool:
    """Whether a file is text by its first bytes, or is a gzip or zip file of text."""
    with open(path, "rb") as file:
        start = file.read(1024)
    if start.startswith(_ZIP):
        try:
            with zipfile.ZipFile(path) as archive:
                names = _text_members(archive)
                gridded = any(name.endswith(".nc") for name in archive.namelist())
        except zipfile.BadZipFile:
            # The list of members stands at the end. The start has the name of the first.
            return re.search(f"{_TEXT_NAME}|Metadaten", start[:200].decode("latin-1")) is not None
        return bool(names) and not gridded
    if start.startswith(_GZIP):
        try:
            start = zlib.decompressobj(wbits=zlib.MAX_WBITS + 16).decompress(start, 1024)
        except zlib.error:
            return False
    return b"\0" not in start or start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))


def decoded(
    path: PathLike, encoding: str | None = None, limit: int = MAX_TABLE_BYTES
) -> tuple[str, list[Doubt]]:
    """The text of a file, and a doubt if its encoding had to be guessed.

    The encoding is the one given, or else that of a byte order mark, UTF-8 or Windows-1252.
    """
    doubts = []
    raw = _contents(path, limit)
    try:
        text = raw.decode(encoding or _marked_encoding(raw)).removeprefix("\ufeff")
    except (UnicodeDecodeError, LookupError):
        if encoding:
            raise InputError(f"{path} cannot be read with encoding={encoding!r}.") from None
        text = raw.decode("cp1252", errors="replace")
        finding = f"{path} is not UTF-8, so it was read as Windows-1252."
        advice = (
            "If its accents come out wrong, name its code page with encoding=, or save it as UTF-8."
        )
        doubts.append(Doubt("encoding_guessed", finding, advice))
    if "\0" in text or raw.startswith((_ZIP, _GZIP)):
        raise _not_text(path)
    text = text.removesuffix("\x1a")  # Old files of the DWD end in the mark of MS-DOS.
    return unicodedata.normalize("NFC", io.StringIO(text, newline=None).read()), doubts


def _not_text(path: PathLike) -> InputError:
    return InputError(f"{path} is not plain text. Unpack it, or save it as text in UTF-8.")


def _contents(path: PathLike, limit: int) -> bytes:
    """The bytes of a file, unpacked. The limit holds both before and after unpacking."""
    try:
        with Path(path).expanduser().open("rb") as file:
            raw = b"" if os.fstat(file.fileno()).st_size > limit else file.read(limit + 1)
            too_large = len(raw) > limit or bool(file.read(1))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if not too_large:
        raw = _unpacked(path, raw, limit + 1)
    if too_large or len(raw) > limit:
        raise InputError(f"{path} is over the limit of {format_bytes(limit)} for its kind of file.")
    return raw


def _unpacked(path: PathLike, raw: bytes, size: int) -> bytes:
    """Up to `size` bytes of what a gzip or zip file holds. Other bytes stay as they are."""
    try:
        if raw.startswith(_GZIP):
            with gzip.open(io.BytesIO(raw)) as file:
                return file.read(size)
        if raw.startswith(_ZIP):
            archive = zipfile.ZipFile(io.BytesIO(raw))
            with archive, archive.open(_table_member(path, archive)) as member:
                return member.read(size)
    except (EOFError, gzip.BadGzipFile, zipfile.BadZipFile, zlib.error):
        raise cut_short(path, "its packed contents break off or are damaged") from None
    except RuntimeError:  # It has a password, or is packed by a method that Python lacks.
        raise _not_text(path) from None
    return raw


def _text_members(archive: zipfile.ZipFile) -> list[str]:
    names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
    return [name for name in names if re.search(f"{_TEXT_NAME}$", name)]


def _table_member(path: PathLike, archive: zipfile.ZipFile) -> str:
    """The only text in a zip file, or the DWD's "produkt" among its descriptions."""
    names = _text_members(archive)
    names = [name for name in names if Path(name).name.startswith("produkt")] or names
    if not names:
        raise _not_text(path)
    if len(names) > 1:
        raise InputError(
            f"{path} holds {len(names):,} text files, such as {names[0]} and {names[1]}. "
            "Unpack it, and give one of them."
        )
    return names[0]


def _marked_encoding(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Without a mark, UTF-16 shows in the zero that goes with each Latin letter.
    zeros = [raw[start:40:2].count(0) > 10 for start in (0, 1)]
    return "utf-8" if zeros[0] == zeros[1] else "utf-16-be" if zeros[0] else "utf-16-le"
