"""The checks of marginal fits: each names its fault, and its advice cures it. Data is simulated."""

import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import dxtreme as dx
from dxtreme.inference.results import estimate_of, result_of

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")


def gev(years=50, sites=20, shape=0.1, seed=0):
    values = stats.genextreme(-shape, 50, 10).rvs((years, sites), np.random.default_rng(seed))
    return annual(values)


def annual(values):
    coords = {"time": 1951 + np.arange(len(values)), "site": np.arange(values.shape[1])}
    return xr.DataArray(values, coords, ("time", "site"))


def daily(years=40, sites=4):
    days = xr.date_range("1981", f"{1980 + years}-12-31")
    values = np.random.default_rng(0).exponential(5, (len(days), sites))
    return xr.DataArray(values, {"time": days}, ("time", "site"))


def found(fit):
    return {doubt.code: doubt for doubt in fit.doubts}


def flagged(fit, code):
    return np.flatnonzero(found(fit)[code].sites).tolist()


def statistic(fit, name):
    return estimate_of(fit).variables["checks"].sel(check=name).values


def test_statistics_match_scipy():
    maxima = gev(sites=5)
    maxima[[3, 20], 1] = np.nan
    fit = dx.fit_gev(maxima)
    for site in range(5):
        y, p = maxima[:, site].dropna("time"), fit.params.isel(site=site)
        law = stats.genextreme(-float(p["shape"]), float(p.location), float(p.scale))
        expected = {
            "misfit": stats.cramervonmises(y.values, law.cdf).statistic,
            "level": law.ppf(0.99),
            "reach": (law.ppf(0.99) - y.values.min()) / np.ptp(y.values),
            "n_beyond": (y > law.ppf(0.99)).sum(),
            "n_years": len(y),
        }
        for name, value in expected.items():
            assert statistic(fit, name)[site] == pytest.approx(float(value), rel=1e-4)
        pvalue = 2 * stats.norm.sf(abs(statistic(fit, "trend")[site]))
        assert pvalue == pytest.approx(stats.pearsonr(y.time, law.cdf(y)).pvalue, rel=1e-2)


@pytest.mark.parametrize("shape", [-0.1, 0.3, 1.0])
@pytest.mark.parametrize("sites", [1, 500])
def test_sound_maxima_raise_nothing(shape, sites):
    assert dx.fit_gev(gev(60, sites, shape)).doubts == []


def test_every_absurd_level_is_named_and_both_cures_work():
    maxima = gev(12, 5000)
    fit = dx.fit_gev(maxima)
    ratio = fit.return_level(100) / maxima.max("time")
    named = found(fit)["absurd_level"].sites
    assert (ratio > 100).any() and named[ratio > 100].all() and (ratio[named] > 2).all()
    for cure in ({"shape": 0.1}, {"method": "lmoments"}):
        cured = dx.fit_gev(maxima, **cure)
        assert "absurd_level" not in found(cured)
        assert (cured.return_level(100) < 3 * maxima.max("time")).all()
    alone = dx.fit_gev(maxima.isel(site=int(ratio.argmax())))
    assert found(alone)["absurd_level"].finding.startswith("At this site")


def test_a_level_that_is_exceeded_too_often_and_a_poor_fit():
    maxima = gev(100, shape=0.6)
    fit = dx.fit_gev(maxima, shape=0)
    counts = (maxima > fit.return_level(100)).sum("time")
    assert (counts[flagged(fit, "exceeded_level")] >= 4).all()
    assert "leave out shape=" in found(fit)["poor_fit"].advice
    assert dx.fit_gev(maxima).doubts == []


def test_two_kinds_of_event_fit_badly_but_rounding_does_not():
    maxima = gev(100, 100, shape=-0.1)
    rounded = (maxima / 5).round() * 5
    for options in ({}, {"location": "1 + year"}):
        assert "poor_fit" not in found(dx.fit_gev(rounded, **options))
    rounded[::2, 7] += 70
    assert flagged(dx.fit_gev(rounded), "poor_fit") == [7]


def test_negative_lows_of_positive_flows_are_cured_by_logarithms():
    flows = annual(np.random.default_rng(0).gamma(4, 1, (50, 30)))
    fit = dx.fit_gev(flows, minima=True, shape=0)
    assert flagged(fit, "negative_level") == np.flatnonzero(fit.return_level(100) < 0).tolist()
    cured = dx.fit_gev(np.log(flows), minima=True, shape=0)
    assert "negative_level" not in found(cured)
    assert np.exp(cured.return_level(100)).median() == pytest.approx(stats.gamma(4).ppf(0.01), 0.5)
    celsius = dx.fit_gev(flows.assign_attrs(units="degC"), minima=True, shape=0)
    assert "negative_level" not in found(celsius)


def test_a_low_shape_is_named_only_beyond_chance():
    maxima = gev(80, shape=-0.7)
    fit = dx.fit_gev(maxima)
    assert flagged(fit, "low_shape") == np.flatnonzero(fit.params["shape"] < -0.5).tolist()
    assert "low_shape" not in found(dx.fit_gev(maxima, shape=-0.3))
    ordinary = dx.fit_gev(gev(40, 300, shape=-0.25))
    assert (ordinary.params["shape"] < -0.5).any() and "low_shape" not in found(ordinary)


def test_short_records():
    maxima = gev(25, 6)
    assert "short_record" not in found(dx.fit_gev(maxima))
    maxima[:10, 2] = np.nan
    fit = dx.fit_gev(maxima)
    assert flagged(fit, "short_record") == [2] and "15 maxima" in str(found(fit)["short_record"])
    assert "short_record" not in found(dx.fit_gev(maxima, shape=0.1))
    assert "3 years" in str(found(dx.fit_gpd(daily(3), quantile=0.9))["short_record"])
    assert "short_record" not in found(dx.fit_gpd(daily(15), quantile=0.9))


@pytest.mark.parametrize(("minima", "way"), [(False, "an upward"), (True, "a downward")])
def test_a_trend_is_found_at_its_sites_and_a_formula_cures_it(minima, way):
    maxima = gev(60, 50)
    maxima[:, [4, 9]] += np.linspace(0, 50, 60)[:, None]
    data = -maxima if minima else maxima
    for method in ("mle", "lmoments"):
        fit = dx.fit_gev(data, minima=minima, method=method)
        assert flagged(fit, "trend") == [4, 9] and way in found(fit)["trend"].finding
    assert 'location="1 + year" and method="mle"' in found(fit)["trend"].advice
    assert dx.fit_gev(data, minima=minima, location="1 + year").doubts == []


def test_a_trend_in_a_pooled_fit():
    maxima = gev() + np.linspace(0, 30, 50)[:, None]
    fit = dx.fit_gev(maxima, location="1 + site", pooled=True)
    assert 'location="1 + site + year"' in found(fit)["trend"].advice
    assert dx.fit_gev(maxima, location="1 + site + year", pooled=True).doubts == []


def test_a_trend_in_exceedances_is_cured_by_a_point_process():
    data = daily()
    data += np.linspace(0, 15, len(data))[:, None]
    assert "fit_point_process" in found(dx.fit_gpd(data, quantile=0.98))["trend"].advice
    assert dx.fit_point_process(data, quantile=0.98, location="1 + year").doubts == []


def test_months_that_share_their_year_are_no_trend_but_one_month_can_have_one():
    stamps = xr.date_range("1961", periods=720, freq="MS")
    copies = gev(60, 30).values.repeat(12, axis=0)
    assert "trend" not in found(
        dx.fit_gev(xr.DataArray(copies, {"time": stamps}, ("time", "s")), by=None)
    )
    maxima = gev(720, 3).assign_coords(time=stamps)
    maxima[6::12, 1] += np.linspace(0, 40, 60)
    assert "At 1 of 3 sites, in month 7," in found(dx.fit_gev(maxima))["trend"].finding


def test_paris_has_warmed(data_dir):
    maxima = dx.open_dataset(data_dir / "era5_paris_tx3x.nc")["TX3x"].compute()
    (doubt,) = dx.fit_gev(maxima).doubts
    assert doubt.code == "trend" and doubt.sites.all()
    assert dx.fit_gev(maxima, location="1 + year").doubts == []


@pytest.mark.parametrize("minima", [False, True])
def test_clusters_at_one_site_of_many_are_cured_by_a_run_length(minima):
    data = daily(sites=12)
    data[:, 3] = data.values[::5, 3].repeat(5) + np.linspace(0, 0.01, len(data))
    options = {"quantile": 0.95, "minima": minima}
    data = -data if minima else data
    fit = dx.fit_gpd(data, **options)
    assert flagged(fit, "clustered_exceedances") == [3] and "poor_fit" not in found(fit)
    assert ("too low" if minima else "too high") in str(found(fit)["clustered_exceedances"])
    assert dx.fit_gpd(data, **options, run_length=1).doubts == []


@pytest.mark.parametrize("dtype", [np.float32, float])
@pytest.mark.parametrize("code", [999.9, 9999, -999, 1e20])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_code_among_the_extremes_is_named(dtype, code, sign):
    maxima = (sign * gev(30, 5)).astype(dtype)
    maxima[4, 2] = code
    fit = dx.fit_gev(maxima, minima=sign < 0)
    assert flagged(fit, "suspected_missing_code") == [2] and "outlier" not in found(fit)
    assert f"missing=[{code}]" in found(fit)["suspected_missing_code"].advice
    assert dx.fit_gev(maxima.where(maxima != dtype(code)), minima=sign < 0).doubts == []


def test_a_pressure_of_999_9_is_no_code():
    maxima = gev(30, 1)
    assert dx.fit_gev(maxima - maxima.max() + 999.9).doubts == []


@pytest.mark.parametrize("value", [2931.5, 20.5])
def test_a_slip_of_the_unit_is_an_outlier(value):
    kelvin = 290 + gev(40, 50, shape=-0.1) / 10
    kelvin[5, 3] = value
    fit = dx.fit_gev(kelvin)
    assert flagged(fit, "outlier") == [3] and f"{value:.4g}" in found(fit)["outlier"].finding


def test_doubts_depend_on_neither_chunks_nor_units():
    maxima = gev(30, 60)
    maxima[:, :5] += np.linspace(0, 80, 30)[:, None]
    maxima[:15, 8], maxima[3, 9] = np.nan, 5e4
    expected = {code: doubt.sites for code, doubt in found(dx.fit_gev(maxima)).items()}
    assert {"trend", "short_record", "outlier"} <= set(expected)
    for other in (maxima.chunk(site=7, time=11), maxima / 86400, maxima.T + 273.15):
        doubts = found(dx.fit_gev(other))
        assert list(doubts) == list(expected)
        assert all(doubts[code].sites.equals(sites) for code, sites in expected.items())


def test_a_stored_fit_keeps_its_doubts(tmp_path):
    fit = dx.fit_gev(gev() + np.linspace(0, 30, 50)[:, None])
    fit.save(tmp_path / "fit.zarr")
    with warnings.catch_warnings(action="error", category=dx.DxtremeWarning):
        loaded = dx.load(tmp_path / "fit.zarr")
        loaded.return_level(100).compute()
    assert loaded.doubts == fit.doubts and flagged(loaded, "trend") == flagged(fit, "trend")


def test_a_fit_without_the_statistics_gives_the_doubts_that_it_can():
    fit = dx.fit_gev(gev(15, 5) + np.linspace(0, 200, 15)[:, None], method="lmoments")
    older = result_of(
        estimate_of(fit).with_variables(estimate_of(fit).variables.drop_vars(["checks", "check"]))
    )
    assert set(found(fit)) - set(found(older)) == {"trend"} and "short_record" in found(older)
