"""The checks that pool all sites, and the tests of a term."""

import dask
import doubts_maps as maps
import numpy as np
import pytest
import significance as study
import xarray as xr
from scipy import stats

import dxtreme as dx
from dxtreme.inference.results import estimate_of

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")


def found(fit):
    return {doubt.code: doubt for doubt in fit.doubts}


def followed(doubt):
    return dict(advised for advised in doubt.advises if isinstance(advised, tuple))


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("the scale grows by half", "changing_spread"),
        ("years carry 0.3 over", "persistent_years"),
        ("all rise by half a scale", "trend"),
    ],
)
def test_a_fault_of_the_whole_map_is_named_and_its_advice_mends_it(name, code):
    values, options = maps.FAULTY[name]
    maxima = maps.labelled(values(3))
    doubt = found(dx.fit_gev(maxima, **options))[code]
    assert code not in found(dx.fit_gev(maxima, **options | followed(doubt)))


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("two kinds of storm, smoothed", "heavy_tail"),
        ("shape 0.1, fixed at 0", "heavy_tail"),
        ("shape -0.15, fixed at 0", "light_tail"),
    ],
)
def test_a_tail_that_the_fit_lacks_is_named(name, code):
    assert code in found(maps.fitted(3, name))


@pytest.mark.parametrize("name", list(maps.FAULTY))
def test_a_fit_too_large_for_one_worker_has_the_same_doubts(name, monkeypatch):
    values, options = maps.FAULTY[name]
    maxima = maps.labelled(values(3))
    expected = [str(doubt) for doubt in dx.fit_gev(maxima, **options).doubts]
    monkeypatch.delattr("dxtreme.margins.checks.doubts.on_a_worker")
    with dask.config.set({"dxtreme.worker-budget": 1}):
        doubts = dx.fit_gev(maxima.chunk(x=7), **options).doubts
    assert [str(doubt) for doubt in doubts] == expected


def test_a_step_is_dated_and_is_not_called_a_trend():
    of_all = found(maps.fitted(3, "all jump by one scale"))
    assert set(of_all) == {"step"} and followed(of_all["step"]) == {"start": 2007}
    of_one = found(maps.fitted(3, "one cell jumps by four scales"))
    assert np.argwhere(of_one["step"].sites.values).tolist() == [[3, 4]]


def test_one_odd_gauge_does_not_advise_a_trend_for_all():
    doubt = found(maps.fitted(3, "one cell rises by five scales"))["trend"]
    assert doubt.sites.sum() == 1 and "year" not in doubt.advice and not followed(doubt)


def test_a_trend_beside_warming_says_what_the_year_would_do():
    rise = 3 * maps.TIME**4 - 2 * maps.TIME
    maxima = maps.labelled(30 + rise + maps.gumbel(3, 0))
    options = {"covariates": maps.WARMING**2}
    fit = dx.fit_gev(maxima, location="1 + gmst", **options)
    doubt = found(fit)["trend"]
    assert "downward trend that the model lacks is left beside the effect of gmst" in doubt.finding
    assert "raise the effect that is attributed to gmst" in doubt.advice
    advised = dx.fit_gev(maxima, **followed(doubt), **options)
    before, after = (each.summary().loc["location: gmst", "median"] for each in (fit, advised))
    assert after > 1.5 * before


@pytest.mark.parametrize("name", ["three climates", "whole degrees, by L-moments"])
def test_sound_maps_seldom_have_a_doubt(name):
    assert sum(bool(maps.fitted(seed, name).doubts) for seed in range(100, 120)) <= 2


def test_a_few_penalised_cells_are_a_line_of_the_summary():
    values = 30 + 2 * maps.gev(maps.gumbel(3, 0), -0.3)
    fit = dx.fit_gev(maps.labelled(values)[:25])
    assert 0 < (fit.status == 4).sum() < 20
    assert "site_status" not in found(fit) and "penalised" in repr(fit)


def test_yearly_residuals_are_normal_scores():
    maxima = maps.labelled(30 + 9 * maps.gev(maps.gumbel(0)))[:, :3, :3]
    fit = dx.fit_gev(maxima)
    right = stats.norm.ppf(np.exp(-1 / fit.to_frechet())).transpose(1, 2, 0)
    np.testing.assert_allclose(estimate_of(fit)["yearly_scores"] / 32, right, atol=0.04)


def test_persistence_widens_errors_and_limits_and_survives_a_store(tmp_path):
    maxima = maps.labelled(30 + 9 * maps.gev(maps.gumbel(0)))[:, :2, :2]
    plain = dx.fit_gev(maxima)
    dx.fit_gev(maxima, persistence=0.6).save(tmp_path / "fit.zarr")
    fit = dx.load(tmp_path / "fit.zarr", data=maxima)
    xr.testing.assert_allclose(fit.params, plain.params)
    xr.testing.assert_allclose(fit.stderr, 2 * plain.stderr)
    twice_as_far = 2 * stats.norm.cdf(2 * stats.norm.ppf(0.75)) - 1
    np.testing.assert_allclose(
        fit.return_level_interval(20, confidence=0.5),
        plain.return_level_interval(20, confidence=twice_as_far),
        rtol=1e-4,
    )
    assert "7-year blocks" in repr(dx.bootstrap(fit, 2))
    with pytest.raises(dx.InputError, match="correlation from 0 to"):
        dx.fit_gev(maxima, persistence=1)


def test_the_test_of_a_normal_mean_is_that_of_a_regression_if_no_value_stands_out():
    values = np.random.default_rng(0).uniform(-1, 1, (30, 5)) + 0.02 * np.arange(30)[:, None]
    values[[0, 29], 2] = np.nan
    maxima = xr.DataArray(values, {"time": study.YEAR}, ("time", "site"))
    fit = dx.fit_distribution(maxima, "normal", location="1 + year")
    right = [stats.linregress(study.YEAR[y == y], y[y == y]).pvalue for y in values.T]
    np.testing.assert_allclose(fit.significance("location", "year")["pvalue"], right, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bounded tail", "a skewed covariate", "without its data"])
def test_maps_without_a_trend_seldom_show_one(name):
    any_site, _, small, field = np.sum([study.outcome(seed, name) for seed in range(20)], axis=0)
    assert any_site <= 3 and field <= 3 and small / 20 < 0.06


def test_the_whole_map_shows_a_trend_that_no_site_does():
    fit, term = study.CASES["a true rise by a third of a scale"]
    test = fit(0).significance(*term)
    assert test["significant"].mean() < 0.01 and test["field_pvalue"] <= 0.003


def test_chunks_and_seasons_change_no_test():
    monthly = study.maxima(0)[:, :4, :4].pad(time=(0, 90), mode="wrap")
    monthly = monthly.assign_coords(time=xr.date_range("1990-12", periods=120, freq="QS-DEC"))
    tests = [
        dx.fit_gev(each, location="1 + year").significance("location", "year")
        for each in (monthly, monthly.chunk(x=3))
    ]
    xr.testing.assert_allclose(*tests)
    summers = monthly[2::4].assign_coords(time=study.YEAR)
    alone = dx.fit_gev(summers, location="1 + year").significance("location", "year")
    np.testing.assert_allclose(tests[0]["pvalue"].sel(season="JJA"), alone["pvalue"], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "option"),
    [("the scale grows by half", "--scale '1 + year'"), ("years carry 0.3 over", "--persistence")],
)
def test_the_command_names_the_option_that_mends(command, tmp_path, name, option):
    maps.labelled(maps.FAULTY[name][0](3)).rename("rain").to_netcdf(tmp_path / "in.nc")
    usual = "fit", tmp_path / "in.nc", "--trend", "year", "--no-dependence", "--no-limits"
    _, _, errors = command(*usual, "--output", tmp_path / "first.zarr")
    assert f"As options: {option}" in errors
    advised = errors.split("As options: ")[1].split(". In a study")[0].replace("'", "")
    code, _, errors = command(*usual, *advised.split(" ", 1), "--output", tmp_path / "second.zarr")
    assert code == 0 and "As options" not in errors
