"""Programs and stores from the first release keep working, with the same answers."""

import json
import tarfile
from pathlib import Path

import numpy as np
import programs
import pytest
import xarray as xr

import dxtreme as dx
from dxtreme.cli import app
from dxtreme.study.study_files import StudyFile

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")

HERE = Path(__file__).parent
INTERFACE, ANSWERS = (
    json.loads((HERE / f"{k}.json").read_text()) for k in ("interface", "answers")
)

#: Defaults that gave wrong results, and now stand for the old choice only where that is right.
CORRECTED = {"Bootstrap.intervals": "'basic'", "bootstrap": "'resample'", "block_maxima": "'sum'"}


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("format-1")
    with tarfile.open(HERE / "format-1.tar.xz") as archive:
        for member in filter(tarfile.TarInfo.isfile, archive):
            (folder / member.name).parent.mkdir(parents=True, exist_ok=True)
            (folder / member.name).write_bytes(archive.extractfile(member).read())
    assert {json.loads(p.read_text())["dxtreme_format"] for p in folder.glob("*/.zattrs")} == {1}
    return folder


def assert_same(found, recorded):
    """Searches stop within 1e-6 of their maximum, and conditional refits within about 1e-4."""
    assert found.keys() == recorded.keys()
    for key, values in recorded.items():
        np.testing.assert_allclose(found[key], values, rtol=1e-4, atol=1e-6, err_msg=key)


def test_names_arguments_and_defaults_remain():
    now = programs.interface()
    for name, released in INTERFACE.items():
        if name == "command":
            continue
        assert name in now
        if released is None:
            continue
        if old := CORRECTED.get(name):
            released = [p.replace(old, "'auto'") for p in released]
        # An argument may become optional, and new ones may follow if they are optional.
        required = [p for p in released if len(p.split()) == 2]
        own = [short if (short := " ".join(p.split()[:2])) in required else p for p in now[name]]
        assert set(released) <= set(own), name
        assert all(len(p.split()) > 2 or "VAR_" in p for p in set(own) - set(released)), name
        positional = [p for p in released if "POSITIONAL" in p]
        assert own[: len(positional)] == positional, name


def test_flags_and_study_keys_remain():
    assert set(INTERFACE["command"]) <= set(programs.command_interface(app, StudyFile))


def test_summaries_are_unchanged():
    assert_same(programs.summaries(), ANSWERS["summaries"])
    np.testing.assert_allclose(programs.stability_test().statistic, ANSWERS["test"][0], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", programs.FITS)
def test_a_fit_gives_the_same_answers_and_resumes_its_old_store(name, stores):
    source, make, _ = programs.FITS[name]
    data, store = programs.data(source), stores / f"{name}.zarr"
    fresh, loaded = dx.bootstrap(make(data), 3, method="resample"), dx.load(store, data=data)
    for boot in (fresh, loaded):
        assert_same(programs.answers(name, boot), ANSWERS[name])
    assert all(str(doubt) in repr(dx.load(store)) for doubt in dx.load(store).doubts)
    with pytest.raises(dx.OutputExistsError, match="differ"):
        dx.bootstrap(make(data.copy(data=1.001 * data.values)), 4, store=store)
    with pytest.raises(dx.OutputExistsError, match="seed was 0"):
        dx.bootstrap(fresh.fit, 4, seed=1, store=store)
    for n, fit in ((4, fresh.fit), (5, loaded.fit)):
        longer = dx.bootstrap(fit, n, store=store).replicates
        assert longer.sizes["replicate"] == n
        xr.testing.assert_equal(longer.isel(replicate=slice(3)), loaded.replicates)


def test_checkpoints_of_a_bootstrap_are_taken_up(stores):
    fit, store = (
        dx.load(stores / "saved.zarr", data=programs.data("maxima")),
        stores / "checkpoints.zarr",
    )
    batches = [xr.open_zarr(p, consolidated=False).load() for p in store.glob("checkpoints/0*")]
    resumed = dx.bootstrap(fit, 6, store=store).replicates
    for batch in batches:
        assert (resumed["range"].sel(replicate=batch.replicate) == batch["range"]).all()
    assert sum(batch.sizes["replicate"] for batch in batches) == 4
    xr.testing.assert_allclose(resumed, dx.bootstrap(fit, 6).replicates, rtol=1e-4)


@pytest.mark.slow
def test_chains_open_and_resume(stores):
    heat = programs.data("heat")
    with pytest.raises(dx.OutputExistsError, match="input differs"):
        dx.fit_heatwaves(heat + 1, programs.MARKOV, store=stores / "chains.zarr", **programs.CHAINS)
    resumed = (
        dx.fit_heatwaves(heat, programs.MARKOV, store=stores / name, **programs.CHAINS)
        for name in ("chains.zarr", "mcmc.zarr")
    )
    for fit in (dx.load(stores / "mcmc.zarr"), *resumed):
        np.testing.assert_allclose(programs.numbers(fit.posterior), ANSWERS["mcmc"])


def test_a_test_of_max_stability_opens(stores):
    assert programs.numbers(dx.load(stores / "test.zarr").statistic) == ANSWERS["test"]


@pytest.mark.slow
def test_the_output_of_a_study_opens_and_is_extended(stores, command, monkeypatch):
    before = dx.load(stores / "study.zarr", group="bootstrap")
    programs.write_study(stores)
    (stores / "study.toml").write_text(programs.STUDY.replace("n = 3", "n = 5"))
    monkeypatch.chdir(stores)
    command("run", "study.toml")
    after = dx.load(stores / "study.zarr", group="bootstrap")
    xr.testing.assert_equal(after.replicates.isel(replicate=slice(3)), before.replicates)
    assert after.replicates.sizes["replicate"] == 5
