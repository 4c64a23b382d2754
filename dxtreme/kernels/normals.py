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
# The low 8 bits of a random word choose the ziggurat's layer, the next is the sign, and the next 52
# are the size. Each table is doubled, so that the low 9 bits index layer and sign at once.
_WIDTH = np.concatenate([wi_double, -wi_double])
_INSIDE = np.tile(ki_double, 2).astype(np.int64)
_SIZE_BITS = 2**52 - 1


def state_words(rng: np.random.Generator) -> Array:
    """A view of the generator's state and increment, low words first; empty if it is not found."""
    # NumPy has no pointer to the state, so the object's own memory is searched for its bytes.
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
    """The two halves of PCG64's next state, and the random word that it gives."""

    def generate(context: Any, builder: Any, signature: Any, halves: Any) -> Any:
        word = ir.IntType(64)
        double = ir.IntType(128)
        wide = [builder.zext(half, double) for half in halves]
        state = builder.or_(wide[0], builder.shl(wide[1], double(64)))
        increment = builder.or_(wide[2], builder.shl(wide[3], double(64)))
        state = builder.add(builder.mul(state, double(_MULTIPLIER)), increment)
        upper = builder.lshr(state, double(64))
        low = builder.trunc(state, word)
        high = builder.trunc(upper, word)
        # The output is low xor high, rotated right by the top 6 bits of the state.
        mixed = builder.xor(low, high)
        rotate_type = ir.FunctionType(word, [word] * 3)
        rotate = builder.module.declare_intrinsic("llvm.fshr", [word], rotate_type)
        output = builder.call(rotate, [mixed, mixed, builder.lshr(high, word(58))])
        return context.make_tuple(builder, signature.return_type, [low, high, output])

    return types.UniTuple(types.int64, 3)(*[types.int64] * 4), generate


@helper
def fill_normal(rng: np.random.Generator, words: Array, out: Array, first: int, end: int) -> None:
    """Set `out[first:end]` as `rng.standard_normal` would. `words` are its `state_words`."""
    # An unsigned index spares numba's test for a negative one.
    place = np.uint64(first)
    stop = np.uint64(max(first, end))
    one = np.uint64(1)
    while place < stop:
        if len(words):
            low = words[0]
            high = words[1]
            step_low = words[2]
            step_high = words[3]
            while place < stop:
                next_low, next_high, word = _advance(low, high, step_low, step_high)
                layer = word & 511
                size = (word >> 9) & _SIZE_BITS
                if size >= _INSIDE[layer]:
                    break  # The rare case. The state has not moved, so NumPy sees the same word.
                out[place] = size * _WIDTH[layer]
                low = next_low
                high = next_high
                place += one
            words[0] = low
            words[1] = high
        if place < stop:
            out[place] = rng.standard_normal()
            place += one
