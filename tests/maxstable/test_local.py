import numpy as np
import pytest
import xarray as xr
from samples import frechet_field, gumbel_field, stations

import dxtreme as dx
from dxtreme.maxstable import local


def window(data, y, x, radius):
    return np.hypot(data.x - x, data.y - y) <= radius


@pytest.mark.parametrize("reuse", [False, True])
@pytest.mark.parametrize("model", [dx.BrownResnick(), dx.BrownResnick(ratio=None, angle=None)])
def test_each_site_has_the_fit_of_its_window(model, reuse, monkeypatch):
    monkeypatch.setattr(local, "_CALL_TERMS", 0 if reuse else np.inf)
    monkeypatch.setattr("dxtreme.parallel.tiles._TILE_WINDOWS", 30)
    data = gumbel_field(ny=8, nx=10, ratio=0.7, angle=1.5)
    data = data.where((data.time != 1960 + data.x) & ((data.x != 4) | (data.y != 3)))
    maps = dx.fit_local(data.chunk(x=4), model, radius=3.5, max_distance=2)
    assert maps.status[3, 4] == 1 and (maps.status == 0).sum() == 79
    for y, x in [(0, 0), (3, 5), (4, 4), (7, 2), (5, 9)]:
        alone = dx.fit_maxstable(
            data, model, max_distance=2, where=window(data, y, x, 3.5), stderr="sandwich"
        )
        site = {"y": y, "x": x}
        xr.testing.assert_allclose(maps.params.sel(site, drop=True), alone.params, rtol=1e-8)
        xr.testing.assert_allclose(maps.stderr.sel(site, drop=True), alone.stderr, rtol=1e-3)
        assert maps.n_pairs.sel(site) == alone.n_pairs
        assert maps.loglik.sel(site) == pytest.approx(alone.loglik, abs=1e-4)


def test_two_halves_with_different_ranges():
    west, east = (frechet_field(10, 12, 150, seed, range=r) for seed, r in enumerate((1.5, 5)))
    data = xr.concat([west, east.assign_coords(x=east.x + 12)], "x")
    length = dx.fit_local(data, dx.BrownResnick(), radius=4, margins="frechet").params["range"]
    np.testing.assert_allclose(length.sel(x=slice(0, 7)), 1.5, rtol=0.2)
    np.testing.assert_allclose(length.sel(x=slice(16, 23)), 5, rtol=0.35)
    assert length.sel(x=slice(16, 23)).mean() == pytest.approx(5, rel=0.15)


def test_thin_and_flat_windows_get_a_status():
    data = frechet_field(5, 5)
    with pytest.warns(dx.DxtremeWarning, match="16 have under 10 pairs.*9 did not converge"):
        maps = dx.fit_local(data, dx.BrownResnick(), radius=1.5, max_distance=1, margins="frechet")
    assert maps.params["range"].isnull().all() and maps.status[0, 0] == 2 and maps.status[2, 2] == 5


def test_maps_are_saved_and_bootstrapped(tmp_path):
    data, options = gumbel_field(), {"max_distance": 2}
    maps = dx.fit_local(data, dx.BrownResnick(), radius=3, **options)
    maps.save(tmp_path / "a.zarr")
    loaded = dx.load(tmp_path / "a.zarr", data=data)
    xr.testing.assert_identical(loaded.extremal_coefficient(2), maps.extremal_coefficient(2))
    assert repr(loaded) == repr(maps)
    boot = dx.bootstrap(loaded, 3)
    alone = dx.bootstrap(
        dx.fit_maxstable(data, dx.BrownResnick(), where=window(data, 2, 3, 3), **options), 3
    )
    xr.testing.assert_allclose(
        boot.replicates.sel(y=2, x=3, drop=True), alone.replicates, rtol=2e-5
    )
    assert boot.clic.sel(y=2, x=3) == pytest.approx(alone.clic, rel=1e-6)


def test_bad_radii_are_refused(monkeypatch):
    for radius in (0, None, np.inf):
        with pytest.raises(ValueError, match="radius must be"):
            dx.fit_local(gumbel_field(), dx.BrownResnick(), radius=radius)
    monkeypatch.setattr("dxtreme.parallel.plan.MAX_WINDOW_PAIRS", 1000)
    with pytest.raises(ValueError, match="Lower radius"):
        dx.fit_local(gumbel_field(), dx.BrownResnick(), radius=4)


def test_a_coordinate_named_like_a_parameter_keeps_apart_from_it():
    data = dx.simulate(dx.BrownResnick(range=2, smooth=1), stations(15), 40, seed=0)
    data = np.log(data).assign_coords(location=("station", list("abcdefghijklmno")))
    maps = dx.fit_local(data, dx.BrownResnick(smooth=1), radius=9)
    assert (maps.params["elevation"] == 0).all() and (maps.params.site_elevation > 0).all()
    assert maps.margins.params["location"].site_location[1] == "b"
