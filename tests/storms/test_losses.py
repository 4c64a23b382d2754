"""Terms, regions and yearly tables against plain NumPy, and the files for loss models."""

import datetime
import json

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

import dxtreme as dx
from dxtreme.storms import portfolio, tables

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")

YEARS = 400


def damage(values):
    return np.clip((values - 45) / 30, 0, 1)


@pytest.fixture(scope="module")
def daily():
    rng = np.random.default_rng(0)
    days = xr.date_range("1991", "2020-12-31")
    values = rng.exponential(5, (len(days), 1, 1)) + rng.exponential(4, (len(days), 3, 4))
    values[:, 0, 0] = np.nan
    coords = {"time": days, "lat": [52.0, 51.0, 50.0], "lon": [356.0, 357.0, 358.0, 359.0]}
    return xr.DataArray(values, coords, attrs={"units": "mm"})


@pytest.fixture(scope="module")
def storms(daily):
    return dx.fit_events(daily).storms(YEARS).persist()


@pytest.fixture(scope="module")
def matrix(storms):
    return storms.to_matrix().toarray()


@pytest.fixture(scope="module")
def houses(storms):
    """Points near the centres of cells, several to a cell, and the column of each."""
    rng = np.random.default_rng(1)
    column = rng.integers(11, size=40)
    coords = {
        k: ("house", storms.sites[k].values[column] + rng.uniform(-0.4, 0.4, 40))
        for k in ("lat", "lon")
    }
    coords["county"] = "house", rng.choice(["east", "west"], 40)
    return xr.DataArray(rng.uniform(100, 900, 40), coords, "house"), column


def test_terms_apply_to_each_point_and_regions_add_up(storms, matrix, houses, monkeypatch):
    monkeypatch.setattr(portfolio, "_PAIRS_AT_ONCE", 500)
    value, column = houses
    right = np.clip(damage(matrix[:, column]) * value.values - 20, 0, 0.3 * value.values)
    terms = {"deductible": 20, "limit": 0.3 * value}
    np.testing.assert_allclose(storms.loss(value, damage, **terms), right.sum(axis=1))
    by_county = storms.loss(value, damage, **terms, by="county")
    west = right[:, value["county"] == "west"].sum(axis=1)
    np.testing.assert_allclose(by_county.sel(county="west"), west)

    years = storms.year_losses(value, damage, **terms, by="county").sel(county="west")
    of_years = pd.Series(west).groupby(storms.catalogue["year"].values)
    for name, reduce in (("largest_event", "max"), ("yearly_total", "sum")):
        np.testing.assert_allclose(
            years[name], of_years.agg(reduce).reindex(range(YEARS), fill_value=0)
        )


def test_curves_may_differ_by_site(storms, matrix, daily):
    start = xr.DataArray(np.arange(40.0, 52).reshape(3, 4), daily[0].drop_vars("time").coords)
    own = start.values.ravel()[1:]
    right = np.clip((matrix - own) / 10, 0, 1).sum(axis=1)
    by_function = storms.loss(1, lambda value, site: np.clip((value - own[site]) / 10, 0, 1))
    intensity = xr.DataArray(np.arange(30.0, 70), dims="intensity")
    table = ((intensity - start) / 10).clip(0, 1).assign_coords(intensity=intensity)
    for found in (by_function, storms.loss(1, table.sortby("lat"))):
        np.testing.assert_allclose(found, right, atol=1e-12)


def test_a_border_may_cut_through_the_cells(storms, matrix):
    fine = xr.DataArray(
        np.ones((6, 8)), {"lat": 49.75 + np.arange(6) / 2, "lon": -4.25 + np.arange(8) / 2}
    )
    side = xr.where(fine["lon"] < -3, "west", "east").rename("side")
    found = storms.loss(fine, damage, by=side)
    share = np.tile([4, 2, 0, 0], 3)[1:]
    np.testing.assert_allclose(found.sel(side="west"), damage(matrix) @ share, atol=1e-12)
    np.testing.assert_allclose(found.sum("side"), 4 * damage(matrix).sum(axis=1), atol=1e-12)


def test_the_average_and_the_mean_of_the_tail_follow_from_the_years(storms):
    total = np.sort(storms.year_losses(10, damage, by="lat")["yearly_total"], axis=0)
    curves = storms.loss_curves(10, damage, [10, 50], by="lat")
    fitted = curves.sel(dependence="fitted")
    np.testing.assert_allclose(fitted["average_annual_loss"], total.mean(axis=0))
    np.testing.assert_allclose(
        fitted["yearly_total_tail_mean"], [total[-40:].mean(0), total[-8:].mean(0)]
    )
    # Dependence moves losses between years, and leaves their mean alone.
    average = curves["average_annual_loss"].sum("lat")
    np.testing.assert_allclose(average, average.sel(dependence="total").item(), rtol=0.25)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"deductible": -1}, "not negative"),
        ({"limit": np.nan}, "not negative"),
        ({"limit": [1, 2]}, "one number"),
        ({"deductible": xr.DataArray([1.0], {"lat": [7.0]})}, "labels of the sites"),
        ({"by": "county"}, "name of a coordinate"),
    ],
)
def test_bad_terms_are_refused(storms, terms, message):
    with pytest.raises(dx.InputError, match=message):
        storms.loss(1, damage, **terms)


def intensity_of(file):
    parts = (file[f"intensity/{name}"][:] for name in ("data", "indices", "indptr"))
    return sparse.csr_matrix(tuple(parts), file["intensity"].attrs["shape"]).toarray()


def test_the_file_for_climada(storms, matrix, tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "_STRETCH_ENTRIES", 500)
    storms.to_climada(tmp_path / "rain.h5", hazard_type="RF")
    catalogue = storms.catalogue
    with h5py.File(tmp_path / "rain.h5") as file:
        np.testing.assert_array_equal(intensity_of(file), matrix)
        texts = [file[name].asstr()[:].tolist() for name in ("haz_type", "units", "frequency_unit")]
        assert texts == [["RF"], ["mm"], ["1/year"]]
        np.testing.assert_array_equal(file["event_id"], catalogue["event_id"])
        np.testing.assert_array_equal(file["frequency"], np.full(len(matrix), 1 / YEARS))
        np.testing.assert_array_equal(file["centroids/lon"], storms.sites["lon"] - 360)
        assert len(set(file["event_name"])) == len(matrix) == len(file["fraction/indptr"]) - 1
        dates = [datetime.date.fromordinal(day) for day in file["date"][:].tolist()]
    assert [day.year - 1 for day in dates] == catalogue["year"].values.tolist()
    assert [day.month for day in dates] == catalogue["date"].dt.month.values.tolist()
    with pytest.raises(dx.OutputExistsError):
        storms.to_climada(tmp_path / "rain.h5", hazard_type="RF")


def test_cold_needs_a_baseline_for_climada(daily, matrix, tmp_path):
    cold = dx.fit_events(10 - daily, minima=True).storms(YEARS)
    for baseline in (None, -50):
        with pytest.raises(dx.InputError, match=r"baseline.* at least"):
            cold.to_climada(tmp_path / "cold.h5", hazard_type="CW", baseline=baseline)
    assert not list(tmp_path.iterdir())
    cold.to_climada(tmp_path / "cold.h5", hazard_type="CW", baseline=10)
    with h5py.File(tmp_path / "cold.h5") as file:
        np.testing.assert_allclose(intensity_of(file), matrix, rtol=1e-6)


def test_the_files_for_oasis(storms, matrix, tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "_STRETCH_ENTRIES", 500)
    with pytest.warns(dx.DxtremeWarning, match=f"^{(matrix >= 60).sum()} of") as heard:
        storms.to_oasis(tmp_path, bins=[40, 45, 50, 60])
    assert heard[-1].message.doubt.code == "beyond_bins"
    files = {path.stem: pd.read_csv(path) for path in tmp_path.glob("*.csv")}
    event, area = np.nonzero(matrix >= 40)
    right = [
        event + 1,
        area + 1,
        np.digitize(matrix[event, area], [40, 45, 50]),
        np.ones(len(area)),
    ]
    np.testing.assert_array_equal(files["footprint"].T, right)
    occurrence = files["occurrence"]
    assert list(occurrence) == ["event_id", "period_no", "occ_year", "occ_month", "occ_day"]
    np.testing.assert_array_equal(occurrence["period_no"], storms.catalogue["year"] + 1)
    np.testing.assert_array_equal(files["events"]["event_id"], storms.catalogue["event_id"])
    first = files["areaperil_dict"].iloc[0]
    assert first[["lon_min", "lon_max", "lat_min", "lat_max"]].tolist() == [-3.5, -2.5, 51.5, 52.5]
    assert files["intensity_bin_dict"]["bin_to"].tolist() == [45, 50, 60]
    assert json.loads((tmp_path / "event_set.json").read_text())["number_of_periods"] == YEARS
    with pytest.raises(dx.OutputExistsError):
        storms.to_oasis(tmp_path, bins=10)
    with pytest.raises(dx.InputError, match="rising edges"):
        storms.to_oasis(tmp_path / "other", bins=[3, 2])
