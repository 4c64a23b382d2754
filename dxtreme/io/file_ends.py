"""Whether a file goes on to its end. The libraries read what is lost of some formats as numbers."""

import math
import os
from typing import BinaryIO, NamedTuple

from dxtreme.errors import InputError
from dxtreme.io.paths import PathLike

# The bytes of each of NetCDF's types, by its number.
_ITEM_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}
_NETCDF3 = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
HDF5_START = b"\x89HDF"
NETCDF_STARTS = (*_NETCDF3, HDF5_START)
GRIB_START = b"GRIB"
GRID_STARTS = (*NETCDF_STARTS, GRIB_START)
ZIP_START = b"PK\3\4"
_GRIB_END = b"7777"
# More than the padding and the first section that can follow the last whole message.
_TAIL_BYTES = 4096


def cut_short(path: PathLike, evidence: str) -> InputError:
    """The error for a file that has lost its end."""
    return InputError(f"{path} was cut short: {evidence}. Download or copy it again.")


def check_netcdf3(path: PathLike) -> None:
    """Refuse a NetCDF 3 file that is shorter than its header says. Other formats pass."""
    with open(path, "rb") as file:
        magic = file.read(4)
        if magic not in _NETCDF3:
            return
        try:
            needed = _Header(file, version=magic[3]).file_size()
        except EOFError:
            raise cut_short(path, "it ends within its header") from None
    if (size := os.path.getsize(path)) < needed:
        raise cut_short(path, f"it has {size:,} bytes, and its header describes {needed:,}")


def check_grib(path: PathLike) -> None:
    """Refuse a GRIB file that ends in the first bytes of a message, which ecCodes passes over."""
    with open(path, "rb") as file:
        file.seek(max(0, os.path.getsize(path) - _TAIL_BYTES))
        _, found, rest = file.read().rpartition(_GRIB_END)
    rest = rest.lstrip(b"\0")
    if found and rest and GRIB_START.startswith(rest[: len(GRIB_START)]):
        raise cut_short(path, "its last message is not whole")


class _Variable(NamedTuple):
    begin: int
    #: In bytes: of the whole variable, or of one record if it has the unlimited dimension.
    size: int
    has_records: bool


class _Header:
    """Reads the header of a classic, 64-bit offset or CDF-5 file, after its first four bytes."""

    def __init__(self, file: BinaryIO, version: int) -> None:
        self.file = file
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def file_size(self) -> int:
        """The position after the last value."""
        records = self._count()
        if records == 256**self.count_bytes - 1:  # A stream, which does not know its length.
            records = 0
        lengths = [self._dimension() for _ in range(self._list_length())]
        self._skip_attributes()
        variables = [self._variable(lengths) for _ in range(self._list_length())]
        ends = [each.begin + each.size for each in variables if not each.has_records]
        in_records = [each for each in variables if each.has_records]
        record_size = sum(_padded(each.size) for each in in_records)
        if len(in_records) == 1:  # The records of a lone variable have no padding.
            record_size = in_records[0].size
        if records:
            ends += [each.begin + (records - 1) * record_size + each.size for each in in_records]
        return max(ends, default=0)

    def _number(self, width: int) -> int:
        data = self.file.read(width)
        if len(data) < width:
            raise EOFError
        return int.from_bytes(data, "big")

    def _count(self) -> int:
        return self._number(self.count_bytes)

    def _list_length(self) -> int:
        self._number(4)  # The tag that says what the list holds.
        return self._count()

    def _skip_items(self, item_size: int = 1) -> None:
        self.file.seek(_padded(self._count() * item_size), os.SEEK_CUR)

    def _dimension(self) -> int:
        self._skip_items()  # The name.
        return self._count()

    def _skip_attributes(self) -> None:
        for _ in range(self._list_length()):
            self._skip_items()  # The name.
            self._skip_items(_ITEM_SIZES[self._number(4)])

    def _variable(self, lengths: list[int]) -> _Variable:
        self._skip_items()  # The name.
        shape = [lengths[self._count()] for _ in range(self._count())]
        self._skip_attributes()
        item_size = _ITEM_SIZES[self._number(4)]
        self._count()  # The size, which overflows for a large variable.
        begin = self._number(self.offset_bytes)
        # The unlimited dimension has the length 0.
        size = item_size * math.prod(length for length in shape if length)
        return _Variable(begin, size, has_records=0 in shape)


def _padded(size: int) -> int:
    return 4 * math.ceil(size / 4)
