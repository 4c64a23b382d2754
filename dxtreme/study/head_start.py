"""Importing the libraries of local workers while the command is still importing its own.

That takes each process seconds. Here one process does it, and the workers are forked from that.
This module is light, so that the command can use it first.
"""

import multiprocessing.forkserver
import os
import sys

# Dask would set these for each worker, but the libraries read them as they are imported.
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
_AS_IN_DASK = _ONE_THREAD | {"PYTHONHASHSEED": "6640"}
_MODULES = ["dxtreme.study.run", "formulaic", "zarr"]

_settings: dict[str, str] = {}


def prepare_workers() -> None:
    """Start that process, where forking is safe. It ends with this one."""
    if sys.platform != "linux" or _settings:
        return
    before = dict(os.environ)
    # It is to find the very modules of this process, and none in the working directory.
    same_modules = {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONSAFEPATH": "1"}
    os.environ.update(_AS_IN_DASK | before | same_modules)
    try:
        multiprocessing.forkserver.set_forkserver_preload(_MODULES)
        multiprocessing.forkserver.ensure_running()
        _settings["distributed.worker.multiprocessing-method"] = "forkserver"
    except OSError:
        pass  # As when the temporary folder takes no socket. Workers then start as usual.
    finally:
        os.environ.clear()
        os.environ.update(before)


def worker_settings() -> dict[str, str]:
    """The settings of Dask by which local workers come from that process, if it was started."""
    return dict(_settings)
