"""Exposure on any grid or at points, against sums and overlaps that are worked out by hand."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from known_fits import known_fit
from samples import raised

import dxtreme as dx
from dxtreme.data.space.amounts import joined_to_sites
from dxtreme.data.space.sites import Sites

MODEL = dx.BrownResnick(range=50, smooth=1)
LAT = np.array([45.0, 45.5, 46.0, 46.5])
LON = np.array([-1.0, -0.5, 0.0, 0.5, 1.0, 1.5])
VALUES = np.arange(1.0, 25).reshape(4, 6)
OWN = xr.DataArray(VALUES, {"lat": LAT, "lon": LON})


def joined(amounts, like=OWN, used=None):
    used = np.ones(like.size, bool) if used is None else np.ravel(used)
    found = joined_to_sites("exposure", amounts, like, Sites.of(like), used)
    return found._replace(at_sites=found.at_sites.reshape(like.shape))


def on_plane(values, x, y, **attrs):
    coords = {"y": ("y", np.array(y, float), attrs), "x": ("x", np.array(x, float), attrs)}
    return xr.DataArray(np.array(values, float), coords, ("y", "x"))


def at_points(values, lon, lat):
    return xr.DataArray(values, {"lon": ("asset", lon), "lat": ("asset", lat)}, "asset")


def turned(values, step=1.0):
    """A grid around 8 E, 47 N whose rows run 30 degrees off east, in cells of `step` x 10 km."""
    row, column = np.indices(np.shape(values))
    along = 1e4 * (step * (column + 0.5) + 1j * step * (row + 0.5)) * np.exp(1j * np.radians(30))
    lon, lat = pyproj.Proj(proj="aeqd", lon_0=8, lat_0=47)(along.real, along.imag, inverse=True)
    return xr.DataArray(values, {"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)}, ("j", "i"))


FINER = xr.DataArray(
    np.kron(VALUES, np.ones((5, 5))) / 25,
    {"lat": 44.8 + np.arange(20) / 10, "lon": -1.2 + np.arange(30) / 10},
)
SAME_PLACES = {
    "turned over": OWN[::-1, ::-1].T,
    "other names": OWN.rename(lat="latitude", lon="longitude").expand_dims(band=[1]),
    "0 to 360": OWN.assign_coords(lon=LON % 360).sortby("lon"),
    "rounded": OWN.assign_coords(lat=LAT + 1e-5, lon=LON - 1e-5),
    "no coordinates": OWN.drop_vars(["lat", "lon"]),
    "finer": FINER,
    "finer and lazy, 0 to 360": FINER.assign_coords(lon=FINER.lon % 360).sortby("lon").chunk(7),
    "points": FINER.stack(asset=["lat", "lon"])[::-1],
}


@pytest.mark.parametrize("amounts", SAME_PLACES.values(), ids=SAME_PLACES)
def test_the_same_values_in_another_form_reach_the_same_sites(amounts):
    found = joined(amounts)
    np.testing.assert_allclose(found.at_sites, VALUES)
    assert found.outside < 1e-12


def test_a_coarser_cell_is_shared_by_area():
    coarse = xr.DataArray([[8.0, 0], [0, 4]], {"lat": [45.25, 46.25], "lon": [-0.5, 1.0]})
    bands = np.diff(np.sin(np.radians([44.75, 45.25, 45.75, 46.25, 46.75])))
    expected = np.zeros((4, 6))
    expected[:2, :3] = 8 * bands[:2, None] / bands[:2].sum() / 3
    expected[2:, 3:] = 4 * bands[2:, None] / bands[2:].sum() / 3
    np.testing.assert_allclose(joined(coarse).at_sites, expected)


def test_a_shifted_grid_keeps_its_total_and_a_wider_one_loses_what_is_outside():
    sites = on_plane(np.zeros((2, 3)), [0, 1, 2], [0, 1], units="km")
    shifted = on_plane([[4, 8, 12], [0, 0, 0]], [250, 1250, 2250], [0, 1000], units="m")
    np.testing.assert_allclose(joined(shifted, sites).at_sites[0], [3, 1 + 6, 2 + 12])
    wider = joined(on_plane(np.ones((2, 5)), np.arange(5) - 0.75, [0, 1]), sites)
    np.testing.assert_allclose(wider.at_sites, 1)
    assert wider.outside == pytest.approx(0.4)


def test_dropped_rows_and_a_repeated_meridian_move_no_value():
    part = OWN.isel(lon=[0, 1, 5])
    np.testing.assert_allclose(joined(part).at_sites, OWN.where(OWN.lon.isin(part.lon), 0))
    globe = xr.DataArray(np.zeros((2, 4)), {"lat": [-45, 45], "lon": [0, 90, 180, 270]})
    closed = xr.DataArray(np.ones((2, 5)), {"lat": [-45, 45], "lon": [-180, -90, 0, 90, 180]})
    np.testing.assert_allclose(joined(closed, globe).at_sites[0], [1, 1, 2, 1])
    halves = xr.DataArray([[2, 0, 0, 4]] * 2, {"lat": [-45, 45], "lon": [-135, -45, 45, 135]})
    np.testing.assert_allclose(joined(halves, globe).at_sites[0], [0, 2, 3, 1])


def test_points_go_to_the_cell_that_holds_them():
    rng = np.random.default_rng(0)
    lon, lat, values = rng.uniform(-2, 2, 5000), rng.uniform(44, 47, 5000), rng.random(5000)
    edges = [44.75 + np.arange(5) / 2, -1.25 + np.arange(7) / 2]
    lon[0] = np.nan
    expected = np.histogram2d(lat[1:], lon[1:], edges, weights=values[1:])[0]
    found = joined(at_points(values, lon % 360, lat))
    np.testing.assert_allclose(found.at_sites, expected)
    assert found.outside == pytest.approx(1 - expected.sum() / values.sum())


def test_curvilinear_grids_in_any_order_and_of_any_fineness():
    sites = turned(VALUES)
    finer = turned(np.kron(VALUES, np.ones((3, 3))) / 9, step=1 / 3)
    for amounts in (sites[::-1], sites.T.rename(j="a", i="b"), finer):
        np.testing.assert_allclose(joined(amounts, sites).at_sites, VALUES)
    coarse = VALUES[:2, :3]
    shared = joined(turned(coarse, step=2), sites)
    np.testing.assert_allclose(shared.at_sites, np.kron(coarse, np.ones((2, 2))) / 4)
    assert joined(turned(np.ones((4, 8))), sites).outside == pytest.approx(0.25)


def test_a_projected_map_without_degrees_is_placed_by_its_grid_mapping():
    x, y = pyproj.Transformer.from_crs(4326, 3035, always_xy=True).transform(0.5, 46.0)
    amounts = on_plane([[1, 2], [3, 4]], [x, x + 1000], [y, y + 1000], units="m")
    amounts = amounts.assign_coords(spatial_ref=((), 0, {"crs_wkt": pyproj.CRS(3035).to_wkt()}))
    assert joined(amounts).at_sites[2, 3] == pytest.approx(10)


def test_gauges_take_labels_or_what_is_nearest():
    coords = {"lon": ("station", [8, 8, 8.2, 8.4]), "lat": ("station", [47, 47, 47.1, 47])}
    gauges = xr.DataArray([1.0, 2, 3, 4], {"station": list("abcd")} | coords, "station")
    assert joined(gauges[::-1], gauges).at_sites.tolist() == [1, 2, 3, 4]
    named = joined(xr.DataArray([1, 2, 3, 4], {"station": list("ddbz")}), gauges)
    assert named.at_sites.tolist() == [0, 3, 0, 3]
    assert named.outside == pytest.approx(0.4)
    assets = at_points([1, 2, 3, 4], [8.01, 8.39, 8.41, 20], [47, 47, 47.02, 47])
    nearest = joined(assets.rename(asset="station"), gauges, [False, True, True, True])
    assert nearest.at_sites.tolist() == [0, 1, 0, 5]
    assert nearest.outside == pytest.approx(0.4)
    cells = xr.DataArray(np.ones((2, 2)), {"lat": [47.0, 47.1], "lon": [8.1, 8.3]})
    shared = joined(cells, gauges).at_sites
    assert shared.sum() == pytest.approx(4)
    assert shared[0] == pytest.approx(shared[3], rel=1e-3)


@pytest.mark.parametrize(
    ("amounts", "words"),
    [
        (OWN.where(OWN > 1), "fillna"),
        (FINER.where(FINER.lat > 45.25), "fillna"),
        (FINER.where(FINER.lat > 44.85, -9999), "not negative"),
        (at_points([1, np.nan], [0, 0], [45, 45]), "fillna"),
        (OWN.assign_coords(lat=LAT - 20), "None of the exposure"),
        (OWN.assign_coords(lat=LAT + 60), "pass 90"),
        (OWN.expand_dims(line=2), "'line'"),
        (xr.DataArray([1, 2], dims="asset"), "neither the positions"),
    ],
)
def test_what_cannot_be_placed_is_refused(amounts, words):
    with pytest.raises(dx.InputError, match=words):
        joined(amounts)


def test_a_finer_grid_may_mask_part_of_a_cell():
    found = joined(FINER.where(FINER.lat > 44.85)).at_sites
    np.testing.assert_allclose(found, VALUES * [[0.8], [1], [1], [1]])


@pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
def test_losses_and_shares_use_the_join_and_doubt_what_is_left_out():
    def damage(values):
        return np.clip((values - 50) / 60, 0, 1)

    land = OWN.lat > 45
    storms = known_fit(MODEL, OWN.to_dataset(name="a"), land).storms(50).persist()
    inland = FINER.where(FINER.lat > 45.25, 0)
    np.testing.assert_allclose(storms.loss(inland, damage), storms.loss(OWN.where(land), damage))
    np.testing.assert_allclose(
        storms.area_share(10, weights=inland), storms.area_share(10, weights=OWN)
    )
    assert raised(storms.loss, inland, damage) == []
    assert raised(storms.loss, 1, damage) == []
    assert raised(storms.area_share, 10, weights=OWN) == []
    assert raised(storms.area_share, 10, weights=FINER) == ["exposure_left_out"]
    assert raised(storms.loss_curves, OWN, damage) == ["exposure_left_out"]
    assets = at_points([70, 20, 10], [0, 0, 30], [46, 45, 46])
    words = "30% of the exposure .* 10% lies outside the domain and 20% lies at sites without"
    with pytest.warns(dx.DxtremeWarning, match=words):
        storms.loss(assets, damage)
