"""Keeps compiled kernels on disk, under names that follow from everything they were made of.

numba's own cache watches only the file of the cached function, so it misses a changed helper in
another file. It also keeps an index of numbered files, which processes that compile at the same
time can mix up. Here each entry is one file that is written in one step and checked when read.
A failure to read or write costs a compilation and nothing else. While one process compiles an
entry, the others that need it wait, and then read it.
"""

import ast
import contextlib
import functools
import hashlib
import importlib.util
import multiprocessing
import os
import pickle
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock
import llvmlite
import numba
import numpy as np
from numba.core import config, serialize, sigutils
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.misc.appdirs import AppDirs
from numba.np.numpy_support import as_dtype
from numba.np.ufunc.ufuncbuilder import GUFuncBuilder
from numba.np.ufunc.wrappers import _GufuncWrapper

from dxtreme.kernels.ahead import compile_ahead

_PACKAGE = __name__.rpartition(".")[0] + "."
_SUFFIX = ".kernel"
_CHECKSUM_BYTES = 32
_KEPT_UNUSED_SECONDS = 30 * 86_400
# A process that has waited so long for another's compilation makes its own.
_PATIENCE_SECONDS = 90

# The locks of the entries that this process is compiling.
_locks: dict[str, filelock.BaseFileLock] = {}

# For each module: its import, and its text at that time (None if it has no source file).
_sources: dict[str, tuple[Any, str | None]] = {}


class Ingredient:
    """A value for which kernels are compiled specially, such as a distribution's helpers.

    A kernel may close over one, or take one as an argument whose numba type has it as the
    attribute `ingredient`. The name of the kernel's entry then follows from its parts too.
    """

    name: str

    def parts(self) -> list[Any]:
        """The jitted functions and the constants that it consists of."""
        raise NotImplementedError


def closed_over(function: Callable[..., Any]) -> list[Any]:
    """The values that a nested function takes from the function around it."""
    return [cell.cell_contents for cell in function.__closure__ or ()]


def note_sources(function: Callable[..., Any]) -> None:
    """Remember the text of the function's module and of the kernel modules imported so far.

    This must happen on import. If the files were read when a kernel is first used, an upgrade in
    between would file the old code under the name of the new.
    """
    if _is_noted(function.__module__):
        return
    for name in [function.__module__, *(n for n in list(sys.modules) if n.startswith(_PACKAGE))]:
        if not _is_noted(name):
            spec, text = getattr(sys.modules.get(name), "__spec__", None), None
            with contextlib.suppress(AttributeError, ImportError, OSError):
                text = spec.loader.get_source(name)  # type: ignore[union-attr]
            _sources[name] = spec, text


def _is_noted(name: str) -> bool:
    spec = getattr(sys.modules.get(name), "__spec__", None)  # A reload makes a new one.
    return name in _sources and _sources[name][0] is spec


@functools.cache
def _imported_names(module: str, text: str) -> frozenset[str]:
    """Every dotted name that the module imports. Some are modules and some their members."""
    return frozenset(_imports(module, text))


def _imports(module: str, text: str) -> Iterator[str]:
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            written = "." * node.level + (node.module or "")
            parent = importlib.util.resolve_name(written, module.rpartition(".")[0])
            yield parent
            yield from (f"{parent}.{alias.name}" for alias in node.names)


def _texts_behind(module: str) -> list[tuple[str, str]] | None:
    """The module and the kernel modules that it imports at any depth, each with its text."""
    texts, waiting = {}, {module}
    while waiting:
        name = waiting.pop()
        if (text := _sources[name][1]) is None:
            return None
        texts[name] = text
        waiting |= (_imported_names(name, text) & _sources.keys()) - texts.keys()
    return sorted(texts.items())


def _origin(value: Any) -> Any:
    """All that determines a function or an ingredient, or None if source text does not."""
    if isinstance(value, Ingredient):
        parts = [_origin(part) for part in value.parts()]
        return None if None in parts else parts
    function = getattr(value, "py_func", value)
    if not callable(function):
        return repr(value)
    enclosed = closed_over(function)
    if not all(isinstance(each, Ingredient) for each in enclosed):
        return None
    origins = [_texts_behind(function.__module__), *map(_origin, enclosed)]
    if None in origins:
        return None
    return function.__qualname__, function.__code__.co_firstlineno, origins


def _ingredients_in(kinds: Any) -> Iterator[Ingredient]:
    """The ingredients behind some numba types, also inside tuples."""
    for kind in kinds:
        if hasattr(kind, "ingredient"):
            yield kind.ingredient
        elif isinstance(kind, numba.types.BaseTuple):
            yield from _ingredients_in(kind)


def _folders() -> list[Path]:
    """Where entries are looked for. New ones go to the first folder that takes them."""
    if config.CACHE_DIR:
        return [Path(config.CACHE_DIR, "dxtreme")]
    of_user = AppDirs(appname="numba", appauthor=False).user_cache_dir
    return [Path(__file__).parent / "__pycache__", Path(of_user, "dxtreme")]


def _read(name: str) -> bytes | None:
    """The content of an entry, or None if no folder has an intact one."""
    for folder in _folders():
        try:
            stored = (folder / name).read_bytes()
        except OSError:
            continue
        checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if checksum == hashlib.sha256(name.encode() + content).digest():
            with contextlib.suppress(OSError):
                os.utime(folder / name)  # The time of last use, which protects it from removal.
            return content
    return None


def _write(name: str, content: bytes) -> None:
    """Store an entry if a folder takes it. Readers see all of it or nothing."""
    for folder in _folders():
        draft = folder / f"{uuid.uuid4().hex}.draft{_SUFFIX}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            _remove_unused(folder)
            draft.write_bytes(hashlib.sha256(name.encode() + content).digest() + content)
            draft.replace(folder / name)
            return
        except OSError:
            with contextlib.suppress(OSError):
                draft.unlink()


def writable_folder() -> Path | None:
    """The folder that takes new entries, if any does."""
    for folder in _folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None


def _wait_or_claim(name: str) -> bytes | None:
    """The content of an entry that another process was compiling. None leaves that to this one."""
    _say_once()
    folder = writable_folder()
    if folder is not None and name not in _locks:  # It is there after an interrupted compilation.
        compile_ahead()
        lock = filelock.FileLock(folder / f"{name}.lock", _PATIENCE_SECONDS, thread_local=False)
        with contextlib.suppress(OSError, NotImplementedError):
            lock.acquire()
            _locks[name] = lock
    if (content := _read(name)) is not None:
        _release(name)
    return content


def _release(name: str) -> None:
    if (lock := _locks.pop(name, None)) is not None:
        with contextlib.suppress(OSError):
            lock.release()
            os.unlink(lock.lock_file)


@functools.cache
def _say_once() -> None:
    """Tell a person why nothing seems to happen."""
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if is_watched and multiprocessing.parent_process() is None:
        print("dxtreme is compiling kernels for this machine. They are kept.", file=sys.stderr)


def _remove_unused(folder: Path) -> None:
    for entry in folder.glob(f"*{_SUFFIX}"):
        with contextlib.suppress(OSError):
            if time.time() - entry.stat().st_mtime > _KEPT_UNUSED_SECONDS:
                entry.unlink()


class KernelCache(NullCache):
    """The compilations of one function, behind the interface of numba's caches."""

    def __init__(self, function: Callable[..., Any], variant: str = "") -> None:
        note_sources(function)
        self._function, self._variant = function, variant

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The stored compilation for these argument types, or None."""
        context.refresh()
        name = self._entry_name(signature, context.codegen())
        if name is None:
            return None
        content = _read(name) or _wait_or_claim(name)
        if content is None:
            return None
        return self._rebuild(context, pickle.loads(content))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Store a compilation, unless it holds addresses that are valid in this process only."""
        name = self._entry_name(signature, compiled.codegen)
        if name is None:
            return
        if not getattr(compiled, "library", compiled).has_dynamic_globals:
            _write(name, serialize.dumps(self._reduce(compiled)))
        _release(name)

    def _reduce(self, compiled: Any) -> Any:
        return compiled._reduce()

    def _rebuild(self, context: Any, reduced: Any) -> Any:
        return CompileResult._rebuild(context, *reduced)

    def _entry_name(self, signature: Any, codegen: Any) -> str | None:
        """The file's name, or None where source text alone does not determine the code."""
        function = self._function
        arguments, returned = sigutils.normalize_signature(signature)
        origins = [_origin(value) for value in (function, *_ingredients_in(arguments))]
        if None in origins:
            return None
        causes = (
            origins,
            self._variant,
            [(str(kind), getattr(kind, "fields", None)) for kind in (*arguments, returned)],
            (sys.implementation.cache_tag, sys.version_info[:3], getattr(sys, "abiflags", "")),
            (numba.__version__, llvmlite.__version__, np.__version__),
            (codegen.magic_tuple(), int(config.OPT), config.BOUNDSCHECK, config.DEBUGINFO_DEFAULT),
        )
        digest = hashlib.sha256(repr(causes).encode()).hexdigest()[:32]
        return f"{function.__module__.rpartition('.')[2]}.{function.__name__}-{digest}{_SUFFIX}"


class _LoopCache(KernelCache):
    """The loop that NumPy calls around the core of a generalised ufunc."""

    def _reduce(self, compiled: Any) -> Any:
        return compiled.serialize_using_object_code()

    def _rebuild(self, context: Any, reduced: Any) -> Any:
        return context.codegen().unserialize_library(reduced)


class CachedGufuncBuilder(GUFuncBuilder):
    """numba's builder of generalised ufuncs, with both the core and its loop cached here."""

    def __init__(self, function: Callable[..., Any], layout: str, options: dict[str, Any]) -> None:
        super().__init__(function, layout, targetoptions=dict(options))
        self.nb_func.cache = KernelCache(function, "gufunc")

    def build(self, core: Any) -> tuple[list[int], int, Any]:
        """The type numbers of the arguments, the address of the loop and its environment."""
        wrapper = _GufuncWrapper(self.py_func, core, self.sin, self.sout, False, False)
        # The core's symbol holds a counter that differs between processes, and the loop is named
        # after it. A loop stored for another compilation of the core would be a null pointer.
        wrapper.cache = _LoopCache(self.py_func, f"{self.signature} {core.fndesc.mangled_name}")
        loop = wrapper.build()
        numbers = [int(as_dtype(getattr(kind, "dtype", kind)).num) for kind in core.signature.args]
        return numbers, loop.library.get_pointer_to_function(loop.name), loop.env
