"""Starting or joining the cluster that a study asks for: local, running already, or on SLURM."""

import contextlib
import ctypes
import importlib.util
import logging
import os
import platform
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, Scheduler, Security, SpecCluster

from dxtreme.errors import InputError, warn
from dxtreme.io.paths import absolute, public
from dxtreme.study.head_start import worker_settings
from dxtreme.study.settings import Cluster, Slurm, Tls, check_size

_DASK_SETTINGS = {
    # The sampling profiler takes the interpreter's lock from tasks a hundred times a second.
    "distributed.worker.profile.enabled": False,
    # Batch systems end jobs, and that is no fault of the task that was running.
    "distributed.scheduler.allowed-failures": 10,
}
# A terminal sends Ctrl-C to the workers too. The driver ends them, without their tracebacks.
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"

LOOPBACK = "127.0.0.1"
DASHBOARD = f"{LOOPBACK}:0"

_NEEDS_HPC = "[cluster.slurm] needs the extra 'hpc'. Run: pip install dask-jobqueue cryptography"
# SLURM may accept a job that can never run. The job then waits for one of these reasons.
_HOPELESS = re.compile(
    r"Partition(Time|Node)Limit|PartitionConfig|BadConstraints|NeverSatisfied|Invalid|Max\w+PerJob"
)
# Seconds between looks at the queue. They lengthen, since all users share the controller.
_FIRST_PAUSE = 1.0
_LONGEST_PAUSE = 30.0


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
        stack.enter_context(dask.config.set(_DASK_SETTINGS | worker_settings(), scheduler=before))
        if settings.scheduler:
            yield stack.enter_context(_join(settings.scheduler, security))
        elif settings.slurm:
            yield stack.enter_context(slurm_client(settings.slurm, settings.tls))
        else:
            cluster = stack.enter_context(_local_cluster(settings, security))
            if sys.stderr.isatty() and importlib.util.find_spec("bokeh"):
                print(f"The dashboard is at {cluster.dashboard_link}", file=sys.stderr)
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


def tls_security(tls: Tls) -> Security:
    """Dask's security settings: one certificate for all roles, and no plain connections."""
    files = {
        f"tls_{role}_{kind}": getattr(tls, kind)
        for role in ("client", "scheduler", "worker")
        for kind in ("cert", "key")
    }
    return Security(tls_ca_file=tls.ca_file, require_encryption=True, **files)


def check_tls(tls: Tls) -> None:
    """Refuse files that are missing, or that do not belong together."""
    for key, path in tls.model_dump(exclude_none=True).items():
        if "\n" in path:  # Dask would take it, and it would end up in job scripts and messages.
            raise InputError(f"cluster.tls.{key} must name a file, not hold its content.")
        if not os.path.isfile(path):
            raise InputError(f"cluster.tls.{key}: there is no file {path}.")
    try:
        tls_security(tls).get_connection_args("client")
    except OSError as error:
        raise InputError(
            f"Cannot load the files of [cluster.tls] ({error}). They must be readable PEM files, "
            "and the key must be the certificate's."
        ) from None


def check_slurm(settings: Slurm) -> None:
    """Refuse settings, or a machine, with which no job can be submitted."""
    check_size("cluster.slurm.memory", settings.memory)
    if settings.cores % (settings.processes or 1):
        raise InputError("cluster.slurm.processes must divide cluster.slurm.cores.")
    _job_class()
    for command in ("sbatch", "squeue", "scancel"):
        if not shutil.which(command):
            raise InputError(
                f"[cluster.slurm] needs the command {command}, which is not on the PATH. "
                "Run on a SLURM system, or here with --workers."
            )


@contextlib.contextmanager
def slurm_client(settings: Slurm, tls: Tls | None) -> Iterator[Client]:
    """A scheduler here, with workers in SLURM jobs that end with it. For the main thread only.

    Other nodes must reach it, so it always uses TLS: without given certificates, new ones.
    dask-jobqueue writes the job script. Its SLURMCluster is not used, because it submits in the
    background, where a refusal is only logged and the run waits for ever.
    """
    with contextlib.ExitStack() as stack:
        tls = tls or stack.enter_context(_temporary_tls(settings.key_directory))
        cluster = stack.enter_context(_slurm_scheduler(settings, tls_security(tls)))
        # The client is made before the watch begins, whose signal could leave it half made.
        client = stack.enter_context(Client(cluster))
        jobs = _Jobs(settings)
        script = worker_script(settings, cluster.scheduler_address, tls)
        stack.callback(jobs.cancel)
        jobs.submit(script)
        with _watching(lambda: None if cluster.scheduler.workers else jobs.fault()):
            yield client


def worker_script(settings: Slurm, scheduler: str, tls: Tls) -> str:
    """The script of one worker job. It names the TLS files, and holds no key."""
    job_class = _job_class()
    options = settings.model_dump(exclude={"jobs", "key_directory"}, exclude_none=True)
    # dask-jobqueue would take these in place of the centre's, so both are given. Ours come last
    # and win.
    directives = _of_site("job-extra-directives", "job-extra")
    arguments = _of_site("worker-extra-args", "extra")
    arguments += ["--no-dashboard", "--dashboard-address", DASHBOARD]
    for key, path in tls.model_dump(exclude_none=True).items():
        arguments += [f"--tls-{key.replace('_', '-')}", shlex.quote(absolute(path))]
    if folder := options.pop("log_directory", None):
        # Not left to dask-jobqueue, whose directive breaks at a space in the path.
        _make_folder("log_directory", folder)
        directives.append(f'--output="{absolute(folder)}/worker-%j.out"')
    options["job_extra_directives"] = directives + options["job_extra_directives"]
    prologue = _of_site("job-script-prologue", "env-extra")
    options["job_script_prologue"] = prologue + options["job_script_prologue"]
    options = {"processes": settings.cores} | options
    job = job_class(
        scheduler, name="job-$SLURM_JOB_ID", protocol="tls", worker_extra_args=arguments, **options
    )
    return str(job.job_script())


def _of_site(key: str, former_key: str) -> list[str]:
    """A list from the computing centre's jobqueue.yaml, under its present or its former key."""
    for name in (key, former_key):
        if values := dask.config.get(f"jobqueue.slurm.{name}", None):
            return list(values)
    return []


class _Jobs:
    """The worker jobs of one run.

    They share a name of their own, which also finds a job whose sbatch was interrupted before it
    gave the id.
    """

    def __init__(self, settings: Slurm) -> None:
        self._settings = settings
        self._name = f"dxtreme-{uuid.uuid4().hex[:12]}"

    def submit(self, script: str) -> None:
        for _ in range(self._settings.jobs):
            answer = _slurm("sbatch", f"--job-name={self._name}", script=script)
            if answer.returncode:
                raise InputError(
                    f"SLURM refused a worker job ({_complaint(answer)}). Check [cluster.slurm]."
                )

    def cancel(self) -> None:
        answer = _slurm("scancel", f"--name={self._name}")
        if answer.returncode:
            warn(f"Worker jobs may remain ({_complaint(answer)}). Run scancel --name={self._name}")

    def fault(self) -> str | None:
        """Why no worker will come, if that is certain."""
        answer = _slurm("squeue", "--noheader", "--all", "--format=%r", f"--name={self._name}")
        reasons = answer.stdout.splitlines()
        # A controller that does not answer says nothing about the jobs.
        if answer.returncode or not all(map(_HOPELESS.search, reasons)):
            return None
        if reasons:
            return f"SLURM will never start the worker jobs ({reasons[0]}). Check [cluster.slurm]."
        folder = absolute(self._settings.log_directory or ".")
        return (
            f"Every worker job has ended; their logs are in {folder}. If they ran out of time, "
            "raise cluster.slurm.walltime. The same command resumes the run."
        )


class _Stranded(BaseException):
    """Raised when no worker will ever come.

    It is not an Exception, so that no handler between the wait and `_watching` swallows it.
    """


@contextlib.contextmanager
def _watching(find_fault: Callable[[], str | None]) -> Iterator[None]:
    """Look for a fault in the background, and raise it in the main thread.

    Dask waits for workers without end, so only a signal can interrupt that thread.
    """
    done = threading.Event()
    faults = list[str]()
    main = threading.get_ident()

    def watch() -> None:
        pause = _FIRST_PAUSE
        while not done.wait(pause):
            if fault := find_fault():
                faults.append(fault)
                return signal.pthread_kill(main, signal.SIGUSR2)
            pause = min(1.5 * pause, _LONGEST_PAUSE)

    def interrupt(*_: Any) -> None:
        if faults and not done.is_set():
            raise _Stranded

    previous = signal.signal(signal.SIGUSR2, interrupt)
    watcher = threading.Thread(target=watch, daemon=True)
    try:
        watcher.start()
        yield
    except _Stranded:
        raise InputError(faults[0]) from None
    finally:
        done.set()
        # A watcher stuck in squeue must not delay scancel. It may still signal, so then the
        # handler stays.
        watcher.join(_FIRST_PAUSE)
        if not watcher.is_alive():
            signal.signal(signal.SIGUSR2, previous)


def _slurm(*command: str, script: str = "") -> subprocess.CompletedProcess[str]:
    # A user's SQUEUE_STATES or SCANCEL_PARTITION would hide our jobs.
    env = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
    # In its own session, so that a second Ctrl-C at the terminal does not reach scancel.
    return subprocess.run(
        command, input=script, capture_output=True, text=True, env=env, start_new_session=True
    )


def _complaint(answer: subprocess.CompletedProcess[str]) -> str:
    return "; ".join(answer.stderr.strip().splitlines()) or f"exit code {answer.returncode}"


def _job_class() -> Any:
    # Importing dask-jobqueue makes Ctrl-C exit with code 0, as if the run had succeeded.
    handler = signal.getsignal(signal.SIGINT)
    try:
        from dask_jobqueue.slurm import SLURMJob
    except ImportError:
        raise InputError(_NEEDS_HPC) from None
    finally:
        signal.signal(signal.SIGINT, handler)
    return SLURMJob


def _slurm_scheduler(settings: Slurm, security: Security) -> SpecCluster:
    interface = settings.interface or dask.config.get("jobqueue.slurm.interface", None)
    options = {
        "interface": interface,
        "port": 0,
        "protocol": "tls",
        "security": security,
        "dashboard_address": DASHBOARD,
    }
    try:
        return SpecCluster(
            scheduler={"cls": Scheduler, "options": options},
            security=security,
            silence_logs=logging.CRITICAL,
        )
    except RuntimeError as error:
        raise InputError(f"{error}. Check cluster.slurm.interface.") from None


@contextlib.contextmanager
def _temporary_tls(parent: str) -> Iterator[Tls]:
    """A new certificate, in a folder that only its owner can enter and that goes afterwards."""
    try:
        made = Security.temporary()
    except ImportError:
        raise InputError(_NEEDS_HPC) from None
    _make_folder("key_directory", parent)
    with tempfile.TemporaryDirectory(prefix=".dxtreme-tls-", dir=absolute(parent)) as folder:
        cert = os.path.join(folder, "cert.pem")
        key = os.path.join(folder, "key.pem")
        for path, text in ((cert, made.tls_worker_cert), (key, made.tls_worker_key)):
            with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
                file.write(text)
        yield Tls(ca_file=cert, cert=cert, key=key)


def _make_folder(key: str, path: str) -> None:
    with contextlib.suppress(OSError):
        os.makedirs(absolute(path), exist_ok=True)
    if not (os.path.isdir(absolute(path)) and os.access(absolute(path), os.W_OK)):
        raise InputError(f"Cannot write in {absolute(path)}. Set cluster.slurm.{key}.")
