import os
import pty
import re
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import commands
import dask
import numpy as np
import pytest
import xarray as xr
from samples import contents, write_monthly_store

import dxtreme as dx
from dxtreme.study.analyses import maxima as maxima_analysis
from dxtreme.study.inputs import open_series
from dxtreme.study.rounding import rounded_to_limits
from dxtreme.study.run import run_study
from dxtreme.study.study_files import make_study

STUDY = """
[data]
path = "rain.zarr"
start = 1992
x = [1, 5]

[margins]
location = "1 + year"
shape = 0

[dependence]
max_distance = 2
parameters = { smooth = 1, ratio = "estimate" }

[bootstrap]
n = 3
block = 2

[output]
path = "out.zarr"
"""


@pytest.fixture
def rain(tmp_path):
    return write_monthly_store(tmp_path / "rain.zarr")


@pytest.fixture
def fit_rain(command, scheduler, tmp_path, rain):
    usual = (
        "fit",
        tmp_path / "rain.zarr",
        "--output",
        tmp_path / "out.zarr",
        "--scheduler",
        scheduler,
    )
    return lambda *options: command(*usual, *options)


@pytest.mark.slow
def test_the_main_job_on_real_data(data_dir, oisst_maxima, tmp_path):
    source, output = data_dir / "oisst_tasman.zarr", tmp_path / "out.zarr"
    run = commands.run(
        "fit", source, "--var", "sst", "--start-month", 7, "--bootstrap", 200, "--output", output
    )
    assert run.returncode == 0, run.stderr
    assert "1 penalised" in run.stdout and "penalised" not in run.stderr
    assert all(line.startswith("warning: ") for line in run.stderr.splitlines())
    assert "--trend year" in run.stderr
    assert set(xr.open_datatree(output, engine="zarr")) == {
        "maxima",
        "margins",
        "dependence",
        "bootstrap",
        "return_levels",
    }
    with pytest.warns(dx.DxtremeWarning):
        boot = dx.bootstrap(dx.fit_maxstable(oisst_maxima, dx.BrownResnick()), 200)
    xr.testing.assert_allclose(
        dx.load(output, group="bootstrap").replicates, boot.replicates, rtol=1e-9
    )
    printed = re.search(r"^range +(\S+) +(\S+) +(\S+)$", run.stdout, re.MULTILINE).groups()
    assert printed == rounded_to_limits(boot.fit.model.range, *boot.intervals()["range"].values)
    assert [path.name for path in tmp_path.iterdir()] == ["out.zarr"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
@pytest.mark.parametrize(
    ("name", "options", "times"),
    [
        ("era5_paris_tx3x.nc", ["--var", "TX3x", "--start-month", 7], 85),
        ("california_daily.nc", ["--var", "prcp", "--start-month", 7], 67),
        ("california_daily.nc", ["--var", "tmax", "--months", "12,1,2", "--minima"], 67),
        ("swiss_rain_maxima.csv", ["--sites", "swiss_stations.csv"], 47),
        ("formats/A1B_north_america.nc", [], 240),
    ],
)
def test_other_real_files(
    command, scheduler, data_dir, tmp_path, monkeypatch, name, options, times
):
    monkeypatch.chdir(data_dir)
    output = tmp_path / "out.zarr"
    code, text, _ = command(
        "fit", name, *options, "--bootstrap", 4, "--output", output, "--scheduler", scheduler
    )
    assert code == 0 and f"{times} times" in text and "4 replicates" in text
    fit = dx.load(output)
    assert fit.converged and fit.margins.to_frechet().sizes["time"] == times


@pytest.mark.slow
def test_demo_recovers_its_truth(tmp_path):
    run = commands.run("demo", cwd=tmp_path)
    assert run.stdout.endswith(f"{tmp_path}/dxtreme-demo.html\n"), run.stderr
    assert run.returncode == 0 and run.stderr == "" and run.stdout.startswith("Simulated")
    table = run.stdout.split("Truth beside")[1]
    for name in ("range", "smooth"):
        truth, estimate, lower, upper = map(float, re.search(rf"{name} +(.*)", table)[1].split())
        assert abs(estimate - truth) < upper - lower


def test_help_imports_no_heavy_library():
    code = "import sys, dxtreme.cli; print({'numpy', 'xarray', 'dask', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
    assert "inspect" in commands.run("--help").stdout


def test_public_functions_have_examples():
    public = [getattr(dx, name) for name in dx.__all__ if name[0].islower() and name != "plot"]
    assert all(">>>" in f.__doc__ for f in (*public, *map(vars(dx.plot).get, dx.plot.__all__)))


@pytest.mark.slow
def test_progress_shows_on_a_terminal_only():
    code = (
        "import time; from dxtreme.parallel.progress import progress\n"
        "with progress('Counting', 3) as advance: advance(); time.sleep(1.5)"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).stderr == b""
    screen, terminal = pty.openpty()
    subprocess.run(
        [sys.executable, "-c", code], stderr=terminal, env=os.environ | {"TERM": "xterm"}
    )
    assert b"Counting" in os.read(screen, 4096)


@pytest.mark.slow
def test_the_same_command_resumes_and_extends(fit_rain, tmp_path, rain):
    code, first, _ = fit_rain()
    assert code == 0 and "Godambe" in first
    fitted = contents(tmp_path / "out.zarr" / "dependence")
    stamps = {path: path.stat().st_mtime_ns for path in fitted}
    assert fit_rain()[1] == first
    assert [fit_rain("--bootstrap", n)[0] for n in (3, 5)] == [0, 0]
    assert stamps == {path: path.stat().st_mtime_ns for path in fitted}
    expected = dx.bootstrap(dx.fit_maxstable(dx.block_maxima(rain), dx.BrownResnick()), 5)
    xr.testing.assert_allclose(
        dx.load(tmp_path / "out.zarr", group="bootstrap").replicates, expected.replicates
    )


@pytest.mark.slow
def test_other_settings_or_data_are_refused_by_name(fit_rain, tmp_path):
    fit_rain("--bootstrap", 2)
    before = contents(tmp_path / "out.zarr")
    for options, message in (
        (["--start-month", 7], "maxima.start_month was 'not given' and is now 7"),
        (["--max-distance", 2], "dependence.max_distance was 'not given' and is now 2"),
        (["--bootstrap", 4, "--seed", 1], "bootstrap.seed was 0 and is now 1"),
    ):
        code, _, errors = fit_rain(*options)
        assert code == 2 and message in errors and "--overwrite" in errors
    write_monthly_store(tmp_path / "rain.zarr", seed=1)
    assert "the maxima of 'rain' differ" in fit_rain()[2]
    assert contents(tmp_path / "out.zarr") == before
    write_monthly_store(tmp_path / "rain.zarr")  # New files, the same values.
    assert fit_rain()[0] == 0
    assert fit_rain("--max-distance", 2, "--overwrite")[0] == 0
    assert dx.load(tmp_path / "out.zarr").max_distance == 2


@pytest.mark.slow
def test_an_unreadable_chunk_is_named_and_an_old_result_survives(fit_rain, tmp_path):
    fit_rain()
    before = contents(tmp_path / "out.zarr")
    (tmp_path / "rain.zarr" / "rain" / "2.0.1").write_bytes(b"damaged" * 9)
    code, _, errors = fit_rain("--overwrite")
    assert code == 1 and re.fullmatch(r"error: Cannot read 'rain' of .* x 4:7: .*\n", errors)
    assert contents(tmp_path / "out.zarr") == before


@pytest.mark.slow
def test_a_study_file_equals_the_calls(command, scheduler, tmp_path, rain):
    (tmp_path / "study.toml").write_text(STUDY, encoding="utf-8-sig")
    assert command("run", tmp_path / "study.toml", "--scheduler", scheduler)[0] == 0
    maxima = dx.block_maxima(rain.sel(time=slice("1992", None), x=slice(1, 5)))
    margins = dx.fit_gev(maxima, location="1 + year", shape=0)
    fit = dx.fit_maxstable(
        maxima, dx.BrownResnick(smooth=1, ratio=None), margins=margins, max_distance=2
    )
    stored = dx.load(tmp_path / "out.zarr", group="bootstrap")
    xr.testing.assert_allclose(stored.replicates, dx.bootstrap(fit, 3, block=2).replicates)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "max_distance",
            "max_distnce",
            "'dependence.max_distnce'. Did you mean 'dependence.max_distance'",
        ),
        ("[bootstrap]", "[boostrap]", "Did you mean 'bootstrap'"),
        ("shape = 0", "start_month = 7", "Did you mean 'maxima.start_month'"),
        ("smooth", "smoth", "Did you mean 'smooth'"),
        ("n = 3", 'n = "many"', "'bootstrap.n': Input should be a valid integer"),
        ("n = 3", "n = 1", "at least 2"),
        ("1992", '"03/04/1992"', "year-first date"),
        ("1 + year", "system(year)", "Cannot use the formula"),
        ("block = 2", "block = 20", "too few to resample"),
        ("= 2\nparam", "= 0.5\nparam", "closest are 1 apart"),
        ('path = "out.zarr"', "", "'output.path' is required"),
        ("start = 1992", 'var = "snow"', "no variable 'snow'. The data has: rain"),
        ("[data]", "[data", "not valid TOML"),
        ('"out.zarr"', '"rain.zarr"', "never replaced"),
    ],
)
def test_a_mistake_is_one_line_before_any_work(
    command, tmp_path, rain, monkeypatch, old, new, message
):
    monkeypatch.setattr(
        "dxtreme.study.run.connect", lambda *_: pytest.fail("a cluster was started")
    )
    (tmp_path / "study.toml").write_text(STUDY.replace(old, new))
    before = contents(tmp_path)
    code, _, errors = command("run", tmp_path / "study.toml", "--overwrite")
    assert code == 2 and message in errors and errors.count("\n") == 1
    assert contents(tmp_path) == before


def test_inspect_counts_the_work_without_reading_values(command, tmp_path, rain):
    pairs = dx.fit_maxstable(dx.block_maxima(rain), dx.BrownResnick(), max_distance=2).n_pairs
    shutil.copytree(tmp_path / "rain.zarr", tmp_path / "broken.zarr")
    for chunk in (tmp_path / "broken.zarr" / "rain").glob("[0-9]*"):
        chunk.write_bytes(b"unreadable")
    code, text, _ = command("inspect", tmp_path / "broken.zarr", "--max-distance", 2)
    assert (
        code == 0 and f"about {pairs} within 2" in text and "30 of 12 months from 1990-01" in text
    )
    assert "Memory" in text and re.search(r"[1-9]\d* (s|min) on 100 cores", text)


def test_inspect_says_what_it_understood_of_a_study_that_cannot_run(command, data_dir, tmp_path):
    path = data_dir / "formats" / "era5_1990.nc"
    (tmp_path / "study.toml").write_text(
        f"data = {{ path = '{path}', var = 't2m' }}\noutput.path = 'out.zarr'"
    )
    code, _, errors = command("inspect", tmp_path / "study.toml")
    assert code == 2 and "at least two blocks" in errors and "89 latitude" in errors


@pytest.mark.parametrize(
    "table", ["[conditional]", "[heatwaves]", '[heatwaves]\nmethod = "pairwise"']
)
def test_inspect_gives_daily_studies_a_time(command, data_dir, tmp_path, table):
    source = f'data = {{ path = "{data_dir}/california_daily.nc", var = "tmax" }}'
    (tmp_path / "study.toml").write_text(f'{source}\noutput.path = "out.zarr"\n{table}')
    code, text, _ = command("inspect", tmp_path / "study.toml")
    assert code == 0 and "on 1,000 cores" in text


@pytest.mark.parametrize("margins", [{}, {"model": "gpd", "threshold": 3.0}])
def test_block_maxima_of_a_long_archive_resume(tmp_path, monkeypatch, margins):
    days = xr.date_range("1991", periods=12 * 365, calendar="noleap")
    values = np.random.default_rng(0).gumbel(size=(len(days), 3))
    values[400:600, 1] = np.nan
    daily = xr.DataArray(values, {"time": days}, ("time", "site"), "rain")
    daily.chunk(time=365).to_zarr(tmp_path / "rain.zarr", zarr_format=2)
    # The sample that looks for running totals would be the whole of so small an archive.
    data = {"path": str(tmp_path / "rain.zarr"), "deaccumulate": False}
    tables = {"data": data, "risk": {"limits": False}, "margins": margins}
    study = make_study(tables | {"output": {"path": str(tmp_path / "out.zarr")}}, "test")
    computed, reads, read_so_far, persist = [], [], [], maxima_analysis.persist

    def fragile(label, values, checksum):
        if len(computed) == 2 and not stopped:
            raise KeyboardInterrupt
        computed.append(len(values))
        held = persist(label, values, checksum)
        read_so_far.append(len(reads))
        return held

    def in_small_chunks(data):
        series = open_series(data).chunk(time=100)
        return series.copy(data=series.data.map_blocks(counted, meta=series.data))

    def counted(chunk):
        reads.append(1)
        return chunk

    monkeypatch.setattr(maxima_analysis, "persist", fragile)
    monkeypatch.setattr("dxtreme.study.inputs.open_series", in_small_chunks)
    with dask.config.set({"dxtreme.period-bytes": daily.nbytes // 4}), warnings.catch_warnings():
        warnings.simplefilter("ignore", dx.DxtremeWarning)
        stopped = False
        with pytest.raises(KeyboardInterrupt):
            run_study(study, here=True)
        stopped = True
        run_study(study, here=True)
        expected = dx.block_maxima(daily)
    assert sum(computed) == 12
    # There are 44 chunks, and those at the seams are read twice. A threshold fit reads them again.
    assert (read_so_far[-1] if margins else len(reads)) <= 44 + len(computed)
    assert len(computed) > 2 and not (tmp_path / "out.zarr" / maxima_analysis.PERIODS).exists()
    stored = xr.open_zarr(tmp_path / "out.zarr", group="maxima")["rain"]
    np.testing.assert_array_equal(stored.values, expected.values)
    assert stored.isnull().sum() == 1
    if margins:  # A copy is compared value by value, with a checksum that is taken in one piece.
        with warnings.catch_warnings(action="ignore", category=dx.DxtremeWarning):
            daily.chunk(time=500).to_zarr(tmp_path / "rain.zarr", mode="w", zarr_format=2)
            run_study(study, here=True)
            daily[4000, 0] = daily.min()
            daily.chunk(time=400).to_zarr(tmp_path / "rain.zarr", mode="w", zarr_format=2)
            with pytest.raises(dx.OutputExistsError, match="values or time stamps"):
                run_study(study, here=True)


@pytest.mark.system
def test_compile_runs_every_job_and_names_the_folder(command):
    code, text, errors = command("compile", "--workers", 1)
    assert code == 0, errors
    assert list(Path(text.split(" are in ")[1].strip()).iterdir())
