"""Results in stores that are given as objects. All data is simulated."""

import fsspec
import icechunk
import numpy as np
import obstore.store
import pytest
import xarray as xr
import zarr
from distributed import Client
from samples import gumbel_field
from zarr.storage import LocalStore, MemoryStore, ObjectStore, ZipStore

import dxtreme as dx

MAXIMA = gumbel_field(ny=4, nx=4)


def repository(folder):
    return icechunk.Repository.create(icechunk.local_filesystem_storage(str(folder)))


STORES = {
    "memory": lambda folder: MemoryStore(),
    "local": lambda folder: LocalStore(folder / "a"),
    "object": lambda folder: ObjectStore(obstore.store.LocalStore(folder)),
    "mapper": lambda folder: fsspec.get_mapper(f"memory://{folder.name}"),
    "icechunk": lambda folder: repository(folder).writable_session("main").store,
    "group of icechunk": lambda folder: zarr.create_group(
        repository(folder).writable_session("main").store, path="fits/rain"
    ),
}


@pytest.fixture(scope="module")
def fit():
    return dx.fit_gev(MAXIMA, location="1 + year")


@pytest.mark.parametrize("kind", STORES)
def test_a_lazy_fit_on_a_cluster_is_saved_and_loaded(tmp_path, scheduler, fit, kind):
    store = STORES[kind](tmp_path)
    with Client(scheduler):
        dx.fit_gev(MAXIMA.chunk(x=2), location="1 + year").save(store)
        loaded = dx.load(store, data=MAXIMA)
        xr.testing.assert_allclose(loaded.params, fit.params)
        xr.testing.assert_allclose(
            loaded.return_level(9, year=1990), fit.return_level(9, year=1990)
        )


@pytest.mark.parametrize("kind", STORES)
def test_a_result_is_replaced_only_on_request(tmp_path, fit, kind):
    store = STORES[kind](tmp_path)
    dependence = dx.fit_maxstable(MAXIMA, dx.BrownResnick())
    dependence.save(store)
    with pytest.raises(dx.OutputExistsError, match="overwrite=True"):
        fit.save(store)
    xr.testing.assert_identical(dx.load(store).params, dependence.params)
    fit.save(store, overwrite=True)
    xr.testing.assert_identical(dx.load(store).params, fit.params)
    with pytest.raises(dx.InputError, match="it has: margins"):
        dx.load(store, group="dependence")


def test_icechunk_keeps_each_commit(tmp_path, fit):
    fits = repository(tmp_path)
    boot = dx.bootstrap(fit, 4)
    snapshots = []
    for result in (boot, fit):
        session = fits.writable_session("main")
        result.save(session, overwrite=True)
        snapshots.append(session.commit("Save a result"))
    earlier = fits.readonly_session(snapshot_id=snapshots[0])
    xr.testing.assert_identical(dx.load(earlier).replicates, boot.replicates)
    xr.testing.assert_identical(dx.load(fits).params, fit.params)
    with pytest.raises(dx.InputError, match="read-only"):
        fit.save(earlier, overwrite=True)


def test_a_store_and_its_location_hold_the_same_result(tmp_path, fit):
    (tmp_path / "a").mkdir()
    fit.save(ObjectStore(obstore.store.LocalStore(tmp_path / "a")))
    xr.testing.assert_identical(dx.load(tmp_path / "a").params, fit.params)
    fit.save(tmp_path / "b")
    store = LocalStore(tmp_path / "b", read_only=True)
    xr.testing.assert_identical(dx.load(store).params, fit.params)
    (tmp_path / "b/margins/shape/0.0").unlink()
    with pytest.raises(dx.StorageError, match="lost the chunk"):
        dx.load(store)


def test_a_zip_file(tmp_path, fit):
    with ZipStore(tmp_path / "fit.zip", mode="w") as store:
        fit.save(store)
    for closed in (store, ZipStore(tmp_path / "fit.zip")):
        xr.testing.assert_identical(dx.load(closed).params, fit.params)


@pytest.mark.parametrize("kind", ["memory", "icechunk"])
def test_other_contents_are_never_replaced(tmp_path, fit, kind):
    store = STORES[kind](tmp_path)
    zarr.create_array(store, name="rain", data=np.arange(3))
    with pytest.raises(dx.OutputExistsError, match="never replaced"):
        fit.save(store, overwrite=True)
    np.testing.assert_array_equal(zarr.open_array(store, path="rain"), [0, 1, 2])


class Failing(dict):
    """The contents of a store that takes only so many more changes."""

    left = np.inf

    def count(self):
        self.left -= 1
        if self.left < 0:
            raise OSError("no room")

    def __setitem__(self, key, value):
        self.count()
        super().__setitem__(key, value)

    def __delitem__(self, key):
        self.count()
        super().__delitem__(key)


@pytest.mark.parametrize("share", [0.1, 0.4, 0.6, 0.9])
def test_a_fault_while_replacing_leaves_one_whole_result(fit, share):
    older = dx.fit_gev(MAXIMA)
    contents = Failing()
    store = MemoryStore(contents)
    older.save(store)
    # The new files arrive, the old ones go, and then the new ones are copied and deleted.
    contents.left = share * 4 * len(contents)
    with pytest.raises(dx.StorageError, match="no room"):
        fit.save(store, overwrite=True)
    xr.testing.assert_identical(dx.load(store).params, (older if share < 0.25 else fit).params)
    contents.left = np.inf
    older.save(store, overwrite=True)
    xr.testing.assert_identical(dx.load(store).params, older.params)
    assert not any("replacement" in key for key in contents)


def test_work_that_resumes_needs_a_location(tmp_path, fit):
    with pytest.raises(dx.InputError, match=r"path or a URL.*\.save"):
        dx.bootstrap(fit, 4, store=MemoryStore())
    boot = dx.bootstrap(fit, 4, store=LocalStore(tmp_path / "a"))
    xr.testing.assert_identical(dx.load(tmp_path / "a").replicates, boot.replicates)
    with pytest.raises(dx.InputError, match="not a dict"):
        fit.save({})


@pytest.mark.parametrize("kind", ["memory", "icechunk"])
def test_storms_are_read_from_a_store_by_workers(tmp_path, scheduler, kind):
    store = STORES[kind](tmp_path)
    storms = dx.fit_maxstable(MAXIMA, dx.BrownResnick()).storms(50, seed=0)
    storms.save(store)
    if kind == "icechunk":
        store.session.commit("Save the storms")
    with Client(scheduler):
        xr.testing.assert_identical(dx.load(store).catalogue, storms.catalogue)
