"""Real processes on loopback, killed and added while they work."""

import contextlib
import os
import platform
import re
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import commands
import dask
import numpy as np
import psutil
import pytest
import xarray as xr
from distributed import Client, LocalCluster, get_worker
from distributed.diagnostics.plugin import SchedulerPlugin
from samples import gumbel_field, tiles_of, write_monthly_store

import dxtreme as dx
from dxtreme.io.store import Store
from dxtreme.parallel.parts import Partitions
from dxtreme.parallel.preflight import check_reachable
from dxtreme.parallel.scheduler import checked_client

pytestmark = pytest.mark.system

N = 12


def analysis(data):
    with tiles_of(2500):
        return dx.bootstrap(dx.fit_maxstable(data, dx.BrownResnick()), N, seed=4)


@pytest.fixture(scope="module")
def expected():
    with dask.config.set(scheduler="synchronous"):
        return dx.bootstrap(dx.fit_maxstable(gumbel_field(), dx.BrownResnick()), N, seed=4)


def assert_same(found, expected):
    xr.testing.assert_allclose(found.fit.params, expected.fit.params, rtol=1e-9)
    xr.testing.assert_allclose(found.replicates, expected.replicates, rtol=1e-9)


class Pool:
    """A scheduler whose workers are bare processes: none is restarted when it dies."""

    def __init__(self, cluster, client):
        self.scheduler, self.client, self.processes = cluster.scheduler, client, {}

    def add(self, **options):
        name = f"w{len(self.processes)}"
        arguments = ["--no-nanny", "--nthreads", "1", "--name", name, "--host", "127.0.0.1"]
        arguments += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        self.processes[name] = subprocess.Popen(
            [
                sys.executable,
                "-m",
                "distributed.cli.dask_worker",
                self.scheduler.address,
                *arguments,
            ],
            stderr=subprocess.DEVNULL,
            **options,
        )

    def on_task(self, prefix, count, action):
        """Call `action(worker name)` as the scheduler hands out the count-th task of a kind."""
        scheduler, fired, seen = self.scheduler, threading.Event(), []

        class Trigger(SchedulerPlugin):
            def transition(self, key, start, finish, *_, **__):
                if finish == "processing" and prefix in str(key) and not fired.is_set():
                    seen.append(key)
                    if len(seen) == count:
                        fired.set()
                        action(scheduler.tasks[key].processing_on.name)

        scheduler.add_plugin(Trigger(), name=f"{prefix}-{count}")
        return fired

    def kill(self, name):
        self.processes[name].kill()


@pytest.fixture
def pool():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=0, **options) as cluster, Client(cluster) as client:
        pool = Pool(cluster, client)
        yield pool
        for process in pool.processes.values():
            process.kill()
            process.wait()


@pytest.mark.parametrize("budget", ["1GiB", "100kB"])
@pytest.mark.parametrize("chunks", [None, {"time": 7, "x": 3}])
def test_a_cluster_gives_the_answer_of_one_thread(scheduler, expected, chunks, budget):
    data = gumbel_field()
    with Client(scheduler), dask.config.set({"dxtreme.worker-budget": budget}):
        assert_same(analysis(data.chunk(chunks) if chunks else data), expected)


def test_margins_windows_and_simulation_on_a_cluster(scheduler):
    def results():
        data = gumbel_field().chunk(x=4)
        margins = dx.bootstrap(dx.fit_gev(data), 3).replicates.compute()
        return margins, dx.fit_local(data, dx.BrownResnick(), radius=3).params

    alone = results()
    with Client(scheduler):
        for found, known in zip(results(), alone, strict=True):
            xr.testing.assert_allclose(found, known, rtol=1e-9)


@pytest.mark.parametrize(("budget", "task"), [("1GiB", "in_turn"), ("100kB", "resample")])
def test_workers_killed_in_the_fit_and_in_the_bootstrap(pool, expected, budget, task):
    for _ in range(3):
        pool.add()
    pool.client.wait_for_workers(3, timeout=120)
    kills = [pool.on_task("tile_sums", 12, pool.kill), pool.on_task(task, 4, pool.kill)]
    with dask.config.set({"dxtreme.worker-budget": budget}):
        found = analysis(gumbel_field().chunk(x=3))
    assert all(kill.is_set() for kill in kills) and len(pool.client.nthreads()) == 1
    assert_same(found, expected)


def test_workers_arrive_late_and_the_only_one_is_replaced(pool, expected):
    arrival = threading.Timer(1, pool.add)
    arrival.start()
    joined = pool.on_task("tile_sums", 3, lambda _: pool.add())
    replaced = pool.on_task("tile_sums", 10, pool.kill)
    assert_same(analysis(gumbel_field()), expected)
    assert joined.is_set() and replaced.is_set() and len(pool.processes) == 2


def test_workers_are_checked_before_heavy_work(pool, tmp_path):
    (tmp_path / "dxtreme.py").write_text("__version__ = '0.0.1'")
    pool.add(env=os.environ | {"PYTHONPATH": str(tmp_path)}, cwd=tmp_path)
    with pytest.raises(ValueError, match=r"worker tcp://127\.0\.0\.1:\d+ has 0\.0\.1"):
        analysis(gumbel_field().chunk(x=3))
    assert pool.scheduler.n_tasks <= 1  # The one that asks for a worker.


def test_a_worker_that_joins_later_is_checked_too(pool, tmp_path):
    pool.add()
    checked_client()
    (tmp_path / "dxtreme.py").write_text("__version__ = '0.0.1'")
    pool.add(env=os.environ | {"PYTHONPATH": str(tmp_path)}, cwd=tmp_path)
    pool.client.submit(abs, 0, workers="w1").result()
    with pytest.raises(ValueError, match=r"worker tcp://127\.0\.0\.1:\d+ has 0\.0\.1"):
        checked_client()
    pool.kill("w1")
    commands.wait_until(lambda: len(pool.client.nthreads()) == 1)
    assert checked_client() is pool.client


def copy_of_package(folder, change):
    """The options of a process whose dxtreme is a copy, with each source put through `change`."""
    root = Path(dx.__file__).parent
    for source in root.rglob("*.py*"):
        if source.suffix != ".pyc":
            copy = folder / "dxtreme" / source.relative_to(root)
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(change(source.name, source.read_bytes()))
    return {"env": os.environ | {"PYTHONPATH": str(folder)}, "cwd": folder}


def test_other_sources_are_refused_and_other_line_endings_are_not(pool, tmp_path):
    pool.add(**copy_of_package(tmp_path / "crlf", lambda _, text: text.replace(b"\n", b"\r\n")))
    assert checked_client() is pool.client

    def edited(name, text):
        return text + b"EDITED = True\n" if name == "ranks.py" else text

    pool.add(**copy_of_package(tmp_path / "edited", edited))
    pool.client.wait_for_workers(2)
    address = pool.client.submit(lambda: get_worker().address, workers="w1").result()
    refusal = re.escape(f"worker {address} has {dx.__version__} (sources")
    with pytest.raises(dx.InputError, match=refusal):
        dx.fit_gev(gumbel_field().chunk(x=3))  # It is lazy, and users may compute it themselves.


def test_a_worker_without_dxtreme_ends_the_wait_for_a_result(pool, tmp_path):
    pool.add()
    checked_client()
    pool.kill("w0")
    commands.wait_until(lambda: not pool.client.nthreads())
    (tmp_path / "dxtreme.py").write_text("raise ImportError('absent')")
    pool.add(env=os.environ | {"PYTHONPATH": str(tmp_path)}, cwd=tmp_path)
    with pytest.raises(dx.InputError, match=r"worker tcp:\S+ has none that it can import"):
        dx.fit_gev(gumbel_field().chunk(x=3)).compute()


def test_a_scheduler_with_other_code_is_refused(tmp_path):
    (tmp_path / "dxtreme.py").write_text("__version__ = '0.1.0'")
    arguments = ["--host", "127.0.0.1", "--port", "0", "--scheduler-file", "address.json"]
    arguments += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    process = subprocess.Popen(
        [sys.executable, "-m", "distributed.cli.dask_scheduler", *arguments],
        stderr=subprocess.DEVNULL,
        cwd=tmp_path,
    )
    try:
        refused = pytest.raises(dx.InputError, match=r"the scheduler tcp:\S+ has 0\.1\.0")
        with Client(scheduler_file=str(tmp_path / "address.json")), refused:
            checked_client()
    finally:
        process.kill()
        process.wait()


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_a_worker_with_a_disk_of_its_own_gives_errors_and_no_gaps(pool, tmp_path, monkeypatch):
    # This path means another folder in each process, as a local path does on each machine.
    place = "/proc/self/cwd"
    values = xr.Dataset({"v": (("time", "x"), np.arange(280.0).reshape(40, 7))})
    (tmp_path / "node").mkdir()
    monkeypatch.chdir(tmp_path)
    values.to_zarr("in.zarr", zarr_format=2)
    (store := Store(f"{place}/out.zarr")).write({"eager": values})
    pool.add(cwd=tmp_path / "node")
    with pytest.raises(dx.StorageError, match="cannot see the store"):
        dx.open_dataset(f"{place}/in.zarr").compute()
    with pytest.raises(dx.StorageError, match="cannot see 'eager/v'"):
        store.read("eager", lazy=True).compute()
    with pytest.raises(dx.StorageError, match="did not arrive"):
        store.write({"lazy": values.chunk(x=3)})


def faults_of_reused_memory():
    import resource

    np.ones(2**21)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        np.ones(2**21)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="tunes glibc")
def test_a_worker_that_others_started_keeps_its_freed_memory(pool):
    # As Dask's nanny sets it.
    pool.add(
        env=os.environ
        | {"MALLOC_TRIM_THRESHOLD_": "65536", "PYTHONPATH": os.pathsep.join(sys.path)}
    )
    before = pool.client.submit(faults_of_reused_memory, pure=False).result()
    checked_client()
    assert pool.client.submit(faults_of_reused_memory, pure=False).result() < before / 5


IN_PROCESS = {"processes": False, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


def test_an_adaptive_cluster_is_asked_for_its_first_worker(expected):
    with LocalCluster(n_workers=0, protocol="tcp", **IN_PROCESS) as cluster, Client(cluster):
        cluster.adapt(minimum=0, maximum=1, interval="100ms")
        assert_same(analysis(gumbel_field()), expected)


@pytest.mark.parametrize("chunks", [None, {"x": 3}])
def test_a_whole_analysis_inside_a_task_of_the_only_thread(expected, chunks):
    def replicates():
        data = gumbel_field().chunk(chunks) if chunks else gumbel_field()
        return dx.bootstrap(dx.fit_maxstable(data, dx.BrownResnick()), N, seed=4).replicates

    options = {"n_workers": 1, "threads_per_worker": 1, "protocol": "tcp", **IN_PROCESS}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        found = client.submit(replicates).result(timeout=200)
    xr.testing.assert_allclose(found, expected.replicates, rtol=1e-9)


def test_a_store_that_workers_cannot_see_is_named(scheduler, tmp_path):
    with Client(scheduler) as client, pytest.raises(ValueError, match=r"cannot reach .*elsewhere"):
        check_reachable(client, str(tmp_path / "elsewhere.zarr"), None)


@pytest.fixture
def job(tmp_path):
    """The arguments of a run, its output, and a check that the output is right."""
    maxima, output = (
        dx.block_maxima(write_monthly_store(tmp_path / "rain.zarr")),
        tmp_path / "out.zarr",
    )

    def check(n):
        known = dx.bootstrap(dx.fit_maxstable(maxima, dx.BrownResnick()), n)
        assert_same(dx.load(output, group="bootstrap"), known)
        assert {path.name for path in tmp_path.iterdir()} == {"rain.zarr", "out.zarr"}
        assert set(xr.open_datatree(output, engine="zarr")) == {
            "maxima",
            "margins",
            "dependence",
            "bootstrap",
            "return_levels",
        }

    return ["fit", tmp_path / "rain.zarr", "--output", output], output, check


def test_the_driver_killed_inside_each_write(job, scheduler, monkeypatch):
    monkeypatch.setenv("DASK_DXTREME__CHECKPOINT_SECONDS", "0")
    arguments, output, check = job
    arguments += ["--scheduler", scheduler, "--bootstrap", 24]
    kept = {}
    for group in ("maxima", "margins", "dependence", "checkpoints/0000009-0000011", "bootstrap"):
        process = commands.start(*arguments)
        commands.wait_until(
            lambda g=group, p=process: any((output / g).glob("*/.zarray")) or p.poll() is not None
        )
        process.kill()
        assert commands.finish(process).returncode == -signal.SIGKILL
        for stage in filter(Store(output).has, ("maxima", "margins", "dependence")):
            kept.setdefault(stage, (output / stage / ".zattrs").stat().st_mtime_ns)
    assert commands.run(*arguments).returncode == 0
    assert len(kept) == 3 and kept == {s: (output / s / ".zattrs").stat().st_mtime_ns for s in kept}
    check(24)


def test_a_replacement_survives_a_crash_at_every_step(tmp_path, monkeypatch, expected):
    """Every deletion and move of the swap is made to fail in turn, without any tidying."""
    path, crashes = tmp_path / "a.zarr", 0
    for allowed in range(100):
        expected.fit.margins.save(path, overwrite=True)
        with monkeypatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
            steps, delete = iter(range(allowed)), Store._delete  # noqa: SLF001

            def fragile(self, target, steps=steps, delete=delete):
                if os.path.exists(target) and next(steps, None) is None:
                    raise KeyboardInterrupt
                delete(self, target)

            patch.setattr(Store, "_delete", fragile)
            expected.fit.save(path, overwrite=True)
            break
        crashes += 1
        assert dx.load(path, group="margins").params.equals(expected.fit.margins.params)
    assert crashes >= 3 and dx.load(path).loglik == expected.fit.loglik


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_run_leaves_no_process_and_excludes_a_second(job, command, stop, monkeypatch):
    monkeypatch.setenv("DASK_DXTREME__CHECKPOINT_SECONDS", "0")
    arguments, output, _ = job
    process = commands.start(*arguments, "--workers", 2, "--bootstrap", 20_000)
    commands.wait_until(lambda: (output / "checkpoints").exists() or process.poll() is not None)
    family = psutil.Process(process.pid).children(recursive=True)
    code, _, errors = command(*arguments, "--overwrite")
    assert code == 2 and "Another run is writing" in errors
    # A terminal sends Ctrl-C to the whole group.
    (os.killpg if stop == signal.SIGINT else os.kill)(process.pid, stop)
    ended = commands.finish(process, timeout=60)
    commands.wait_until(lambda: all(map(commands.is_gone, family)), timeout=30)
    assert len(family) >= 2 and Store(output).has("dependence")
    if stop != signal.SIGKILL:
        assert (ended.returncode, ended.stderr) == (130, "Stopped. The same command resumes.\n")


def test_a_tree_of_sums_has_one_shape_here_and_on_workers(scheduler):
    tasks = [dask.delayed(str)(k) for k in range(70)]

    def join(texts):
        return f"({' '.join(texts)})"

    here = Partitions.build(tasks).reduce(str, join)
    with Client(scheduler):
        assert Partitions.build(tasks).reduce(str, join) == here
    assert here.count("(") == 4 and re.findall(r"\d+", here) == list(map(str, range(70)))


def test_a_study_with_the_ways_of_a_large_one_resumes_and_agrees(
    job, scheduler, command, monkeypatch
):
    monkeypatch.setattr("dxtreme.io.store._LEAN_BYTES", 0)
    monkeypatch.setattr("dxtreme.parallel.plan._MANY_SITES", 10)
    monkeypatch.setattr("dxtreme.empirical.sampling._MANY_SITES", 10)
    arguments, _, check = job
    for n in (0, 6):
        with tiles_of(2500), dask.config.set({"dxtreme.worker-budget": "20kB"}):
            code, text, errors = command(*arguments, "--scheduler", scheduler, "--bootstrap", n)
        assert code == 0 and "100-year level" in text, errors
    check(6)


@pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
def test_a_lazy_result_keeps_the_persisted_values_that_it_rests_on(scheduler):
    fit = dx.fit_maxstable(gumbel_field(), dx.BrownResnick())
    right = fit.storms(50).maxima.compute()
    with Client(scheduler) as client:
        maxima = fit.storms(50).persist().maxima
        client.submit(abs, 0).result()  # The scheduler has by now heard of all that was let go.
        xr.testing.assert_identical(maxima.compute(), right)


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="Only glibc's allocator is tuned.")
@pytest.mark.system
def test_a_worker_near_its_limit_gives_back_the_holes_in_its_heap():
    def make_holes(dask_worker):
        arrays = [np.ones(2**18) for _ in range(400)]
        dask_worker.kept = arrays[19::20]  # They keep the heap from shrinking at its end.
        return psutil.Process().memory_info().rss

    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": "1600MB"}
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        with dask.config.set({"dxtreme.tune-allocator": True}):
            checked_client()
        (full,) = client.run(make_holes).values()
        for _ in range(100):
            time.sleep(0.1)
            (now,) = client.run(lambda: psutil.Process().memory_info().rss).values()
            if now < full - 500e6:
                return
    pytest.fail("The freed memory stayed with the worker.")
