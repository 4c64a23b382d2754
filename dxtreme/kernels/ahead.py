"""A second process, which compiles the kernels that this one is about to need."""

import atexit
import contextlib
import multiprocessing
import os
import subprocess
import sys

#: With this variable set to 0, no such process is started.
SWITCH = "DXTREME_COMPILE_AHEAD"

_expected: list[str] = []
_started: list[subprocess.Popen] = []


def expect_margins() -> None:
    """Note that a fit of margins is coming. Nothing happens unless a kernel has to be compiled."""
    _expected[:] = "checks", "hard sites", "levels"


def compile_ahead() -> None:
    """Run the expected jobs of `dxtreme.compiling` beside this process, no longer than it lives.

    Workers do not, since their cluster keeps the cores busy.
    """
    is_wanted = os.environ.get(SWITCH) != "0" and multiprocessing.parent_process() is None
    if not is_wanted or not _expected or _started or (os.cpu_count() or 1) < 2:
        return
    with contextlib.suppress(OSError):
        _started.append(start_compiler(_expected, quiet=True))
        atexit.register(_stop)


def start_compiler(jobs: list[str], quiet: bool = False) -> subprocess.Popen:
    """Start a process that runs these jobs, with the very modules of this one."""
    environment = os.environ | {SWITCH: "0", "PYTHONPATH": os.pathsep.join(sys.path)}
    return subprocess.Popen(
        [sys.executable, "-m", "dxtreme.compiling", *jobs],
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL if quiet else None,
    )


def _stop() -> None:
    for process in _started:
        process.kill()
        process.wait()
