"""The random numbers, numbering and size of event sets and of other simulations."""

import json
import shutil
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from known_fits import known_fit
from samples import grid, gumbel_field, raised

import dxtreme as dx
from dxtreme.inference.results import estimate_of
from dxtreme.io.store import Store
from dxtreme.maxstable.storms import tiling
from dxtreme.maxstable.storms.source import MaxStableSource
from dxtreme.storms import tables
from dxtreme.storms.source import StormSettings
from dxtreme.storms.stored import StoredSource

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
MODEL = dx.BrownResnick(range=2, smooth=1)
CORNER = {"x": 0, "y": 0}
FAR_CORNER = {"x": 1, "y": 1}


def damage(values):
    return np.clip((values - 50) / 60, 0, 1)


@pytest.fixture(scope="module")
def fit():
    return known_fit(MODEL, grid(2, 2))


@pytest.fixture(scope="module")
def monthly_fit():
    months = xr.date_range("1981", periods=480, freq="MS")
    maxima = gumbel_field(ny=2, nx=2, n=480).assign_coords(time=months)
    margins = dx.fit_gev(maxima, location="1 + year", shape=0, by="month")
    return dx.fit_maxstable(maxima, MODEL, margins=margins, stderr=None)


SIMULATIONS = {
    "storms": lambda fit, n, **at: fit.storms(n, **at).area_share(10, weights=None),
    "simulate": lambda fit, n, **at: fit.simulate(n, seed=0, **at).sel(CORNER),
    "storm_given": lambda fit, n, **at: fit.storm_given([(CORNER, 40)], n, **at).sel(FAR_CORNER),
    "simulate_given": lambda fit, n, **at: fit.simulate_given([(CORNER, 40)], n, **at)[:, 1, 1],
    "period_maxima": lambda fit, n, **at: fit.period_maxima(
        10, [CORNER, FAR_CORNER], n=n, seed=0, **at
    ).isel(selected=0),
}


@pytest.mark.parametrize("simulate", SIMULATIONS.values(), ids=SIMULATIONS)
def test_months_and_climates_are_independent(monthly_fit, simulate):
    may = simulate(monthly_fit, 400, month=5, year=2000)
    july = simulate(monthly_fit, 400, month=7, year=2000)
    later = simulate(monthly_fit, 400, month=5, year=2010)
    # Four standard errors of a correlation between independent samples.
    assert abs(np.corrcoef(may, july)[0, 1]) < 0.2
    assert abs(np.corrcoef(may, later)[0, 1]) < 0.2
    respelled = simulate(monthly_fit, 400, year=2000.0, month=np.int64(5))
    np.testing.assert_array_equal(respelled, may)


@pytest.mark.parametrize("simulate", SIMULATIONS.values(), ids=SIMULATIONS)
@pytest.mark.parametrize("n", [10**9, 10**12])
def test_absurd_sizes_are_refused(fit, simulate, n):
    small_machine = mock.patch("distributed.system.memory_limit", return_value=8 * 10**9)
    with small_machine, pytest.raises(dx.InputError, match=r"years|Lower"):
        simulate(fit, n)


def test_a_part_that_is_drawn_or_read_alone_has_the_storms_of_its_years(fit, tmp_path):
    with mock.patch.object(tiling, "PART_SITE_YEARS", 100):
        catalogue = fit.storms(50, store=tmp_path / "storms.zarr").catalogue
        drawn = MaxStableSource(estimate_of(fit), StormSettings.checked(50, 5, 0, {}))
        part = drawn.parts()[1]
    expected = catalogue.isel(storm=catalogue.year.isin(part.years))
    assert expected.sizes["storm"]
    for source in (drawn, StoredSource(Store(tmp_path / "storms.zarr"))):
        batch = source.draw(part)
        np.testing.assert_array_equal(batch.year, expected.year)
        np.testing.assert_array_equal(batch.count, expected.n_sites)


def test_a_set_of_too_many_parts_is_refused(fit):
    one_year_each = mock.patch.object(tiling, "PART_SITE_YEARS", 4)
    with one_year_each, pytest.raises(dx.InputError, match="up to 250,000 years"):
        fit.storms(10**7)


def test_a_set_without_covariates_uses_its_seed_as_it_is(fit):
    with mock.patch.object(tiling, "key_of", wraps=tiling.key_of) as key_of:
        assert fit.storms(5, seed=7).catalogue.sizes["storm"]
    key_of.assert_called_once_with(7)


@pytest.mark.slow
def test_a_set_stored_by_the_first_release_resumes_with_its_own_numbers(monthly_fit, tmp_path):
    path = tmp_path / "storms.zarr"
    at = {"month": 5, "year": 2000}
    as_released = {"years": 50, "period": 5.0, "seed": 0, "at": at}
    with mock.patch.object(StormSettings, "checked", return_value=StormSettings(**as_released)):
        released = monthly_fit.storms(50, store=path, **at).catalogue
    assert json.loads((path / ".zattrs").read_text())["settings"] == as_released
    for mark in [path / "storms" / ".zattrs", *path.glob("storm_parts/*/.zattrs")]:
        mark.unlink()

    xr.testing.assert_identical(monthly_fit.storms(50, store=path, **at).catalogue, released)
    replaced = monthly_fit.storms(50, store=path, overwrite=True, **at).catalogue
    xr.testing.assert_identical(replaced, monthly_fit.storms(50, **at).catalogue)
    assert not replaced.equals(released)


@pytest.mark.parametrize("key", [tables.STORM, tables.EVENT_ID])
def test_either_number_joins_every_table_of_a_set(fit, key):
    storms = fit.storms(60).persist()
    table = storms.to_table().to_dataframe()
    catalogue = storms.catalogue.to_dataframe().reset_index().set_index(key)
    losses = storms.loss(1, damage).to_dataframe().reset_index().set_index(key)
    values = table.groupby(key)["intensity"]
    assert values.size().to_dict() == catalogue["n_sites"].to_dict()
    summed = values.agg(lambda each: damage(each).sum())
    np.testing.assert_allclose(losses.loc[summed.index, "loss"], summed)
    footprint = storms.footprint(3)
    assert footprint.max() == values.max()[int(footprint[key])]


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_storms_under_the_threshold_of_their_margins_are_in_doubt(sign):
    days = xr.date_range("1961", "2020-12-31")
    noise = np.random.default_rng(0).exponential(10, (len(days), 2, 2))
    daily = xr.DataArray(sign * noise, {"time": days, "y": [0, 1], "x": [0, 1]})
    # These are passed about 7 and 0.5 times a year, and the 1.1-year level 2.4 times.
    threshold = xr.DataArray([40.0, 66.0], {"x": [0, 1]}).broadcast_like(daily.isel(time=0))
    minima = sign < 0
    margins = dx.fit_gpd(daily, threshold=sign * threshold, shape=0, minima=minima)
    maxima = dx.block_maxima(daily, minima=minima)
    fit = dx.fit_maxstable(maxima, MODEL, margins=margins, stderr=None)

    assert raised(fit.storms, 100, period=1.1) == ["below_threshold"]
    assert raised(fit.storms, 100, period=10) == []
    (doubt,) = [d for d in fit.storms(100, period=1.1).doubts if d.code == "below_threshold"]
    assert doubt.sites.values.tolist() == [[False, True], [False, True]]


@pytest.mark.slow
def test_seasons_of_heat_in_different_climates_are_independent(example_heat):
    model = dx.HeatwaveModel(weights="markov", below="1 + year")
    fit = dx.fit_heatwaves(example_heat, model, method="pairwise")
    together = fit.simulate(400, seed=0, year=[2000, 2001]).max("day").transpose("year", ...)
    apart = [fit.simulate(400, seed=0, year=year).max("day") for year in (2000, 2001)]
    for first, second in (together, apart):
        assert abs(xr.corr(first, second, "season")).max() < 0.2
    with pytest.raises(dx.InputError, match="Lower"):
        fit.simulate(10**12, year=2000)


@pytest.mark.slow
@pytest.mark.parametrize("lost", ["", "excess", "excess/0"], ids=["part", "array", "chunk"])
def test_a_lost_piece_is_an_error_until_the_same_call_draws_it_again(fit, tmp_path, lost):
    path = tmp_path / "storms.zarr"
    with mock.patch.object(tiling, "PART_SITE_YEARS", 100):
        right = fit.storms(50, store=path).to_table()
        piece = min(path.glob("storm_parts/0*")) / lost
        if piece.is_dir():
            shutil.rmtree(piece)
        else:
            piece.unlink()
        with pytest.raises(dx.StorageError, match="storm_parts"):
            dx.load(path).to_table()
        fit.storms(50, store=path)
    xr.testing.assert_identical(dx.load(path).to_table(), right)
