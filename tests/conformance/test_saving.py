"""Every fit comes back from its store, and takes back only its own data."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from family_cases import (
    REPLICATES,
    assert_same_fit,
    every_case,
    every_optimised_case,
    maxima,
)

import dxtreme as dx
from dxtreme.inference.results import estimate_of

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")

#: The data, what only this process knows, and what follows from the fields that are compared.
NOT_COMPARED = {"data", "source", "checked", "warned", "parameters", "surface", "site_inputs"}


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


def assert_same_state(loaded, saved):
    """Two estimates agree in every field but their data, whatever fields their family adds."""
    assert type(loaded) is type(saved)
    xr.testing.assert_equal(loaded.inputs, saved.inputs)
    for field in dataclasses.fields(saved):
        found, right = getattr(loaded, field.name), getattr(saved, field.name)
        if field.name == "first_step" and right is not None:
            assert_same_state(loaded.margins, saved.margins)
        elif field.name in NOT_COMPARED:
            continue
        elif isinstance(right, xr.Dataset | xr.DataArray):
            xr.testing.assert_equal(found, right)
        elif isinstance(right, pd.DataFrame):
            pd.testing.assert_frame_equal(found, right, check_like=True, check_dtype=False)
        elif field.name == "blocks":
            np.testing.assert_equal(found.start, right.start)
            assert found.length == right.length
        else:
            assert found == right, field.name


@every_case
def test_saving_drops_no_field_of_an_estimate(case, saved):
    assert_same_state(estimate_of(dx.load(saved(case))), estimate_of(case.fit))


@pytest.mark.parametrize(
    "sites",
    [
        xr.Dataset(coords={"x": [0.5, 7.0]}),
        xr.Dataset(coords={"station": ["a", "b"], "x": ("station", [0.5, 7.0], {"units": "km"})}),
    ],
)
def test_a_surface_comes_back_at_the_sites_that_it_was_moved_to(sites, tmp_path):
    fit = dx.fit_gev(maxima(), location="1 + x", pooled=True)
    moved = fit.at_sites(sites)
    dx.bootstrap(moved, 2).save(tmp_path / "boot.zarr")
    loaded = dx.load(tmp_path / "boot.zarr", data=maxima()).fit
    xr.testing.assert_identical(loaded.return_level(10), moved.return_level(10))
    intercept, slope = fit.params["location_coef"].values
    np.testing.assert_allclose(loaded.at()["location"], intercept + slope * np.array([0.5, 7.0]))
    assert_same_state(estimate_of(loaded), estimate_of(moved))


@pytest.mark.slow
def test_parts_of_fits_come_back_as_they_were(tmp_path):
    data = maxima()
    regions = dx.fit_maxstable(data, dx.Smith(), regions=xr.where(data.x < 2, "west", "east"))
    joint = dx.fit_maxstable(data, dx.Smith(), joint=True)
    for k, part in enumerate([regions.sel(region="east"), joint.margins]):
        part.save(tmp_path / f"{k}.zarr")
        loaded = dx.load(tmp_path / f"{k}.zarr")
        assert_same_state(estimate_of(loaded), estimate_of(part))
        assert repr(loaded) == repr(part)
