"""Outputs of studies that were stopped or have lost a part. All data here is simulated."""

import contextlib
import json
import shutil

import numpy as np
import pytest
import xarray as xr
from samples import gumbel_field

import dxtreme as dx
from dxtreme.io.store import Store
from dxtreme.study import run
from dxtreme.study.study_files import make_study

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")

TREND = {"dependence": {"model": "none"}, "margins": {"location": "1 + year"}}
ATTRIBUTION = TREND | {"attribution": {"period": 50, "cooler": 30}}
CANDIDATES = {
    "dependence": {"candidates": {"a": {"smooth": 1}, "b": {"smooth": 1.5}}},
    "bootstrap": {"n": 3},
}
JOINT = {"dependence": {"joint": True, "model": "Smith"}}
STORMS = {"dependence": {"model": "Smith"}, "storms": {"years": 50}}


@pytest.fixture
def maxima(tmp_path):
    values = gumbel_field(ny=2, nx=3).assign_coords(time=1981 + np.arange(40))
    data = xr.Dataset({"rain": values, "snow": 2 * values})
    data.to_netcdf(tmp_path / "in.nc")
    return data


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.zarr"


@pytest.fixture
def study(tmp_path, maxima, out, monkeypatch):
    """Run a study, stopping it before it writes `stop`. Returns the groups that it wrote."""
    write = Store.write

    def go(tables, var="rain", stop=None, overwrite=False):
        written = []

        def watched(store, groups):
            home = store.location.removeprefix(store.outermost.location)
            paths = [f"{home}/{group}".strip("/") for group in groups]
            if stop in paths:
                raise KeyboardInterrupt
            written.extend(path for path in paths if path.rpartition("/")[0] not in paths)
            write(store, groups)

        monkeypatch.setattr(Store, "write", watched)
        places = {"data": {"path": str(tmp_path / "in.nc"), "var": var}}
        places["output"] = {"path": str(out)}
        with pytest.raises(KeyboardInterrupt) if stop else contextlib.nullcontext():
            run.run_study(make_study(tables | places, "test"), here=True, overwrite=overwrite)
        return written

    return go


def values_of(path):
    tree = xr.open_datatree(path, engine="zarr").load()
    return {node.path: node.to_dataset(inherit=False) for node in tree.subtree}


@pytest.mark.slow
def test_every_command_says_what_a_stopped_run_lacks(study, command, out, tmp_path):
    study(TREND)
    assert "finished, and nothing is lost" in command("inspect", out)[1]
    study(ATTRIBUTION, stop="attribution")
    sentence = "has not finished. It lacks [attribution]."
    assert sentence in command("inspect", out)[1]
    assert sentence in command("export", out, tmp_path / "levels.csv")[2]
    assert sentence in command("export", out, tmp_path / "a.csv", "--group", "attribution")[2]
    assert sentence in command("report", out)[2]
    assert sentence in (tmp_path / "out.html").read_text("utf-8")
    assert study(ATTRIBUTION) == ["attribution"]
    assert "not finished" not in "".join(command("inspect", out)[1:])
    assert "not finished" not in command("export", out, tmp_path / "again.csv")[2]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tables", "var", "stop", "lacking"),
    [
        (TREND, "rain", "maxima", "[maxima], [margins], [risk]"),
        (TREND, ["rain", "snow"], "snow/return_levels", "[risk] of snow"),
        (STORMS, "rain", "storm_catalogue", "[storms]"),
    ],
)
def test_what_is_lacking_is_named(study, command, out, tables, var, stop, lacking):
    study(tables, var, stop)
    assert f"It lacks {lacking}." in command("inspect", out)[1]


@pytest.mark.slow
def test_a_stopped_replacement_is_mentioned_and_a_refused_run_is_not(study, command, maxima, out):
    study(TREND)
    (maxima + 1).to_netcdf(out.with_name("in.nc"))
    with pytest.raises(dx.OutputExistsError):
        study(TREND)
    assert "not finished" not in command("inspect", out)[1]
    study(TREND, stop="margins", overwrite=True)
    assert "is to replace this result has not finished" in command("inspect", out)[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tables", "var", "losses"),
    [
        (TREND, "rain", {"maxima/rain": ["maxima"], "return_levels": ["return_levels"]}),
        (TREND, ["rain", "snow"], {"snow": ["snow/maxima", "snow/margins", "snow/return_levels"]}),
        (JOINT, "rain", {"margins/shape": ["margins", "dependence"]}),
        (
            CANDIDATES,
            "rain",
            {
                "dependence/inputs": ["dependence"],
                "bootstrap": ["bootstrap"],
                "candidates/b/margins/scale": ["candidates/b/margins"],
                "candidates/a/dependence/range/0": ["candidates/a/dependence"],
            },
        ),
    ],
)
def test_a_rerun_makes_only_what_is_lost(study, command, out, tables, var, losses):
    study(tables, var)
    whole = values_of(out)
    for lost, remade in losses.items():
        shutil.move(out / lost, out.with_name(lost.replace("/", "-")))
        for name in ("inspect", "report"):
            code, _, errors = command(name, out)
            assert code == 1
            assert "has lost the" in errors
        assert study(tables, var) == remade
        mended = values_of(out)
        assert mended.keys() == whole.keys()
        for path, values in whole.items():
            xr.testing.assert_allclose(mended[path], values)


@pytest.mark.slow
def test_lost_maxima_are_not_made_again_from_other_data(study, maxima, out):
    study(TREND)
    shutil.rmtree(out / "maxima")
    (maxima + 1).to_netcdf(out.with_name("in.nc"))
    with pytest.raises(dx.OutputExistsError, match="values of 'rain' differ"):
        study(TREND)
    attrs = json.loads((out / ".zattrs").read_text())
    del attrs["source_digest"]  # Earlier releases kept it with the maxima alone.
    (out / ".zattrs").write_text(json.dumps(attrs))
    maxima.to_netcdf(out.with_name("in.nc"))
    assert study(TREND) == ["maxima"]
    shutil.rmtree(out / "maxima")
    shutil.rmtree(out / "margins")
    (maxima + 1).to_netcdf(out.with_name("in.nc"))
    with pytest.raises(dx.OutputExistsError, match="may have changed"):
        study(TREND)
