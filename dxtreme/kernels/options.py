"""The numba options that every kernel shares."""

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

Array = np.ndarray

# The other fast-math flags let LLVM assume that NaN, our missing value, never occurs.
# The NumPy error model removes the zero check before each division, which blocks vectorising.
_ARITHMETIC = {"fastmath": {"contract", "reassoc"}}
_SERIAL = {**_ARITHMETIC, "nogil": True, "error_model": "numpy"}
_BORROWING = {**_SERIAL, "_nrt": False, "no_cfunc_wrapper": True}

#: Series are padded to a multiple of this, so that vector loops leave no scalar remainder.
LANES = 8


def _cached(decorator: Callable[..., Any], function: Callable[..., Any]) -> Any:
    try:
        return decorator(cache=True)(function)
    except RuntimeError:  # Neither the installation nor the user's cache folder is writable.
        return decorator(cache=False)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, release the GIL and cache on disk."""
    return _cached(functools.partial(numba.njit, **_SERIAL), function)


def helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call, and that allocates nothing.

    It borrows its arrays. Counting references to them would double the time to compile, and cost
    an atomic operation per array and call.
    """
    return numba.njit(no_cpython_wrapper=True, **_BORROWING)(function)


def inline(function: Callable[..., Any]) -> Any:
    """A scalar function that is always inlined, so that loops calling it can vectorise."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_BORROWING)(function)


def stage(function: Callable[..., Any]) -> Any:
    """One step of a kernel, pasted into it before typing. It may allocate.

    Every level of real calls makes LLVM optimise all the code below it again.
    """
    return numba.njit(inline="always", **_SERIAL)(function)


def ufunc(function: Callable[..., Any], types: str) -> Any:
    """Compile an elementwise function now. Callers delay this until first use."""
    return _cached(functools.partial(numba.vectorize, [types], **_ARITHMETIC), function)


def gufunc(function: Callable[..., Any], types: str, layout: str) -> Any:
    """Compile a generalised ufunc now. Callers delay this until first use."""
    return _cached(functools.partial(numba.guvectorize, [types], layout, **_ARITHMETIC), function)
