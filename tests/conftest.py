import json
import multiprocessing
import os
import signal
import sys
import warnings
from pathlib import Path

import dask
import hypothesis
import pandas as pd
import pytest
import xarray as xr

import dxtreme as dx
from dxtreme.cli import main

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[hypothesis.HealthCheck.too_slow],
)
hypothesis.settings.load_profile("seeded")

DATA = Path(os.environ.get("DXTREME_DATA", Path(__file__).parents[2] / "shared" / "data"))


_WORKER_IMPORTS = ["distributed", "dask.array", "scipy.stats", "dxtreme.study.run"]


def _required(folder):
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("DXTREME_REQUIRE_DATA") else pytest.skip
        stop(f"{folder} is absent; set DXTREME_DATA to the folder of real data")
    return folder


@pytest.fixture(scope="session")
def data_dir():
    return _required(DATA)


@pytest.fixture(scope="session")
def reference_dir():
    return _required(DATA.parent / "reference")


@pytest.fixture(scope="session")
def reference(reference_dir):
    files = ("values.json", "swiss_maxstable.json")
    return {
        k: v for name in files for k, v in json.loads((reference_dir / name).read_text()).items()
    }


@pytest.fixture(scope="session")
def oisst_maxima(data_dir):
    sst = dx.open_dataset(data_dir / "oisst_tasman.zarr")["sst"]
    return dx.block_maxima(sst, start_month=7).compute()


@pytest.fixture(scope="session")
def swiss(data_dir):
    return dx.read_stations(data_dir / "swiss_rain_maxima.csv", data_dir / "swiss_stations.csv")


@pytest.fixture(scope="session")
def swiss_gev(reference_dir):
    table = pd.read_csv(reference_dir / "swiss_gev.csv", dtype={"station": str})
    return xr.Dataset({k: ("station", table[k].to_numpy()) for k in table if k != "station"})


@pytest.fixture(scope="session")
def swiss_frechet(swiss, swiss_gev):
    reduced = (swiss - swiss_gev.location) / swiss_gev.scale
    return (1 + swiss_gev["shape"] * reduced) ** (1 / swiss_gev["shape"])


@pytest.fixture(scope="session")
def _loopback_cluster():
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        yield cluster


@pytest.fixture
def scheduler(_loopback_cluster):
    """The address of two worker processes that tests share."""
    return _loopback_cluster.scheduler_address


@pytest.fixture(scope="session")
def _quick_workers():
    """Dask's settings under which workers are forked from a process that has made all imports.

    A spawned worker takes seconds to import. The tests that run the command in a process of its
    own still spawn theirs, as users do.
    """
    from distributed.utils import get_mp_context

    settings = {"distributed.worker.multiprocessing-method": "forkserver"}
    with dask.config.set(settings):
        get_mp_context()  # The first call sets a list of imports of its own.
    multiprocessing.set_forkserver_preload(_WORKER_IMPORTS)
    # The command tunes the allocator for large arrays, which would slow all later tests.
    return settings | {"dxtreme.tune-allocator": False}


@pytest.fixture
def command(monkeypatch, capsys, _quick_workers):
    """Call the command in this process, which spares its imports. Returns code, output, errors."""

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["dxtreme", *map(str, arguments)])
        monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)
        monkeypatch.setattr(signal, "signal", lambda *_: None)
        with dask.config.set(_quick_workers), pytest.raises(SystemExit) as end:
            main()
        return end.value.code, *capsys.readouterr()

    return call


@pytest.fixture(scope="session")
def change(data_dir):
    """The reference values of attribution and of ensembles."""
    return json.loads((data_dir.parent / "reference" / "change.json").read_text())
