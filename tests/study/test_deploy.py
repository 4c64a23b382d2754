"""The files of deploy/, and the clusters that a study starts. All data here is simulated."""

import contextlib
import importlib.util
import ipaddress
import os
import shlex
import signal
import subprocess
import sys
import time
import tomllib
import types
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
import yaml
import zarr
from distributed import Security

import dxtreme as dx
from dxtreme.study import cluster as clusters
from dxtreme.study.cluster import _Jobs, worker_script
from dxtreme.study.inputs import analysed_series
from dxtreme.study.run import run_study
from dxtreme.study.settings import Cluster, Slurm, Tls
from dxtreme.study.study_files import make_study, read_study

pytestmark = pytest.mark.system

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
ONE_JOB = {"jobs": 1, "cores": 1, "memory": "2GiB", "interface": "lo"}

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs a shell and the interface 'lo'")


def listening():
    """The addresses that this process and its descendants listen on."""
    found = set()
    for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
        with contextlib.suppress(psutil.NoSuchProcess):
            found |= {c.laddr for c in process.net_connections() if c.status == "LISTEN"}
    return found


def all_loopback(addresses):
    return all(ipaddress.ip_address(address.ip).is_loopback for address in addresses)


def make_tls(folder):
    folder.mkdir()
    made = Security.temporary()
    cert, key = folder / "cert.pem", folder / "key.pem"
    cert.write_text(made.tls_worker_cert)
    key.write_text(made.tls_worker_key)
    return Tls(ca_file=str(cert), cert=str(cert), key=str(key))


@pytest.fixture
def tls(tmp_path):
    return make_tls(tmp_path / "my keys")


@pytest.fixture
def maxima_store(tmp_path):
    grid = xr.Dataset(coords={"y": range(4), "x": range(4)})
    frechet = dx.simulate(dx.BrownResnick(range=2, smooth=1), grid, 50, seed=0)
    maxima = np.log(frechet).assign_coords(time=range(1971, 2021)).rename("tas")
    maxima.to_zarr(tmp_path / "simulated.zarr", zarr_format=2)
    return tmp_path / "simulated.zarr"


# Local clusters and TLS


def test_default_cluster_listens_on_loopback_only():
    before = listening()
    with clusters.connect(Cluster()) as client:
        opened, workers = listening() - before, len(client.nthreads())
    # A port and an HTTP server for the scheduler, and those and a nanny for each worker.
    assert len(opened) >= 2 + 3 * workers
    assert all_loopback(opened)


def test_tls_cluster_admits_only_its_own_certificate(tls, tmp_path):
    before = listening()
    with clusters.connect(Cluster(workers=1, tls=tls)) as owner:
        address = owner.scheduler.address
        assert all(a.startswith("tls://127.0.0.1:") for a in (address, *owner.nthreads()))
        assert all_loopback(listening() - before)
        with clusters.connect(Cluster(scheduler=address, tls=tls)) as guest:
            assert guest.submit(abs, -3).result() == 3
        for refused in (
            Cluster(scheduler=address),
            Cluster(scheduler=address, tls=make_tls(tmp_path / "other")),
            Cluster(scheduler=address.replace("tls:", "tcp:"), tls=tls),
        ):
            with (
                dask.config.set({"distributed.comm.timeouts.connect": "1s"}),
                pytest.raises(dx.InputError, match="Cannot connect"),
                clusters.connect(refused),
            ):
                pass


def test_a_refused_connection_leaves_dask_usable(tls):
    with clusters.connect(Cluster(workers=1, tls=tls)) as owner:
        address = owner.scheduler.address
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "1s"}),
        pytest.raises(dx.InputError, match="Cannot connect"),
        clusters.connect(Cluster(scheduler=address, tls=tls)),
    ):
        pass
    assert dask.delayed(abs)(-3).compute() == 3


def test_unusable_tls_files_are_refused(tls, tmp_path):
    for key, message in (
        (str(tmp_path / "absent.pem"), "there is no file"),
        (make_tls(tmp_path / "other").key, "the key must be the certificate's"),
        (Path(tls.key).read_text(), "must name a file"),
    ):
        with pytest.raises(dx.InputError, match=message) as caught:
            clusters.check_cluster(Cluster(tls=tls.model_copy(update={"key": key})))
        assert "PRIVATE KEY" not in str(caught.value)


# SLURM


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    """Stand-ins for SLURM's commands, which record their calls. `define` changes one."""
    folder = tmp_path / "bin"
    folder.mkdir()

    def define(name, body):
        (folder / name).write_text(f'#!/bin/bash\ncd "{folder}"\necho "$@" >>{name}.log\n{body}\n')
        (folder / name).chmod(0o700)

    def calls(name):
        log = folder / f"{name}.log"
        return log.read_text().splitlines() if log.exists() else []

    define("sbatch", "cat >job.sh")
    define("squeue", "echo Priority")
    define("scancel", "")
    monkeypatch.setenv("PATH", os.pathsep.join([str(folder), *os.get_exec_path()]))
    monkeypatch.setenv("DASK_CONFIG", str(tmp_path / "dask"))
    monkeypatch.chdir(tmp_path)
    return types.SimpleNamespace(define=define, calls=calls, folder=folder)


def assert_tidy(slurm):
    (name,) = {call.removeprefix("--job-name=") for call in slurm.calls("sbatch")}
    assert slurm.calls("scancel") == [f"--name={name}"]
    assert not list(slurm.folder.parent.glob(".dxtreme-tls-*"))


def test_worker_script_of_the_example_study(tls, tmp_path):
    (tmp_path / "study.toml").write_text((DEPLOY / "slurm/study.toml").read_text())
    settings = read_study(tmp_path / "study.toml").cluster.slurm
    assert Path(settings.key_directory) == tmp_path
    handler = signal.getsignal(signal.SIGINT)
    lines = worker_script(settings, "tls://127.0.0.1:8786", tls).strip().splitlines()
    assert signal.getsignal(signal.SIGINT) is handler
    directives = {line.removeprefix("#SBATCH ") for line in lines}
    assert {"--cpus-per-task=16", "--mem=64G", "-t 04:00:00"} <= directives
    assert f'--output="{tmp_path}/logs/worker-%j.out"' in directives
    words = shlex.split(lines[-1])
    expected = {
        "--nworkers": "16",
        "--nthreads": "1",
        "--protocol": "tls",
        "--tls-ca-file": tls.ca_file,
        "--tls-cert": tls.cert,
        "--tls-key": tls.key,
        "--dashboard-address": "127.0.0.1:0",
    }
    assert {flag: words[words.index(flag) + 1] for flag in expected} == expected


def test_worker_script_adds_to_the_settings_of_the_site(tls, tmp_path):
    site = {
        "jobqueue.slurm.job-extra-directives": ["--qos=site"],
        "jobqueue.slurm.worker-extra-args": ["--lifetime", "55m"],
        "jobqueue.slurm.job-script-prologue": ["module load site"],
    }
    own = {"job_extra_directives": ["--qos=own"], "job_script_prologue": ["module load own"]}
    settings = Slurm(**ONE_JOB, **own, log_directory=str(tmp_path))
    with dask.config.set(site):
        script = worker_script(settings, "tls://127.0.0.1:8786", tls)
        assert worker_script(settings, "tls://127.0.0.1:8786", tls) == script
    order = ["--qos=site", "--qos=own", "load site", "load own", "--lifetime 55m", "--tls-cert"]
    assert sorted(order, key=script.index) == order


def test_worker_script_for_a_certificate_that_holds_its_key(tls):
    both = tls.model_copy(update={"key": None})
    script = worker_script(Slurm(**ONE_JOB), "tls://127.0.0.1:8786", both)
    assert "--tls-cert" in script
    assert "--tls-key" not in script


@linux
def test_worker_script_joins_over_temporary_tls(slurm, tmp_path):
    before = listening()
    with clusters.connect(Cluster(slurm=Slurm(**ONE_JOB))) as client:
        (keys,) = tmp_path.glob(".dxtreme-tls-*")
        assert [path.stat().st_mode & 0o077 for path in (keys, *keys.iterdir())] == [0, 0, 0]
        script = slurm.folder / "job.sh"
        assert "PRIVATE KEY" not in script.read_text()
        job = subprocess.Popen(
            ["bash", script], env=os.environ | {"SLURM_JOB_ID": "7"}, start_new_session=True
        )
        try:
            client.wait_for_workers(1, timeout=60)
            assert client.submit(abs, -3).result() == 3
            assert [address[:6] for address in client.nthreads()] == ["tls://"]
            assert all_loopback(listening() - before)
        finally:
            os.killpg(job.pid, signal.SIGTERM)
            job.wait()
    assert_tidy(slurm)


@linux
@pytest.mark.parametrize(
    ("command", "body", "message"),
    [
        ("sbatch", "echo invalid partition >&2; exit 1", "refused.*invalid partition"),
        ("sbatch", "[ $(wc -l <sbatch.log) = 1 ]", "refused.*exit code 1"),
        ("squeue", "", "Every worker job has ended"),
        ("squeue", "echo PartitionTimeLimit", "never start.*PartitionTimeLimit"),
    ],
    ids=["refused", "second refused", "ended", "hopeless"],
)
def test_jobs_that_bring_no_worker_end_the_wait(slurm, command, body, message):
    slurm.define(command, body)
    settings = Cluster(slurm=Slurm(**ONE_JOB | {"jobs": 2}))
    with pytest.raises(dx.InputError, match=message), clusters.connect(settings) as client:
        client.submit(abs, -3).result(timeout=30)
    assert_tidy(slurm)


@linux
@pytest.mark.parametrize("body", ["exit 1", "echo PartitionTimeLimit; echo Resources"])
def test_a_silent_controller_or_a_queued_job_is_no_fault(slurm, body):
    slurm.define("squeue", body)
    assert _Jobs(Slurm(**ONE_JOB)).fault() is None


@linux
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"memory": "plenty"}, "must be a size"),
        ({"processes": 2}, "must divide"),
        ({"interface": "absent0"}, "cluster.slurm.interface"),
        ({"key_directory": "bin/sbatch"}, "cluster.slurm.key_directory"),
        ({"log_directory": "bin/sbatch"}, "cluster.slurm.log_directory"),
    ],
)
def test_bad_slurm_settings_submit_nothing(slurm, tmp_path, change, message):
    settings = Cluster(slurm=Slurm(**ONE_JOB | change))
    with pytest.raises(dx.InputError, match=message), clusters.connect(settings):
        pass
    assert not slurm.calls("sbatch")
    assert not list(tmp_path.glob(".dxtreme-tls-*"))


def test_missing_sbatch_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(dx.InputError, match="needs the command sbatch"):
        clusters.check_cluster(Cluster(slurm=Slurm(**ONE_JOB)))


@linux
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM], ids=["SIGINT", "SIGTERM"])
def test_stopping_the_driver_cancels_its_jobs(slurm, maxima_store, tmp_path, stop):
    keys = "\n".join(f"{key} = {value!r}" for key, value in ONE_JOB.items())
    (tmp_path / "study.toml").write_text(
        f"data.path = '{maxima_store}'\noutput.path = 'out.zarr'\n[cluster.slurm]\n{keys}"
    )
    path = os.pathsep.join([*os.get_exec_path()[:1], os.path.dirname(sys.executable), os.defpath])
    # Tests that run in the background ignore SIGINT, and the driver would inherit that.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    driver = subprocess.Popen(
        ["bash", DEPLOY / "slurm/driver.sbatch", "study.toml"], env=os.environ | {"PATH": path}
    )
    signal.signal(signal.SIGINT, previous)
    try:
        deadline = time.monotonic() + 120
        while not slurm.calls("squeue") and driver.poll() is None and time.monotonic() < deadline:
            time.sleep(0.1)
        driver.send_signal(stop)
        assert driver.wait(60) == 130
    finally:
        driver.kill()
    assert_tidy(slurm)


# Kubernetes, the image and Dask Gateway


@pytest.fixture(scope="module")
def manifests():
    text = (DEPLOY / "kubernetes/daskjob.yaml").read_text()
    return {manifest["kind"]: manifest for manifest in yaml.safe_load_all(text)}


@pytest.fixture(scope="module")
def containers(manifests):
    spec = manifests["DaskJob"]["spec"]
    pods = spec["job"], *(spec["cluster"]["spec"][role] for role in ("scheduler", "worker"))
    return {c["name"]: c for pod in pods for c in pod["spec"]["containers"]}


def test_kubernetes_cluster_is_private(manifests, containers):
    job, policy = manifests["DaskJob"], manifests["NetworkPolicy"]["spec"]
    own = {"dask.org/cluster-name": job["metadata"]["name"]}
    service = job["spec"]["cluster"]["spec"]["scheduler"]["service"]
    assert service["type"] == "ClusterIP"
    assert service["selector"] == own | {"dask.org/component": "scheduler"}
    assert [port["port"] for port in service["ports"]] == [8786]
    assert policy["podSelector"] == {"matchLabels": own}
    assert policy["ingress"] == [{"from": [{"podSelector": {"matchLabels": own}}]}]
    for role in ("scheduler", "worker"):
        assert any(a.startswith("--dashboard-address=127.0.0.1:") for a in containers[role]["args"])
    assert all(c["securityContext"]["runAsNonRoot"] for c in containers.values())
    assert len({c["image"] for c in containers.values()}) == 1


def test_kubernetes_commands_parse(containers):
    import typer
    from distributed.cli import dask_scheduler, dask_worker

    from dxtreme.cli import app

    commands = {
        "dxtreme run": typer.main.get_command(app).commands["run"],
        "dask scheduler": dask_scheduler.main,
        "dask worker": dask_worker.main,
    }
    parsed = {
        role: commands[" ".join(c["args"][:2])].make_context(role, c["args"][2:]).params
        for role, c in containers.items()
    }
    for role in ("driver", "worker"):
        assert parsed[role]["scheduler"] == "$(DASK_SCHEDULER_ADDRESS)"
    (mount,) = containers["driver"]["volumeMounts"]
    assert os.path.dirname(parsed["driver"]["study"]) == mount["mountPath"]


def test_image_is_unprivileged_and_gets_its_sources():
    lines = [line.split() for line in (DEPLOY / "Dockerfile").read_text().splitlines() if line]
    copied = {p for w in lines if w[0] == "COPY" and w[1][:2] != "--" for p in w[1:-1]}
    ignored = (ROOT / ".dockerignore").read_text().splitlines()
    assert "*" in ignored
    assert copied == {line[1:] for line in ignored if line.startswith("!")}
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    commands = {f"deploy/gateway/dask-{role}" for role in ("scheduler", "worker")}
    sources = {"pyproject.toml", "dxtreme", project["readme"], *project["license-files"]}
    assert sources | commands == copied and all(os.access(ROOT / c, os.X_OK) for c in commands)
    (extras,) = [w[1].removeprefix("EXTRAS=") for w in lines if w[0] == "ARG"]
    assert set(extras.split(",")) <= set(project["optional-dependencies"])
    assert int([w[1] for w in lines if w[0] == "USER"][-1]) > 0


def test_gateway_analysis_runs_on_the_active_client(maxima_store, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "dask_gateway", types.SimpleNamespace(Gateway=None))
    spec = importlib.util.spec_from_file_location("fit", DEPLOY / "gateway/fit.py")
    script = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(script)
    with clusters.connect(Cluster(workers=1)) as client:
        boot = script.analyse(str(maxima_store), "tas", str(tmp_path / "boot.zarr"), 4)
        assert client.cluster.scheduler.n_tasks > 0
    assert boot.replicates.sizes["replicate"] == 4
    xr.testing.assert_equal(dx.load(tmp_path / "boot.zarr").replicates, boot.replicates)


# ARCO-ERA5

# Cells of the real grid: the poles, the seam, and those on either side of each edge of the box.
LATITUDES = [90, 50.25, 50, 49.75, 24.25, 24, 23.75, -90]
LONGITUDES = [0, 100, 234.75, 235, 235.25, 293.75, 294, 294.25, 359.75]


def simulated_arco(path, times, record):
    """Write a store laid out like ARCO-ERA5, with values only within `record`. Return them."""
    coords = {"latitude": np.float32(LATITUDES), "longitude": np.float32(LONGITUDES)}
    valid = np.flatnonzero((times >= record[0]) & (times <= record[1]))
    frechet = dx.simulate(
        dx.BrownResnick(range=60, smooth=1), xr.Dataset(coords=coords), len(valid), seed=0
    )
    values = (285 + 2 * np.log(frechet)).astype("<f4").assign_coords(time=times[valid])
    axes = xr.Dataset(coords=coords | {"time": times, "level": [500, 850]})
    hours = {"time": {"units": "hours since 1900-01-01"}}
    axes.to_zarr(path, zarr_format=2, consolidated=False, encoding=hours)
    for name, dims in (
        ("2m_temperature", ("time", "latitude", "longitude")),
        ("temperature", ("time", "level", "latitude", "longitude")),
    ):
        shape = tuple(axes.sizes[dim] for dim in dims)
        zarr.open_group(path).create_array(
            name,
            shape=shape,
            chunks=(1, *shape[1:]),
            dtype="<f4",
            fill_value=np.nan,
            compressors=None,
            attributes={"_ARRAY_DIMENSIONS": dims, "units": "K"},
        )
    for index, field in zip(valid, values.values, strict=True):  # Far quicker than through zarr.
        (path / "2m_temperature" / f"{index}.0.0").write_bytes(field.tobytes())
    zarr.consolidate_metadata(path)
    return values


def era5_study(folder):
    tables = tomllib.loads((DEPLOY / "era5_conus.toml").read_text())
    tables["data"] |= {"path": str(folder / "arco.zarr"), "storage_options": {}}
    tables["output"]["path"] = str(folder / "out.zarr")
    tables["cluster"] |= {"workers": 1, "threads": 1}
    return make_study(tables, "era5_conus.toml")


def assert_conus_maxima(found, values, years):
    box = values.sel(latitude=slice(50, 24), longitude=slice(235, 294), time=slice("1979", "2024"))
    assert found.time.dt.year.values.tolist() == list(years)
    assert found.latitude.values.tolist() == [50, 49.75, 24.25, 24]
    assert found.longitude.values.tolist() == [235, 235.25, 293.75, 294]
    np.testing.assert_array_equal(found.transpose(*box.dims), box.resample(time="YS").max())


def test_era5_study_reads_anonymously_and_keeps_its_options_to_itself():
    study = read_study(DEPLOY / "era5_conus.toml")
    assert study.data.path == "gs://gcp-public-data-arco-era5/ar/full_37-1h-0p25deg-chunk-1.zarr-v3"
    assert study.data.storage_options == {"token": "anon"}
    assert "anon" not in repr(study) + repr(study.model_dump())


# The model is true, but in these 46 simulated years the empirical dependence strays from it.
@pytest.mark.filterwarnings("ignore:The fitted dependence departs:dxtreme.DxtremeWarning")
def test_era5_study_runs_over_its_whole_period(tmp_path):
    """With a step of ten days, since 46 years of hours would be 400,000 files."""
    times = pd.date_range("1900", "2050-12-31", freq="10D")
    values = simulated_arco(tmp_path / "arco.zarr", times, ("1940", "2026-06-30"))
    (outcome,) = run_study(era5_study(tmp_path))
    stored = xr.open_datatree(tmp_path / "out.zarr", engine="zarr")["maxima"]["2m_temperature"]
    assert_conus_maxima(stored, values, range(1979, 2025))
    assert outcome.fit.converged
    assert outcome.bootstrap.replicates.sizes["replicate"] == 200


def test_era5_study_takes_every_hour_of_a_year(tmp_path):
    times = pd.date_range("1900", "2050-12-31 23:00", freq="h")
    values = simulated_arco(tmp_path / "arco.zarr", times, ("2023-12-25", "2025-01-05"))
    study = era5_study(tmp_path)
    series = analysed_series(study.data, sample=True)
    hours = pd.date_range("2023-12-25", "2024-12-31 23:00", freq="h")
    assert series.get_index("time").equals(hours)
    last = dx.block_maxima(series.sel(time="2024"), **dict(study.maxima))
    assert_conus_maxima(last, values.sel(time=slice("2024", None)), [2024])
