"""Event sets against closed forms, exact simulation and plain sums."""

from unittest import mock

import dask
import numpy as np
import pandas as pd
import pytest
import storms as study
import xarray as xr
from known_fits import known_fit
from samples import MODELS, grid, gumbel_field, model_name, nothing_computed, raised, stations
from scipy import stats

import dxtreme as dx
from dxtreme.io.store import Store
from dxtreme.maxstable.storms import tiling
from dxtreme.study.spelling import with_spelling

pytestmark = pytest.mark.filterwarnings("ignore:The model overstates", "ignore:These storms stand")
MODEL = dx.BrownResnick(range=2, smooth=1)


def damage(values):
    return np.clip((values - 50) / 60, 0, 1)


def small_tiles():
    return mock.patch.multiple(tiling, EXACT_SITES=10, TILE_SITES=70, PART_SITE_YEARS=20_000)


@pytest.fixture(scope="module")
def fit():
    return known_fit(MODEL, grid(16, 16), study.coast(grid(16, 16)))


@pytest.mark.parametrize("model", MODELS, ids=model_name)
def test_every_family_has_the_right_rates_at_sites_and_pairs(model):
    fit = known_fit(model, stations(6))
    maxima = fit.storms(200_000).maxima.compute()
    over = (maxima > fit.margins.return_level(10)).values
    np.testing.assert_allclose(over.mean(axis=0), 0.1, rtol=0.03)
    theta = fit.extremal_coefficient_map({"station": "000"})
    np.testing.assert_allclose((over[:, :1] & over).mean(axis=0), 0.9**theta - 0.8, rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("case", study.CASES)
def test_multiscale_storms_have_the_right_rates_across_tiles(case):
    model, sites = study.CASES[case]
    with mock.patch.multiple(tiling, EXACT_SITES=10, TILE_SITES=100):
        few = sites.isel(dict.fromkeys(sites.dims, slice(20)))
        inland, border, *pairs = study.site_and_pair_errors(model, few, 40_000, (1, 4))
    np.testing.assert_allclose([inland, border, *(error for error, _ in pairs)], 0, atol=0.03)


@pytest.mark.slow
def test_the_area_affected_is_distributed_as_in_exact_fields(fit):
    with small_tiles():
        ours = fit.storms(4000).area_share(10, weights=None)
    fields = fit.simulate(4000, seed=0, frechet=True)
    exact = (fields > -1 / np.log(0.9)).sum(["x", "y"]) / fields[0].count()
    assert stats.ks_2samp(ours.round(6), exact.round(6)).pvalue > 0.01


@pytest.mark.slow
def test_catalogue_footprints_maxima_losses_and_tables_agree(fit):
    with small_tiles():
        storms = fit.storms(12, period=2, seed=4).persist()
    catalogue, level = storms.catalogue, fit.margins.return_level(2)
    maps = xr.concat([storms.footprint(i) for i in catalogue.storm], "storm", coords="different")
    assert not (maps <= level).any() and (np.diff(catalogue["year"]) >= 0).all()
    np.testing.assert_array_equal(catalogue["area"], maps.count(["x", "y"]))
    np.testing.assert_allclose(catalogue["peak"], maps.sel(x=catalogue["x"], y=catalogue["y"]))
    np.testing.assert_allclose(
        catalogue["return_period"], fit.margins.return_period(maps).max(["x", "y"]), 1e-6
    )
    yearly = maps.groupby("year").max().reindex(year=range(12))
    np.testing.assert_allclose(storms.maxima, yearly)
    weights = (1 + level.x).where(level.notnull())
    share = weights.where(yearly > fit.margins.return_level(7)).sum(["x", "y"]) / weights.sum()
    np.testing.assert_allclose(storms.area_share(7, weights=weights), share)
    np.testing.assert_allclose(
        storms.loss(weights, damage), (weights * damage(maps)).sum(["x", "y"])
    )
    dense = maps.sel(x=storms.sites["x"], y=storms.sites["y"]).fillna(0)
    np.testing.assert_allclose(storms.to_matrix().toarray(), dense)
    table = storms.to_table()
    np.testing.assert_allclose(
        dense.values[table["event_id"] - 1, table["centroid"]], table["intensity"]
    )


@pytest.mark.slow
def test_one_seed_gives_the_same_storms_anywhere_and_more_years_extend_them(fit, scheduler):
    with small_tiles():
        with nothing_computed():
            storms = fit.storms(600, seed=1)
            assert storms.maxima.chunks and "600 years" in repr(storms)
        fewer, other = fit.storms(100, seed=1).catalogue, fit.storms(100, seed=2).catalogue
    with dask.config.set(scheduler="synchronous"):
        here = storms.catalogue
    with pytest.importorskip("distributed").Client(scheduler), small_tiles():
        xr.testing.assert_identical(fit.storms(600, seed=1).catalogue, here)
    xr.testing.assert_identical(fewer, here.isel(storm=here["year"] < 100))
    assert not other.equals(fewer)


@pytest.mark.slow
def test_a_store_resumes_and_belongs_to_its_settings(fit, tmp_path):
    path, write, written = tmp_path / "storms.zarr", Store.write, []

    def failing(store, groups):
        written.append(1)
        if len(written) == 4:
            raise KeyboardInterrupt
        write(store, groups)

    with small_tiles(), mock.patch.object(Store, "write", failing):
        with pytest.raises(KeyboardInterrupt):
            fit.storms(500, store=path)
        resumed, right = fit.storms(500, store=path), fit.storms(500)
    assert len(written) == 8 + 2  # The parts, the one that failed, and the settings.
    right.save(tmp_path / "saved.zarr")
    for each in (resumed, dx.load(path), dx.load(tmp_path / "saved.zarr")):
        xr.testing.assert_identical(each.catalogue, right.catalogue)
        assert each.doubts == right.doubts
    with pytest.raises(dx.OutputExistsError, match="seed was 0"):
        fit.storms(500, seed=1, store=path)


def test_minima_seasons_trends_and_a_set_without_storms():
    monthly = gumbel_field(ny=2, nx=2, n=480).assign_coords(
        time=xr.date_range("1981", periods=480, freq="MS")
    )
    for by, at in (("season", {"season": "JJA", "year": 2020}), (None, {"year": 2020})):
        margins = dx.fit_gev(-monthly, location="1 + year", minima=True, by=by)
        fit = dx.fit_maxstable(-monthly, MODEL, margins=margins)
        under = fit.storms(40_000, **at).maxima < margins.return_level(10, **at)
        assert float(under.mean()) == pytest.approx(0.1, rel=0.04)
    empty = fit.storms(1, period=1e9, year=2020)
    assert empty.catalogue.sizes["storm"] == 0 == empty.area_share(1e9).sum()
    assert empty.maxima.isnull().all() and empty.to_matrix().shape == (0, 4)


@pytest.mark.slow
def test_loss_curves_meet_their_closed_forms():
    fit = known_fit(MODEL, grid(2, 2))
    curves = fit.storms(100_000).loss_curves(1.0, damage, [100])["largest_event"].sel(period=100)
    one, rarer = (
        damage(fit.margins.return_level(t)[0, 0].item()) for t in (100, 1 / (1 - 0.99**0.25))
    )
    np.testing.assert_allclose(
        curves.sel(dependence=["total", "none"]), [4 * one, rarer], rtol=0.04
    )
    for model, kind in (
        (dx.BrownResnick(range=1e4, smooth=1), "total"),
        (dx.Smith(range=0.01), "none"),
    ):
        curves = known_fit(model, grid(2, 2)).storms(100_000).loss_curves(1.0, damage, [20, 100])
        xr.testing.assert_allclose(
            *(curves.sel(dependence=k, drop=True) for k in ("fitted", kind)), rtol=0.06
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
def test_limits_of_losses_come_from_the_bootstrap_of_the_same_fit(fit):
    own = dx.fit_maxstable(gumbel_field(ny=3, nx=3, n=60) + 20, dx.BrownResnick())
    storms, boot = own.storms(2000), dx.bootstrap(own, 20)
    curves = storms.loss_curves(1.0, damage, [50], bootstrap=boot)
    lower, upper = curves["yearly_total_limits"].values[0]
    assert lower < curves["yearly_total"].sel(dependence="fitted") < upper
    again = [
        own.storms(2000, seed=k).loss_curves(1.0, damage, [50])["yearly_total"][0, 0]
        for k in range(8)
    ]
    assert upper - lower > 1.5 * 3.29 * np.std(again)  # Wider than simulation error alone.
    with pytest.raises(dx.InputError, match="that of the fit"):
        fit.storms(200).loss_curves(1.0, damage, bootstrap=boot)


@pytest.mark.filterwarnings("error::dxtreme.DxtremeWarning")
def test_overstated_areas_and_truncated_losses_are_in_doubt(fit):
    assert raised(lambda: fit.storms(5).catalogue) == [
        "areas_overstated"
    ]  # Its sites are shuffled.
    sound = dx.fit_maxstable(gumbel_field(), dx.BrownResnick()).storms(5)
    found = raised(sound.loss, 1.0, lambda x: np.clip(x / 100, 0, 1))
    assert found == ["losses_truncated", "storms_are_not_events"]
    with pytest.warns(dx.DxtremeWarning) as warned:
        sound.loss(1.0, lambda x: np.clip(x / 100, 0, 1))
    advice = with_spelling(warned.pop(dx.DxtremeWarning).message.doubt, ["storms"])
    assert advice.endswith("is nil. In a study file: storms.period.")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: fit.storms(0), "years"),
        (lambda fit: fit.storms(5, period=1), "more than 1"),
        (lambda fit: fit.storms(5).area_share(2), "at least as long"),
        (lambda fit: fit.storms(5).footprint(10**6), "number of a storm"),
        (lambda fit: fit.storms(5).loss(-1, damage), "not negative"),
        (lambda fit: fit.storms(5).loss(1, lambda x: x), "from 0 to 1"),
        (lambda fit: fit.storms(50).loss_curves(1, damage, [200]), "up to 25"),
        (
            lambda _: dx.fit_maxstable(gumbel_field(), MODEL, margins="ranks").storms(5),
            "margins='gev'",
        ),
    ],
)
def test_bad_input_is_named(fit, call, words):
    with pytest.raises(dx.InputError, match=words):
        call(fit)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
def test_a_study_stores_exports_and_reports_its_storms(command, scheduler, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (field := gumbel_field(ny=3, nx=4) + 20).to_dataset(name="rain").to_netcdf("rain.nc")
    base = 'data.path = "rain.nc"\noutput.path = "out.zarr"\nbootstrap.n = 4\n'
    table = '[storms]\nyears = 500\ndamage = [[50, 0], [110, 1]]\nexposure.path = "value.nc"'
    storms = dx.fit_maxstable(field, dx.BrownResnick()).storms(500)
    for factor in (1, 2):  # The second run finds another exposure.
        (exposure := factor * (1 + field.x * field.y)).to_dataset(name="value").to_netcdf(
            "value.nc"
        )
        (tmp_path / "study.toml").write_text(base + table)
        code, printed, errors = command("run", "study.toml", "--scheduler", scheduler)
        assert code == 0 and "Loss in a year" in printed, errors
        stored = xr.open_zarr("out.zarr", group="losses")["yearly_total"]
        np.testing.assert_allclose(
            stored, storms.loss_curves(exposure, damage)["yearly_total"], 1e-5
        )
    for name in ("events.csv", "events.nc"):
        assert command("export", "out.zarr", name, "--group", "storms")[0] == 0
    np.testing.assert_allclose(
        pd.read_csv("events.csv")["intensity"], storms.to_table()["intensity"], 1e-6
    )
    assert command("report", "out.zarr")[0] == 0
    assert "that covers most sites" in (tmp_path / "out.html").read_text()
    (tmp_path / "study.toml").write_text(base)
    assert command("run", "study.toml", "--scheduler", scheduler)[0] == 0
    assert not {"storms", "storm_parts", "losses"} & set(
        xr.open_datatree("out.zarr", engine="zarr")
    )


@pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
def test_large_tables_are_lazy_and_hold_the_same(monkeypatch, tmp_path):
    monkeypatch.setattr("dxtreme.maxstable.storms.tiling.EXACT_SITES", 10)
    monkeypatch.setattr("dxtreme.maxstable.storms.tiling.TILE_SITES", 16)
    monkeypatch.setattr("dxtreme.maxstable.storms.tiling.PART_SITE_YEARS", 500)
    monkeypatch.setattr("dxtreme.storms.tables._STRETCH_ENTRIES", 100)
    fit = dx.fit_maxstable(gumbel_field(), dx.BrownResnick())
    small = fit.storms(120)
    with dask.config.set({"dxtreme.eager-bytes": 0}):
        large = fit.storms(120)
        assert large.catalogue.chunks and not small.to_table().chunks
        large.save(tmp_path / "storms.zarr")
        footprint = large.footprint(-3)
    xr.testing.assert_identical(footprint, small.footprint(-3))
    xr.testing.assert_identical(large.catalogue.compute(), small.catalogue.drop_vars("storm"))
    table = dx.load(tmp_path / "storms.zarr").to_table().to_dataframe()
    assert table["storm"].is_monotonic_increasing and table["event_year"].is_monotonic_increasing
    np.testing.assert_array_equal(table.groupby("storm").size(), small.catalogue["n_sites"])
    last = table[table["storm"] == footprint["storm"].item()]
    np.testing.assert_array_equal(last["intensity"], footprint.to_series().dropna())
