"""Sites, tiles and the pairwise sum."""

import dask.array as da
import numpy as np
import oracles
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from samples import expecting, flat, grid, nothing_computed, tiles_of

import dxtreme as dx
from dxtreme.data.space.areas import cell_areas
from dxtreme.data.space.sites import Sites
from dxtreme.parallel.pairs import Pairs
from dxtreme.parallel.plan import Plan

MODEL = {"range": 2.0, "smooth": 1.3, "ratio": 0.7, "angle": 0.5}


def noise(sites, n=5, seed=0):
    shape = (n, *sites.sizes.values())
    values = -1 / np.log(np.random.default_rng(seed).uniform(size=shape))
    return xr.DataArray(values, sites.coords, ("time", *sites.sizes))


def globe(step):
    return xr.Dataset(coords={"lat": np.arange(90, -91, -step), "lon": np.arange(0, 360, step)})


def tile_pairs(plan):
    sites = plan.sites
    return [
        Pairs.within(sites.points[t.sites], t.n_own, plan.reach, sites.coincident)
        for t in plan.tiles
    ]


@pytest.mark.slow
@given(
    st.integers(2, 7),
    st.integers(2, 7),
    st.sampled_from([40, 300, 2000, 10**9]),
    st.sampled_from([1.0, 1.5, 8**0.5, 4.0, np.inf]),
    st.permutations(["time", "y", "x"]),
    st.sampled_from([None, 1, 2, 3]),
    st.integers(0, 999),
)
def test_tiled_sum_equals_the_double_loop(ny, nx, terms, max_distance, dims, chunk, seed):
    rng = np.random.default_rng(seed)
    data = noise(grid(ny, nx), 11, seed)
    data = data.where(rng.uniform(size=data.shape) > 0.1)
    mask = data.copy(data=rng.uniform(size=data.shape) > 0.2) & (rng.uniform(size=(ny, nx)) > 0.2)
    mask[:, 0, :2] = True
    z, x, y = flat(data.where(mask))
    expected = oracles.loglik_by_time(z, oracles.pairs_within(x, y, max_distance), MODEL).sum()
    data = data.isel(y=rng.permutation(ny), x=rng.permutation(nx)).transpose(*dims)
    with tiles_of(terms):
        found = dx.pairwise_loglik(
            data if chunk is None else data.chunk(x=chunk, y=2, time=6),
            dx.BrownResnick(**MODEL),
            max_distance=max_distance,
            where=mask,
        )
    assert found == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("terms", [500, 10**9])
@pytest.mark.parametrize("layout", ["globe", "curvilinear", "stations"])
def test_sums_on_the_sphere(layout, terms):
    rng = np.random.default_rng(1)
    lon, lat = (rng.uniform(150, 210, (5, 8)) + 180) % 360 - 180, rng.uniform(40, 89, (5, 8))
    sites = {
        "globe": globe(30),
        "curvilinear": xr.Dataset(coords={"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)}),
        "stations": xr.Dataset(coords={"lon": ("id", lon.ravel()), "lat": ("id", lat.ravel())}),
    }[layout]
    data, params = noise(sites), MODEL | {"range": 2000.0}
    z, x, y = flat(data)
    weight = rng.uniform(0.5, 2, len(x))
    pairs = oracles.pairs_within(x, y, 3500, sphere=True)
    expected = oracles.loglik_by_time(z, pairs, params, weight / weight.mean()).sum()
    weights = data[0].copy(data=weight.reshape(data.shape[1:]))
    with tiles_of(terms):
        found = dx.pairwise_loglik(
            data, dx.BrownResnick(**params), max_distance=3500, weights=weights
        )
    assert found == pytest.approx(expected, rel=1e-11)


def test_rotated_pole_grids_use_true_latitude(data_dir):
    tas = dx.open_dataset(data_dir / "formats" / "cordex_rotated_pole.nc")["tas"]
    assert Sites.of(tas).names == ("lon", "lat") and Sites.of(tas).dims == ("rlat", "rlon")
    assert np.median(cell_areas(tas, Sites.of(tas))) == pytest.approx((0.22 * 111.2) ** 2, rel=0.03)


def test_cell_areas_cover_the_globe():
    sites = globe(10).roll(lon=7, roll_coords=True)
    assert cell_areas(sites, Sites.of(sites)).sum() == pytest.approx(4 * np.pi * 6371**2)


def test_default_distance_is_kohs_truncation_also_in_float32():
    steps = 0.1 * np.arange(25)
    for dtype in ("f8", "f4"):
        sites = Sites.of(
            xr.Dataset(coords={"y": (40 + steps).astype(dtype), "x": (300 + steps).astype(dtype)})
        )
        for distance in (None, 0.1 * 8**0.5):
            plan = Plan.make(sites, np.zeros(625, int), 444, distance)
            assert sum(len(pairs.first) for pairs in tile_pairs(plan)) == 6768


def test_tiles_of_a_globe_are_balanced_by_pairs():
    sites = Sites.of(globe(2))
    with tiles_of(1_000_000):
        plan = Plan.make(sites, np.zeros(len(sites), int), 45, 640)
    counts = np.array([len(pairs.first) for pairs in tile_pairs(plan)])
    own = np.array([tile.n_own for tile in plan.tiles])
    assert own.sum() == len(sites) and own.max() > 5 * own.min()
    assert counts.max() < 1.6 * counts.mean()


@expecting("dependence")
def test_poles_warn_unless_weighted_by_area():
    data, model = noise(globe(3), 12), dx.BrownResnick(range=None, smooth=1)
    options = {"margins": "frechet", "max_distance": 700}
    data = xr.ufuncs.maximum(data, 2 * data.isel(lat=0, lon=0, drop=True)) / 3  # A shared storm.
    with pytest.warns(dx.DxtremeWarning, match="weights='area'"):
        dx.fit_maxstable(data, model, **options)
    edges = np.radians(np.clip([data.lat + 1.5, data.lat - 1.5], -90, 90))
    bands = data.lat.copy(data=np.sin(edges[0]) - np.sin(edges[1]))
    by_name, by_hand = (
        dx.fit_maxstable(data, model, weights=w, **options) for w in ("area", bands)
    )
    assert by_name.loglik == pytest.approx(by_hand.loglik, rel=1e-12)


def test_hopeless_distances_are_refused_before_reading():
    sites = grid(1000, 1000)
    million = xr.DataArray(da.ones((45, 1000, 1000)), sites.coords, ("time", "y", "x"))
    with nothing_computed():
        for distance in (np.inf, 900):
            with pytest.raises(
                ValueError, match=r"1,000,000 sites .*e\+11 pairs.*Lower max_distance"
            ):
                dx.fit_maxstable(million, dx.BrownResnick(), max_distance=distance)
        with pytest.raises(ValueError, match="the closest are 1 apart"):
            dx.fit_maxstable(million[:, :9, :9], dx.BrownResnick(), max_distance=0.5)
