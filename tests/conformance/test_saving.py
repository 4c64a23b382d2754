"""Every fit comes back from its store, and takes back only its own data."""

import pickle

import pytest
import xarray as xr
from family_cases import (
    REPLICATES,
    assert_same_fit,
    every_case,
    every_optimised_case,
)

import dxtreme as dx

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """Gives the path at which a case's fit is saved."""
    folder = tmp_path_factory.mktemp("fits")

    def path_of(case):
        if not (path := folder / f"{case.name}.zarr").exists():
            case.fit.save(path)
        return path

    return path_of


@every_case
def test_a_loaded_fit_is_the_same_without_its_data(case, saved):
    loaded = dx.load(saved(case))
    assert_same_fit(case, loaded)
    assert_same_fit(case, pickle.loads(pickle.dumps(loaded)))


@every_optimised_case
def test_a_loaded_fit_resamples_only_with_its_data(case, saved):
    with pytest.raises(dx.InputError, match=r"dxtreme.load\(path, data="):
        dx.bootstrap(dx.load(saved(case)), REPLICATES)
    loaded = pickle.loads(pickle.dumps(dx.load(saved(case), data=case.data)))
    xr.testing.assert_allclose(
        dx.bootstrap(loaded, REPLICATES).replicates, case.boot.replicates, rtol=1e-9
    )


@every_case
def test_other_data_is_refused(case, saved):
    data = case.data
    assert type(dx.load(saved(case), data=data.chunk(time=20 * len(data) // 50))) is case.result
    for other in (data.where(data < data.max(), data.max() + 1e-6), data[len(data) // 5 :]):
        with pytest.raises(dx.InputError, match=r"data= is not|does not cover"):
            dx.load(saved(case), data=other)
