"""Text files in the encodings in which people save them."""

import codecs
import io
import os
import unicodedata
from pathlib import Path

from dask.utils import format_bytes

from dxtreme.doubts import Doubt
from dxtreme.errors import InputError
from dxtreme.io.paths import PathLike

#: Cells are Python strings while they are read, and take about 20 times this.
MAX_TABLE_BYTES = 2**28


def decoded(
    path: PathLike, encoding: str | None = None, limit: int = MAX_TABLE_BYTES
) -> tuple[str, list[Doubt]]:
    """The text of a file, and a doubt if its encoding had to be guessed.

    The encoding is the one given, or else that of a byte order mark, UTF-8 or Windows-1252.
    """
    doubts = []
    try:
        with Path(path).expanduser().open("rb") as file:
            raw = b"" if os.fstat(file.fileno()).st_size > limit else file.read(limit + 1)
            too_large = len(raw) > limit or bool(file.read(1))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if too_large:
        raise InputError(f"{path} is over the limit of {format_bytes(limit)} for its kind of file.")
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
    if "\0" in text or raw.startswith((b"PK\3\4", b"\x1f\x8b")):
        raise InputError(f"{path} is not plain text. Unpack it, or save it as text in UTF-8.")
    return unicodedata.normalize("NFC", io.StringIO(text, newline=None).read()), doubts


def _marked_encoding(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Without a mark, UTF-16 shows in the zero that goes with each Latin letter.
    zeros = [raw[start:40:2].count(0) > 10 for start in (0, 1)]
    return "utf-8" if zeros[0] == zeros[1] else "utf-16-be" if zeros[0] else "utf-16-le"
