"""The numba options that every kernel shares."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import overload

from dxtreme.kernels.cache import (
    CachedGufuncBuilder,
    Ingredient,
    KernelCache,
    closed_over,
    note_sources,
)
from dxtreme.kernels.linking import HelperCompiler

Array = np.ndarray

# The other fast-math flags let LLVM assume that NaN, our missing value, never occurs.
# The NumPy error model removes the zero check before each division, which blocks vectorising.
_ARITHMETIC = {"fastmath": {"contract", "reassoc"}}
_SERIAL = {**_ARITHMETIC, "nogil": True, "error_model": "numpy"}
_BORROWING = {**_SERIAL, "_nrt": False, "no_cfunc_wrapper": True}
_ONLY_LINKED = {**_BORROWING, "no_cpython_wrapper": True, "pipeline_class": HelperCompiler}
#: The options of an overload that is compiled like an `inline` function.
INLINED = {"forceinline": True, **_ONLY_LINKED}

#: Series are padded to a multiple of this, so that vector loops leave no scalar remainder.
LANES = 8


def _name_after_ingredients(function: Callable[..., Any]) -> None:
    """Give each copy of a nested function its own symbol.

    numba tells such copies apart only by a counter, which can coincide between the processes that
    cached them. One law would then run the code of another.
    """
    for value in closed_over(function):
        if isinstance(value, Ingredient):
            function.__qualname__ += f"_{value.name}"


def _jit(function: Callable[..., Any], **options: Any) -> Any:
    note_sources(function)
    return numba.njit(**options)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, release the GIL and cache on disk."""
    _name_after_ingredients(function)
    compiled = _jit(function, **_SERIAL)
    compiled._cache = KernelCache(function)
    return compiled


def helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call, and that allocates nothing.

    It borrows its arrays. Counting references to them would double the time to compile, and cost
    an atomic operation per array and call.
    """
    return _jit(function, **_ONLY_LINKED)


def allocating(function: Callable[..., Any]) -> Any:
    """A function that only kernels call, and that may allocate.

    Unlike a `stage`, it is typed on its own, so a branch on an argument that is None is dropped.
    """
    return _jit(function, **_SERIAL)


def inline(function: Callable[..., Any]) -> Any:
    """A scalar function that is always inlined, so that loops calling it can vectorise."""
    return _jit(function, forceinline=True, **_ONLY_LINKED)


def by_precision(single: Any, double: Any) -> Any:
    """An inlined function of one number, which calls the version for that number's precision."""

    def either(x: Any) -> Any:
        raise NotImplementedError("Only kernels call this.")

    @overload(either, jit_options=INLINED)
    def _choose(x):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        chosen = single if x == numba.float32 else double
        return lambda x: chosen(x)

    return either


def stage(function: Callable[..., Any]) -> Any:
    """One step of a kernel, pasted into it before typing. It may allocate.

    Every level of real calls makes LLVM optimise all the code below it again.
    """
    return _jit(function, inline="always", **_SERIAL)


def ufunc(function: Callable[..., Any], types: str) -> Any:
    """Compile an elementwise function now. Callers delay this until first use."""
    _name_after_ingredients(function)
    compiled = numba.vectorize(**_ARITHMETIC)(function)
    compiled._dispatcher.cache = KernelCache(function, "ufunc")
    compiled.add(types)
    compiled.disable_compile()
    return compiled


def gufunc(function: Callable[..., Any], types: str, layout: str) -> Any:
    """Compile a generalised ufunc now. Callers delay this until first use."""
    _name_after_ingredients(function)
    builder = CachedGufuncBuilder(function, layout, _ARITHMETIC)
    builder.add(types)
    return builder.build_ufunc()
