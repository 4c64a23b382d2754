"""Programs and stores from earlier releases keep working, with the same answers."""

import json
import shutil
import tarfile
from pathlib import Path

import later_programs
import numpy as np
import programs
import pytest
import xarray as xr

import dxtreme as dx
from dxtreme.cli import app
from dxtreme.io.store import Store
from dxtreme.study.run import run_study
from dxtreme.study.study_files import StudyFile, read_study

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")

HERE = Path(__file__).parent
#: Each release is known by the format of its stores.
FORMATS = (1, 2)
ANSWERS = {k: json.loads((HERE / f"answers-{k}.json").read_text("utf-8")) for k in FORMATS}

#: Defaults that gave wrong results, and now stand for the old choice only where that is right.
CORRECTED = {"Bootstrap.intervals": "'basic'", "bootstrap": "'resample'", "block_maxima": "'sum'"}


def unpack(release, folder, only=""):
    """Put the stores of a release into a folder, or those whose names start with `only`."""
    with tarfile.open(HERE / f"format-{release}.tar.xz") as archive:
        for member in filter(tarfile.TarInfo.isfile, archive):
            if member.name.startswith(only):
                (folder / member.name).parent.mkdir(parents=True, exist_ok=True)
                (folder / member.name).write_bytes(archive.extractfile(member).read())
    headers = [json.loads(path.read_text("utf-8")) for path in folder.glob("*/.zattrs")]
    assert {header["dxtreme_format"] for header in headers} == {release}
    assert {header["source"] for header in headers} == {"dxtreme 0.1.0"}
    return folder


@pytest.fixture(scope="module", params=FORMATS)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def stores(release, tmp_path_factory):
    return unpack(release, tmp_path_factory.mktemp("stores"))


@pytest.fixture(scope="module")
def later_stores(tmp_path_factory):
    return unpack(2, tmp_path_factory.mktemp("later"))


@pytest.fixture
def interface(release):
    return json.loads((HERE / f"interface-{release}.json").read_text("utf-8"))


@pytest.fixture
def answers(release):
    return ANSWERS[release]


def assert_same(found, recorded):
    """Searches stop within 1e-6 of their maximum, and conditional refits within about 1e-4."""
    assert found.keys() == recorded.keys()
    for key, values in recorded.items():
        np.testing.assert_allclose(found[key], values, rtol=1e-4, atol=1e-6, err_msg=key)


def test_names_arguments_and_defaults_remain(interface):
    now = programs.interface()
    for name, released in interface.items():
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


def test_flags_and_study_keys_remain(interface):
    assert set(interface["command"]) <= set(programs.command_interface(app, StudyFile))


def test_summaries_are_unchanged(answers):
    assert_same(programs.summaries(), answers["summaries"])
    np.testing.assert_allclose(programs.stability_test().statistic, answers["test"][0], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", programs.FITS)
def test_a_fit_gives_the_same_answers_and_resumes_its_old_store(name, tmp_path):
    source, make, _ = programs.FITS[name]
    data = programs.data(source)
    store = unpack(1, tmp_path, f"{name}.zarr") / f"{name}.zarr"
    fresh, loaded = dx.bootstrap(make(data), 3, method="resample"), dx.load(store, data=data)
    for boot in (fresh, loaded):
        assert_same(programs.answers(name, boot), ANSWERS[1][name])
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
def test_chains_open_and_resume(stores, answers):
    heat = programs.data("heat")
    with pytest.raises(dx.OutputExistsError, match="input differs"):
        dx.fit_heatwaves(heat + 1, programs.MARKOV, store=stores / "chains.zarr", **programs.CHAINS)
    resumed = (
        dx.fit_heatwaves(heat, programs.MARKOV, store=stores / name, **programs.CHAINS)
        for name in ("chains.zarr", "mcmc.zarr")
    )
    for fit in (dx.load(stores / "mcmc.zarr"), *resumed):
        np.testing.assert_allclose(programs.numbers(fit.posterior), answers["mcmc"])


def test_a_test_of_max_stability_opens(stores, answers):
    assert programs.numbers(dx.load(stores / "test.zarr").statistic) == answers["test"]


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


@pytest.mark.slow
@pytest.mark.parametrize("name", programs.FITS)
def test_the_second_release_stored_the_same_fits(name, later_stores):
    source, make, _ = programs.FITS[name]
    store = later_stores / f"{name}.zarr"
    # The store has these replicates already, and takes only a fit with the recipe that it has.
    resumed = dx.bootstrap(make(programs.data(source)), 3, store=store)
    for boot in (resumed, dx.load(store, data=programs.data(source))):
        assert_same(programs.answers(name, boot), ANSWERS[2][name])


@pytest.mark.slow
@pytest.mark.parametrize("name", later_programs.FITS)
def test_a_later_kind_of_fit_gives_the_same_answers_and_resumes(name, later_stores):
    make_data, make, _ = later_programs.FITS[name]
    store = later_stores / f"{name}.zarr"
    fresh = dx.bootstrap(make(make_data()), 3)
    loaded = dx.load(store, data=make_data())
    for boot in (fresh, loaded):
        assert_same(later_programs.answers(name, boot), ANSWERS[2][name])
    longer = dx.bootstrap(fresh.fit, 4, store=store).replicates
    xr.testing.assert_equal(longer.isel(replicate=slice(3)), loaded.replicates)


@pytest.mark.slow
def test_later_summaries_are_unchanged():
    assert_same(later_programs.summaries(), ANSWERS[2]["later_summaries"])


@pytest.mark.slow
def test_event_sets_open_and_resume(later_stores):
    assert_same(later_programs.storm_answers(later_programs.storms()), ANSWERS[2]["storms"])
    for name, at in {"storms": {}, "storms_at": later_programs.WARM}.items():
        store = later_stores / f"{name}.zarr"
        for events in (dx.load(store), later_programs.storms(store, **at)):
            assert_same(later_programs.storm_answers(events), ANSWERS[2][name])


@pytest.mark.slow
@pytest.mark.parametrize("name", later_programs.STUDIES)
def test_a_later_study_is_reported_and_resumes(name, later_stores, command, monkeypatch):
    monkeypatch.chdir(later_stores)
    output = f"{name}.zarr"
    assert ("not finished" in command("inspect", output)[1]) == (name == "stopped")
    assert command("report", output)[0] == 0
    before = xr.open_datatree(output, engine="zarr", consolidated=False).load()
    written = []
    write = Store.write

    def watched(store, groups):
        written.extend(groups)
        write(store, groups)

    monkeypatch.setattr(Store, "write", watched)
    run_study(read_study(later_programs.write_study(later_stores, name)), here=True)
    assert not set(written) & set(before) - {"checkpoints"}
    assert "finished, and nothing is lost" in command("inspect", output)[1]
    after = xr.open_datatree(output, engine="zarr").load()
    for group in set(before) - {"checkpoints"}:
        xr.testing.assert_allclose(after[group].to_dataset(), before[group].to_dataset())


def test_every_old_store_is_whole(release, tmp_path):
    for path in unpack(release, tmp_path).iterdir():
        Store(path).check_whole(read_chunks=False)


@pytest.mark.parametrize("lost", ["margins/shape", "margins/blocks", "margins/shape/0.0"])
def test_an_old_store_notices_a_loss_and_is_mended(release, lost, answers, tmp_path):
    store = unpack(release, tmp_path, "lmoments.zarr") / "lmoments.zarr"
    if (store / lost).is_dir():
        shutil.rmtree(store / lost)
    else:
        (store / lost).write_bytes((store / lost).read_bytes()[:-8])
    with pytest.raises(dx.StorageError, match=f"has lost the [a-z ]+ '{lost}'"):
        dx.load(store)
    fit = dx.fit_gev(programs.data("maxima"), method="lmoments")
    if release == 1:  # It has no recipe, so only the lost fit could say whose replicates it holds.
        with pytest.raises(dx.StorageError, match="overwrite=True"):
            dx.bootstrap(fit, 3, store=store)
        return
    dx.bootstrap(fit, 3, store=store)
    assert_same(programs.answers("lmoments", dx.load(store)), answers["lmoments"])
