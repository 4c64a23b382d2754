import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import simulate_storms
import xarray as xr
from samples import contents, nothing_computed

import dxtreme as dx
from dxtreme.study.run import open_inputs
from dxtreme.study.study_files import read_study

SMALL = {
    '"prod", "cape", "srh"': '"prod", "srh"',
    "window = 5": "window = 4\nn = 19\nlevel = 0.2",
    "n = 200": "n = 4",
    "lat = 39": "lat = 33",
}


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("storms")
    # Few sites show the effect only if ENSO is often far from neutral.
    enso = pd.Series(
        np.random.default_rng(0).uniform(-2.2, 2.2, 444),
        xr.date_range("1979", periods=444, freq="MS"),
    )
    simulate_storms.write_example(
        folder, enso, lat=range(30, 38), lon=range(-110, -102), last_year=2002
    )
    lines = (folder / "study.toml").read_text().splitlines()
    text = "\n".join(line for line in lines if not line.startswith(("3x", "4x", "2x5")))
    for old, new in SMALL.items():
        text = text.replace(old, new)
    (folder / "study.toml").write_text(text)
    return folder


@pytest.fixture
def study(simulated, tmp_path):
    shutil.copy(simulated / "enso.csv", tmp_path)
    (tmp_path / "storms.zarr").symlink_to(simulated / "storms.zarr")

    def write(old="", new=""):
        (tmp_path / "study.toml").write_text(
            (simulated / "study.toml").read_text().replace(old, new)
        )
        return tmp_path / "study.toml"

    return write


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
def test_the_study_equals_the_calls_and_every_stage_resumes(command, scheduler, study, tmp_path):
    def run(*change):
        return command("run", study(*change), "--scheduler", scheduler)

    (code, text, errors), output = run(), tmp_path / "simulated_result.zarr"
    assert code == 0, errors
    storms, enso = dx.open_dataset(tmp_path / "storms.zarr"), dx.read_index(tmp_path / "enso.csv")
    prod = (np.sqrt(storms.cape) * storms.srh).convert_calendar("noleap").load()
    maxima = dx.block_maxima(prod, "month")
    mask = dx.maxstability_test(prod, window=4, n=19, seed=0).retained(maxima, 0.2)
    options = {"margins": dx.fit_gev(maxima, by=None), "metric": "planar", "max_distance": 2.83}
    models = {"constant": None, "2x4": "1 + radial(enso, 2):cyclic(month, 4)"}
    fits = {
        name: dx.fit_maxstable(
            maxima,
            dx.BrownResnick(range=f, ratio=None, angle=None),
            covariates=enso,
            where=mask,
            **options,
        )
        for name, f in models.items()
    }
    tree, table = xr.open_datatree(output, engine="zarr"), dx.compare(fits, 4, block=2)
    stored = tree["comparison/bootstrap_clic"].sel(variable="prod", model=table.index.to_numpy(str))
    np.testing.assert_allclose(stored, table["bootstrap_clic"], rtol=1e-9)
    assert table.index[0] == "2x4" and "is about 2x4" in text
    xr.testing.assert_allclose(dx.load(output / "prod").params, fits["2x4"].params)
    assert dx.load(output / "prod" / "candidates" / "constant").params["range"].ndim == 0
    surface = tree["prod/surface/range"].sel(statistic="estimate")
    truth = np.log(simulate_storms.true_range(surface.enso, surface.month))
    error = np.log(surface) - truth
    # So few sites fix the level of the surface only loosely, but they do show its shape.
    assert abs(error.mean()) < 3 * fits["2x4"].stderr["range_coef"].sel(range_term="Intercept")
    assert error.std() < truth.std() / 2
    assert tree["estimates/smooth"].dims == ("variable", "statistic")
    assert tree["prod/theta_map/theta"].sel(lat=33, lon=-105).max() == 1
    by_window = tree["prod/validation_by_window/n_pairs"].sum(["stratum", "distance"]) > 0
    assert by_window.any() and not (by_window & (tree["prod/maxstability/pvalue"] > 0.2)).any()

    assert command("report", output)[0] == 0
    page = output.with_suffix(".html").read_text()
    assert "Findings: prod" in page and "Findings: srh" in page and "Not drawn" not in page

    done = {
        path: path.stat().st_mtime_ns for path in contents(output / "prod") if path.name[0] != "."
    }
    for group in ("candidates/2x4/bootstrap", "comparison", "validation"):
        shutil.rmtree(output / "srh" / group)
    assert run()[:2] == (0, text)
    assert done == {path: path.stat().st_mtime_ns for path in done}
    assert run("distances = [1,", "distances = [0.5, 1,")[0] == 0
    assert xr.open_zarr(output, group="prod/theta").sizes["distance"] == 5
    assert "candidates.constant differs" in run("constant = {}", "")[2]
    assert "parameters.angle was None and is now 'not given'" in run(', angle = "estimate"', "")[2]
    with pytest.raises(dx.InputError, match="Open one"):
        dx.load(output)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("* srh", "* hlcy", "no variable 'hlcy'. The data has: cape, srh"),
        ("sqrt(cape)", "eval(cape)", "Cannot use the expression"),
        ("window = 4", "window = 1", "one site"),
        ("drop_leap_day = true", "end = 1983", "too few"),
        ("radial(enso", "radial(soi", "Unknown covariate 'soi'"),
        ("{ range", "{ rnge", "Did you mean 'range'"),
        ('path = "enso', 'pth = "enso', "Did you mean 'covariates.enso.path'"),
        ("enso = [-1, 0, 1], ", "", "diagnostics.map.at needs"),
        ("lat = 33", "lat = 3", "nearest valid one is"),
        ("month == 7", "month == 13", "No block meets"),
    ],
)
def test_a_mistake_is_named_before_any_work(command, study, monkeypatch, old, new, message):
    monkeypatch.setattr(
        "dxtreme.study.run.connect", lambda *_: pytest.fail("a cluster was started")
    )
    path = Path(study(old, new))
    # Otherwise a sample of the values is read, to tell whether they are running totals.
    path.write_text(path.read_text().replace("[data]\n", "[data]\ndeaccumulate = false\n"))
    with nothing_computed():
        code, _, errors = command("run", path)
    assert code == 2 and message in errors and errors.count("\n") == 1


def test_the_narr_study_opens_files_of_that_layout(data_dir, tmp_path):
    shutil.copy(Path(simulate_storms.__file__).with_name("narr.toml"), tmp_path)
    shutil.copy(data_dir / "enso" / "ersst5.nino.mth.91-20.ascii", tmp_path)
    (tmp_path / "narr").mkdir()
    y, x = np.indices((5, 5))
    grid = {"lat": (("y", "x"), 38 + 0.3 * y + 0.05 * x), "lon": (("y", "x"), -106 + 0.4 * x)}
    for name in ("cape", "hlcy"):
        for first, last in ((1979, 1990), (1991, 2015)):
            times = xr.date_range(str(first), f"{last}-12-31")
            values = ("time", "y", "x"), np.full((len(times), 5, 5), -4, "f4")
            xr.Dataset({name: values}, {"time": times, **grid}).to_netcdf(
                tmp_path / "narr" / f"{name}.{first}.nc"
            )
    inputs = open_inputs(read_study(tmp_path / "narr.toml").per_variable()[0])
    assert inputs.maxima.shape == (444, 5, 5) and (inputs.maxima == -8).all()
