"""Starting, or joining, the cluster that a study asks for."""

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, Security

from dxtreme.data.locations import public
from dxtreme.errors import InputError
from dxtreme.study.settings import Cluster, Slurm, Tls

LOOPBACK = "127.0.0.1"
_DASK_SETTINGS = {
    # The sampling profiler takes the interpreter's lock from tasks a hundred times a second.
    "distributed.worker.profile.enabled": False,
    # Batch systems end jobs, and that is no fault of the task that was running.
    "distributed.scheduler.allowed-failures": 10,
}


def check_cluster(settings: Cluster) -> None:
    """Refuse settings that name more than one cluster."""
    kinds = [key for key in ("scheduler", "workers", "slurm") if getattr(settings, key)]
    if len(kinds) > 1:
        raise InputError(f"{' and '.join(kinds)} each choose a cluster. Give one of them.")


@contextlib.contextmanager
def connect(settings: Cluster) -> Iterator[Client]:
    """A client that is Dask's default for the duration. A cluster started here ends with it."""
    check_cluster(settings)
    security = _security(settings.tls)
    with contextlib.ExitStack() as stack:
        stack.enter_context(dask.config.set(_DASK_SETTINGS))
        if settings.scheduler:
            target = settings.scheduler
        elif settings.slurm:
            target = stack.enter_context(slurm_cluster(settings.slurm, security))
            target.scale(jobs=settings.slurm.jobs)
        else:
            target = stack.enter_context(_local_cluster(settings, security))
        try:
            client = stack.enter_context(Client(target, security=security))
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"Cannot connect to the scheduler at {public(str(target))} ({type(error).__name__}). "
                "Check that it runs, its address, and the TLS settings."
            ) from None
        yield client


def slurm_cluster(settings: Slurm, security: Security | None) -> Any:
    """A scheduler here, with workers in SLURM jobs that are not yet submitted.

    Other nodes must reach it, so it always uses TLS: without given certificates, new ones.
    """
    try:
        from dask_jobqueue import SLURMCluster
    except ImportError:
        raise InputError("[cluster.slurm] needs dask-jobqueue. Install dxtreme[hpc].") from None
    options = settings.model_dump(exclude={"jobs"}, exclude_none=True)
    return SLURMCluster(
        **({"processes": settings.cores} | options),
        security=security or True,
        scheduler_options={"dashboard_address": f"{LOOPBACK}:0"},
        worker_extra_args=["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"],
    )


def _local_cluster(settings: Cluster, security: Security | None) -> LocalCluster:
    return LocalCluster(
        n_workers=settings.workers or max(1, CPU_COUNT // settings.threads),
        threads_per_worker=settings.threads,
        memory_limit=settings.memory,
        host=LOOPBACK,
        dashboard_address=f"{LOOPBACK}:0",
        worker_dashboard_address=f"{LOOPBACK}:0",
        security=security,
        silence_logs=logging.CRITICAL,
    )


def _security(tls: Tls | None) -> Security | None:
    """None leaves it to Dask's own configuration."""
    if tls is None:
        return None
    files = {
        f"tls_{role}_{kind}": getattr(tls, kind)
        for role in ("client", "scheduler", "worker")
        for kind in ("cert", "key")
    }
    return Security(tls_ca_file=tls.ca_file, require_encryption=True, **files)
