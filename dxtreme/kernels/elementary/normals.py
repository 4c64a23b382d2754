"""The normal numbers of a NumPy generator, drawn without a call for each.

NumPy's default generator is PCG64 (O'Neill 2014), and its normal numbers come from a ziggurat
(Marsaglia and Tsang 2000). About 99 in 100 take one word and one comparison. Those are made here,
from the generator's own state, and the generator makes the rest. So the numbers are NumPy's.
"""

import ctypes
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numba.np.random._constants import ki_double, wi_double

from dxtreme.kernels.options import Array, helper

_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
# The low 8 bits of a word choose the layer, the next is the sign, and the next 52 are the size.
_WIDTH = np.concatenate([wi_double, -wi_double])
_INSIDE = np.tile(ki_double, 2).astype(np.int64)
_SIZE_BITS = 2**52 - 1


def state_words(rng: np.random.Generator) -> Array:
    """A view of the generator's state and increment, low words first; empty if it is not found."""
    source = rng.bit_generator
    if type(source) is np.random.PCG64:
        state = source.state["state"]
        wanted = b"".join(state[name].to_bytes(16, "little") for name in ("state", "inc"))
        memory = (ctypes.c_char * type(source).__basicsize__).from_address(id(source))
        if (offset := memory.raw.find(wanted)) >= 0:
            return np.frombuffer(memory, np.int64, 4, offset)  # type: ignore[call-overload]
    return np.empty(0, np.int64)


@intrinsic
def _advance(context, low, high, step_low, step_high):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    """The two halves of PCG64's next state, and the word that it gives."""

    def generate(context: Any, builder: Any, signature: Any, halves: Any) -> Any:
        word, double = ir.IntType(64), ir.IntType(128)
        wide = [builder.zext(half, double) for half in halves]
        state, step = (builder.or_(wide[k], builder.shl(wide[k + 1], double(64))) for k in (0, 2))
        state = builder.add(builder.mul(state, double(_MULTIPLIER)), step)
        low, high = (builder.trunc(x, word) for x in (state, builder.lshr(state, double(64))))
        mixed = builder.xor(low, high)
        rotate = builder.module.declare_intrinsic(
            "llvm.fshr", [word], ir.FunctionType(word, [word] * 3)
        )
        output = builder.call(rotate, [mixed, mixed, builder.lshr(high, word(58))])
        return context.make_tuple(builder, signature.return_type, [low, high, output])

    return types.UniTuple(types.int64, 3)(*[types.int64] * 4), generate


@helper
def fill_normal(rng: np.random.Generator, words: Array, out: Array, first: int, end: int) -> None:
    """Set `out[first:end]` as `rng.standard_normal` would. `words` are its `state_words`."""
    place, stop, one = np.uint64(first), np.uint64(max(first, end)), np.uint64(1)
    while place < stop:
        if len(words):
            low, high, step_low, step_high = words[0], words[1], words[2], words[3]
            while place < stop:
                next_low, next_high, word = _advance(low, high, step_low, step_high)
                layer, size = word & 511, word >> 9 & _SIZE_BITS
                if size >= _INSIDE[layer]:
                    break
                out[place] = size * _WIDTH[layer]
                low, high, place = next_low, next_high, place + one
            words[0], words[1] = low, high
        if place < stop:
            out[place] = rng.standard_normal()
            place += one
