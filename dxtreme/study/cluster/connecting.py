"""Starting, or joining, the cluster that a study asks for."""

import contextlib
import ctypes
import logging
import platform
from collections.abc import Iterator

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, Security

from dxtreme.errors import InputError
from dxtreme.io.paths import public
from dxtreme.study.cluster.network import DASHBOARD, LOOPBACK, check_tls, tls_security
from dxtreme.study.cluster.slurm import check_slurm, slurm_client
from dxtreme.study.settings import Cluster, check_size

_DASK_SETTINGS = {
    # The sampling profiler takes the interpreter's lock from tasks a hundred times a second.
    "distributed.worker.profile.enabled": False,
    # Batch systems end jobs, and that is no fault of the task that was running.
    "distributed.scheduler.allowed-failures": 10,
}
# A terminal sends Ctrl-C to the workers too. The driver ends them, without their tracebacks.
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"


def check_cluster(settings: Cluster) -> None:
    """Refuse settings that name more than one cluster, or one that cannot start."""
    kinds = [key for key in ("scheduler", "workers", "slurm") if getattr(settings, key)]
    if len(kinds) > 1:
        raise InputError(f"{' and '.join(kinds)} each choose a cluster. Give one of them.")
    if settings.memory != "auto":
        check_size("cluster.memory", settings.memory)
    if settings.tls:
        check_tls(settings.tls)
    if settings.slurm:
        check_slurm(settings.slurm)


@contextlib.contextmanager
def connect(settings: Cluster) -> Iterator[Client]:
    """A client that is Dask's default for the duration. A cluster started here ends with it."""
    check_cluster(settings)
    _return_freed_maps()
    security = tls_security(settings.tls) if settings.tls else None  # None: Dask's configuration.
    with contextlib.ExitStack() as stack:
        # A client that closes while another is alive leaves Dask's scheduler set.
        before = dask.config.get("scheduler", None)
        stack.enter_context(dask.config.set(_DASK_SETTINGS, scheduler=before))
        if settings.scheduler:
            yield stack.enter_context(_join(settings.scheduler, security))
        elif settings.slurm:
            yield stack.enter_context(slurm_client(settings.slurm, settings.tls))
        else:
            cluster = stack.enter_context(_local_cluster(settings, security))
            yield stack.enter_context(Client(cluster))


def _return_freed_maps() -> None:
    """Make glibc give the memory of the client's large arrays back when they are freed."""
    if dask.config.get("dxtreme.tune-allocator", True) and platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(-3, 2**16)  # M_MMAP_THRESHOLD


def _join(address: str, security: Security | None) -> Client:
    # Made in two steps so that a client that fails can be closed here. Left to the garbage
    # collector, it would rewrite Dask's settings at some later time.
    client = Client.__new__(Client)
    try:
        Client.__init__(client, address, security=security)
        return client
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        with contextlib.suppress(Exception):
            client.close(timeout=2)
        raise InputError(
            f"Cannot connect to the scheduler at {public(address)} ({type(error).__name__}). "
            "Check that it runs, its address, and the TLS settings."
        ) from None


def _local_cluster(settings: Cluster, security: Security | None) -> LocalCluster:
    return LocalCluster(
        n_workers=settings.workers or max(1, CPU_COUNT // settings.threads),
        threads_per_worker=settings.threads,
        memory_limit=settings.memory,
        host=LOOPBACK,
        dashboard_address=DASHBOARD,
        worker_dashboard_address=DASHBOARD,
        preload=[_IGNORE_CTRL_C],
        security=security,
        silence_logs=logging.CRITICAL,
    )
