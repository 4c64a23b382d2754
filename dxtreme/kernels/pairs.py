"""Finding the close pairs among some sites, and sorting them into classes that share an offset."""

import math

import numpy as np

from dxtreme.kernels.elementary import from_bits, to_bits
from dxtreme.kernels.options import Array, helper, inline, kernel

# Offsets that agree to this many bits are one class: round-off joins, real differences do not.
_CLASS_BITS = 36
_BATCH = 256
_EXPONENT_MASK = 0x7FF << 52


@kernel
def pairs_in_windows(
    axes: Array, rows: Array, places: Array, windows: Array, reach: float, out: Array
) -> int:
    """Count the pairs within reach, and write them to `out`, (2, pair), if it has a place to spare.

    `axes` is along (3, site), with the sites sorted along one axis, and `rows` has their numbers.
    Site i stands at `places[i]`, and is paired with higher numbers from `windows[:, i]`.
    """
    x = axes[0]
    y = axes[1]
    z = axes[2]
    squares = np.empty(len(rows))
    count = 0
    for i in range(len(places)):
        here = places[i]
        low = windows[0, i]
        high = windows[1, i]
        _fill_squares(x[low:high], y[low:high], z[low:high], x[here], y[here], z[here], squares)
        others = rows[low:high]
        for k in range(high - low):
            if squares[k] <= reach * reach:
                # It is written in any case, since a branch here could not be predicted.
                place = np.uint64(min(count, out.shape[1] - 1))
                out[0, place] = i
                out[1, place] = others[k]
                count += others[k] > i
    return count


@inline
def _fill_squares(
    x: Array, y: Array, z: Array, x0: float, y0: float, z0: float, out: Array
) -> None:
    for k in range(len(x)):
        out[k] = (x[k] - x0) ** 2 + (y[k] - y0) ** 2 + (z[k] - z0) ** 2


@inline
def _offset(points: Array, i: int, j: int) -> tuple[float, float]:
    """East and north from site i to site j, as `data.space.sites.offsets` defines them."""
    h0 = points[j, 0] - points[i, 0]
    h1 = points[j, 1] - points[i, 1]
    if points.shape[1] == 2:
        return h0, h1
    h2 = points[j, 2] - points[i, 2]
    m0 = points[j, 0] + points[i, 0]
    m1 = points[j, 1] + points[i, 1]
    m2 = points[j, 2] + points[i, 2]
    off_axis_squared = m0 * m0 + m1 * m1
    if off_axis_squared < 1e-18 * (points[i, 0] ** 2 + points[i, 1] ** 2 + points[i, 2] ** 2):
        return 0.0, math.sqrt(h0 * h0 + h1 * h1 + h2 * h2)
    per_off_axis = 1.0 / math.sqrt(off_axis_squared)
    east = (m0 * h1 - m1 * h0) * per_off_axis
    north = (off_axis_squared * h2 - m2 * (m0 * h0 + m1 * h1)) * per_off_axis
    return east, north / math.sqrt(off_axis_squared + m2 * m2)


@kernel
def class_numbers(points: Array, height: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """The class of each pair, and the first pair of each class.

    Pairs share a class if they have the same offset or opposite ones, and the same difference in
    height. Classes are numbered as they turn up.
    """
    n = len(first)
    label = np.empty(n, np.int32)
    example = np.empty(n, np.int64)
    keys = np.empty((n, 3))
    # A hash table of class numbers, which is kept at most half full.
    table = np.zeros(1024, np.int32)
    n_classes = 0
    found = np.empty((3, _BATCH))
    for pair in range(n):
        if pair % _BATCH == 0:
            _fill_keys(points, height, first[pair : pair + _BATCH], second[pair:], found)
        east = found[0, pair % _BATCH]
        north = found[1, pair % _BATCH]
        up = found[2, pair % _BATCH]
        slot = _slot_of(table, keys, east, north, up)
        if table[slot] == 0:
            keys[n_classes, 0] = east
            keys[n_classes, 1] = north
            keys[n_classes, 2] = up
            example[n_classes] = pair
            n_classes += 1
            table[slot] = n_classes
        label[pair] = table[slot] - 1
        if 2 * n_classes > len(table):
            table = np.zeros(4 * len(table), np.int32)
            for k in range(n_classes):
                table[_slot_of(table, keys, keys[k, 0], keys[k, 1], keys[k, 2])] = k + 1
    return label, example[:n_classes]


@helper
def _fill_keys(points: Array, height: Array, first: Array, second: Array, keys: Array) -> None:
    """What decides the class of each of some pairs. In loops of their own, the roots overlap."""
    for k in range(len(first)):
        i = np.uint32(first[k])
        j = np.uint32(second[k])
        keys[0, k], keys[1, k] = _offset(points, i, j)
        keys[2, k] = abs(height[i] - height[j])
    for k in range(len(first)):
        keys[0, k], keys[1, k] = _rounded(keys[0, k], keys[1, k])


@inline
def _rounded(east: float, north: float) -> tuple[float, float]:
    """The offset or its opposite, whichever points east, to `_CLASS_BITS`."""
    power_of_two = from_bits(to_bits(abs(east) + abs(north) + 1e-300) & _EXPONENT_MASK)
    unit = power_of_two * 2.0 ** (1 - _CLASS_BITS)
    east = np.rint(east / unit) * unit
    north = np.rint(north / unit) * unit
    sign = -1.0 if (east < 0.0) | ((east == 0.0) & (north < 0.0)) else 1.0
    return sign * east + 0.0, sign * north + 0.0  # Adding 0 takes the sign off a zero.


@helper
def _slot_of(table: Array, keys: Array, east: float, north: float, up: float) -> int:
    """Where the table holds one more than the number of this class, or else would."""
    mixed = 0
    for bits in (to_bits(east), to_bits(north), to_bits(up)):
        mixed = (mixed ^ bits ^ (bits >> 32)) * 0x2545F4914F6CDD1D
    last = len(table) - 1
    slot = (mixed >> 32) & last
    while table[slot] > 0:
        k = table[slot] - 1
        if keys[k, 0] == east and keys[k, 1] == north and keys[k, 2] == up:
            break
        slot = (slot + 1) & last
    return slot


@kernel
def sort_by_class(label: Array, class_start: Array, pairs: Array, out: Array) -> None:
    """Copy `pairs`, (2, pair), to `out` class by class. Within a class they keep their order."""
    filled = np.zeros(len(class_start), np.int64)
    for pair in range(len(label)):
        place = class_start[label[pair]] + filled[label[pair]]
        out[0, place] = pairs[0, pair]
        out[1, place] = pairs[1, pair]
        filled[label[pair]] += 1
