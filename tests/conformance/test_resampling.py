"""Every family has the same bootstrap."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import xarray as xr
from family_cases import (
    REPLICATES,
    every_optimised_case,
)

import dxtreme as dx
from dxtreme.inference.resampling import replicates

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")

OF_THE_FIT_ALONE = (
    "stderr",
    "covariance",
    "loglik",
    "clic",
    "n",
    "n_outside",
    "n_events",
    "extremal_index",
)


@pytest.fixture
def refitted(monkeypatch):
    """The number of replicates that each bootstrap had to compute."""
    counts, run_batches = [], replicates.run_batches

    def counted(refits, weights):
        counts.append(len(weights))
        return run_batches(refits, weights)

    monkeypatch.setattr(replicates, "run_batches", counted)
    return counts


@every_optimised_case
def test_a_replicate_has_its_parameters_and_nothing_of_the_fit(case):
    boot, seen = case.boot, []
    found = boot.apply(lambda replicate: case.quantity(seen.append(replicate) or replicate))
    assert (found.std("replicate") > 0).all()
    xr.testing.assert_equal(seen[-1].params, boot.replicates.isel(replicate=-1, drop=True))
    for name in filter(lambda name: hasattr(case.result, name), OF_THE_FIT_ALONE):
        with pytest.raises(dx.InputError, match="A replicate has its own parameters"):
            getattr(seen[-1], name)
    assert "resampled" in repr(seen[-1])


@every_optimised_case
def test_a_store_is_resumed_and_belongs_to_its_fit(case, tmp_path, refitted):
    right, path = case.boot, tmp_path / "boot.zarr"
    refitted.clear()
    for n in (REPLICATES - 1, REPLICATES, 2):
        assert dx.bootstrap(case.fit, n, store=path).replicates.sizes["replicate"] == n
    assert refitted == [REPLICATES - 1, 1]
    loaded = dx.load(path)
    xr.testing.assert_allclose(loaded.replicates, right.replicates, rtol=1e-9)
    assert loaded.doubts == right.doubts and repr(loaded) == repr(right)
    with pytest.raises(dx.OutputExistsError, match="seed was 0 and is now 1"):
        dx.bootstrap(case.fit, 2, seed=1, store=path)
    with pytest.raises(dx.OutputExistsError, match="the input"):
        dx.bootstrap(case.fit_to((case.data + 1).assign_attrs(case.data.attrs)), 2, store=path)


@every_optimised_case
def test_a_bootstrap_can_be_pickled(case):
    twin = pickle.loads(pickle.dumps(case.boot))
    xr.testing.assert_identical(twin.intervals(), case.boot.intervals())
    xr.testing.assert_identical(twin.apply(case.quantity), case.boot.apply(case.quantity))


@every_optimised_case
def test_threads_that_share_a_fit_each_get_their_own_replicates(case):
    def replicates(block):
        return dx.bootstrap(case.fit, REPLICATES, block=block).replicates

    apart = [case.boot.replicates, replicates(2)]
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(replicates, [None, 2]))
    for found, right in zip(together, apart, strict=True):
        xr.testing.assert_allclose(found, right, rtol=1e-9)
    assert not apart[0].equals(apart[1])
