"""Upper bounds of a Gaussian field at many sites, from sums of 16-bit integers.

A storm sets the maximum at few sites, and a bound is enough to rule out the others. The integers
fill a quarter of the cache that doubles do, and the processor multiplies 16 of them at once.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from dxtreme.kernels.options import Array, helper

# The length to which rows and noise are scaled, so that no entry and no sum can overflow.
_LENGTH = 32_000.0
# The sites whose sums stay in registers together. Their rows make a panel.
_PANEL = 32


class Coarse(NamedTuple):
    """A lower-triangular factor, rounded."""

    #: Panel after panel, each along (pair of columns, site, 2), without the columns of zeros.
    entries: Array
    #: Where each panel begins in `entries`, and where the last ends.
    starts: Array
    #: For each site, what one step of its row stands for. Padded to whole panels.
    unit: Array

    @classmethod
    def of(cls, factor: Array) -> Self:
        """From the factor along (site, rank)."""
        panels, units = [], []
        for first in range(0, len(factor), _PANEL):
            own = factor[first : first + _PANEL, : first + _PANEL]
            rows = np.zeros((_PANEL, own.shape[1] + own.shape[1] % 2))
            rows[: len(own), : own.shape[1]] = own
            units.append(np.linalg.norm(rows, axis=1) / _LENGTH + 1e-300)
            steps = np.rint(rows / units[-1][:, None]).astype(np.int16)
            panels.append(steps.reshape(_PANEL, rows.shape[1] // 2, 2).transpose(1, 0, 2).ravel())
        starts = np.cumsum([0, *map(len, panels)])
        return cls(np.concatenate(panels), starts, np.concatenate(units))


@intrinsic
def _multiply_panel(context, panel, rounded, out):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    """Write a panel's products with `rounded` to the start of `out`.

    Left to itself, LLVM widens the integers before it multiplies, and is three times slower.
    """
    integer, size = ir.IntType(32), 2 * _PANEL
    narrow, wide = ir.VectorType(ir.IntType(16), size), ir.VectorType(integer, size)
    sums = ir.VectorType(integer, _PANEL)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def picked(vector: Any, places: list[int]) -> Any:
            order = ir.Constant(ir.VectorType(integer, len(places)), places)
            return builder.shuffle_vector(vector, vector, order)

        def loaded(array: Any, kind: Any, index: Any) -> Any:
            first = builder.bitcast(array.data, kind.as_pointer())
            return builder.load(builder.gep(first, [index]), align=2)

        panel, rounded, out = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args, arguments, strict=True)
        )
        total = cgutils.alloca_once_value(builder, ir.Constant(sums, None))
        pairs = builder.udiv(panel.nitems, panel.nitems.type(size))
        with cgutils.for_range(builder, pairs) as loop:
            pair = loaded(rounded, ir.VectorType(narrow.element, 2), loop.index)
            factors = loaded(panel, narrow, loop.index), picked(pair, [0, 1] * _PANEL)
            products = builder.mul(*(builder.sext(factor, wide) for factor in factors))
            both = builder.add(*(picked(products, [*range(k, size, 2)]) for k in (0, 1)))
            builder.store(builder.add(builder.load(total), both), total)
        result = builder.sitofp(builder.load(total), ir.VectorType(ir.DoubleType(), _PANEL))
        builder.store(result, builder.bitcast(out.data, result.type.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.none(panel, rounded, out), generate


@helper
def fill_bounds(
    coarse: Coarse, noise: Array, first: int, end: int, rounded: Array, bounds: Array
) -> None:
    """Bound `factor @ noise` at the sites from `first` to `end`. `rounded` is scratch space.

    Both it and `bounds` are as long as `coarse.unit`. Rounding moves a vector of n entries by at
    most sqrt(n) / 2, so a product of two moves by at most sqrt(n) `_LENGTH` + n / 4.
    """
    entries, starts, unit = coarse
    used, square = min(end, len(noise)), 0.0
    for m in range(used):
        square += noise[m] * noise[m]
    step = math.sqrt(square) / _LENGTH + 1e-300
    for m in range(used):
        rounded[m] = np.int32(np.rint(noise[m] * (1.0 / step)))
    slack = math.sqrt(used) * _LENGTH + used
    for p in range(first // _PANEL, (end + _PANEL - 1) // _PANEL):
        own, size = bounds[p * _PANEL :], unit[p * _PANEL :]
        _multiply_panel(entries[starts[p] : starts[p + 1]], rounded, own)
        for k in range(_PANEL):
            own[k] = (own[k] + slack) * step * size[k]
