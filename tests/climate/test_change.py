"""The change of a level between climates, over models, and as design values."""

import numpy as np
import pytest
import xarray as xr
from samples import nothing_computed
from scipy import optimize, stats

import dxtreme as dx

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
YEARS = np.arange(1901, 2101)
GMST = xr.DataArray(np.linspace(0, 2, len(YEARS)) ** 2, {"time": YEARS}, name="gmst")
WARMER = {"base": {"gmst": 1.0}, "to": {"gmst": [2.0, 3.0]}}
Z = stats.norm.ppf(0.95)


def rain(**sizes):
    """Simulated maxima that grow by 7% for each degree."""
    values = stats.genextreme.rvs(-0.1, 40, 10, (len(YEARS), *sizes.values()), random_state=0)
    coords = {"time": YEARS, **{dim: np.arange(size) for dim, size in sizes.items()}}
    return (xr.DataArray(values, coords) * np.exp(0.07 * GMST)).assign_attrs(units="mm")


def test_a_shift_changes_every_level_by_its_slope():
    fit = dx.fit_gev(rain(), location="1 + gmst", covariates=GMST)
    slope = fit.params["location_coef"][1].item()
    error = fit.stderr["location_coef"][1].item()
    found = fit.change([10, 100], **WARMER)
    assert found["change"].attrs["units"] == "mm" and found.attrs["confidence"] == 0.9
    np.testing.assert_allclose(found["change"].sel(gmst=3), 2 * slope)
    expected = 2 * (slope + Z * error * np.array([-1, 1]))
    np.testing.assert_allclose(found["change_limits"].sel(gmst=3, period=100), expected, rtol=1e-4)


def test_scaling_changes_it_by_per_cent_of_the_base_and_stays_lazy():
    with nothing_computed():
        fit = dx.fit_gev(rain(x=2).chunk(x=1), scaling="gmst", covariates=GMST)
        found = fit.change(100, **WARMER, relative=True).sel(gmst=3, x=1)
    slope = fit.params["scaling_coef"].sel(x=1).values
    error = fit.stderr["scaling_coef"].sel(x=1).values
    np.testing.assert_allclose(found["change"], 100 * np.expm1(2 * slope[0]))
    expected = 100 * np.expm1(2 * (slope + Z * error * np.array([-1, 1])))
    np.testing.assert_allclose(found["change_limits"], expected, rtol=1e-4)
    assert found["change"].attrs["units"] == "%"


def test_profile_limits_in_per_cent_lie_where_scipys_likelihood_has_fallen():
    maxima = rain()
    fit = dx.fit_gev(maxima, location="1 + gmst", covariates=GMST)
    found = fit.change(50, base={"gmst": 1}, to={"gmst": 3}, relative=True, method="profile")

    def loss(p, factor):
        at_base, scale, shape = p
        slope = (factor - 1) * stats.genextreme.isf(0.02, -shape, at_base, scale) / 2
        return -stats.genextreme.logpdf(maxima, -shape, at_base + slope * (GMST - 1), scale).sum()

    for limit in found["change_limits"].values:
        best = optimize.minimize(loss, [43, 11, 0.1], (1 + limit / 100,), "Nelder-Mead", tol=1e-8)
        assert 2 * (float(fit.loglik) + best.fun) == pytest.approx(Z**2, abs=2e-3)
    climates = {"factual": {"gmst": 3}, "counterfactual": {"gmst": 1}}
    event = dx.attribute(fit, **climates, period=50, relative=True)
    np.testing.assert_allclose(event["change"], found["change"])
    np.testing.assert_allclose(event["change_limits"], found["change_limits"])


@pytest.mark.parametrize("kind", ["pareto", "minima", "lognormal", "ensemble"])
def test_per_cent_of_a_given_level_follow_from_the_change_in_units(kind):
    if kind == "pareto":
        days = xr.date_range("2001", "2040-12-31")
        noise = xr.DataArray(np.random.default_rng(0).exponential(8, len(days)), {"time": days})
        fit = dx.fit_gpd(noise, threshold=30, scale="1 + gmst", covariates=GMST)
    elif kind == "minima":
        fit = dx.fit_gev(160 - rain(), location="1 + gmst", covariates=GMST, minima=True)
    elif kind == "lognormal":
        fit = dx.fit_distribution(rain(), "lognormal", scaling="gmst", covariates=GMST)
    else:
        fit = dx.fit_gev(rain(run=3), scaling="gmst", covariates=GMST, members="run")
    event = {"factual": {"gmst": 1.9}, "counterfactual": {"gmst": 1.1}, "level": 70.0}
    in_units = dx.attribute(fit, **event)
    relative = dx.attribute(fit, **event, relative=True)
    for name in ("change", "change_limits"):
        expected = 100 * in_units[name] / (70 - in_units[name])
        np.testing.assert_allclose(relative[name], expected, rtol=0.02)


@pytest.mark.parametrize(
    "options", [{"smoothing": "auto"}, {"pooled": True}, {"members": "y"}, {"persistence": 0.2}]
)
def test_any_marginal_fit_has_a_change_between_its_limits(options):
    fit = dx.fit_gev(rain(y=3, x=3), location="1 + gmst", covariates=GMST, **options)
    found = fit.change(20, **WARMER)
    levels = fit.return_level(20, gmst=[1.0, 3.0])
    np.testing.assert_allclose(found["change"].sel(gmst=3), levels.diff("gmst").squeeze("gmst"))
    assert (found["change_limits"].isel(bound=0) < found["change"]).all()
    assert (found["change_limits"].isel(bound=1) > found["change"]).all()


def test_bad_climates_are_refused_and_per_cent_of_degrees_doubted():
    fit = dx.fit_gev(rain().assign_attrs(units="degC"), location="1 + gmst", covariates=GMST)
    with pytest.raises(dx.InputError, match="Unknown covariate 'gsat'"):
        fit.change(10, base={"gmst": 0}, to={"gsat": 2})
    with pytest.raises(dx.InputError, match="no covariate"):
        dx.fit_gev(rain()).change(10, **WARMER)
    with pytest.warns(dx.DxtremeWarning) as caught:
        both = fit.change(10, base={"gmst": [0, 1]}, to={"gmst": [2, 3, 4]}, relative=True)
    assert [each.message.doubt.code for each in caught] == ["relative_temperature"]
    assert dict(both["change"].sizes) == {"gmst": 3, "base_gmst": 2}


def test_windows_lie_where_the_centred_mean_passes_each_level():
    maxima = rain(run=30)
    warming = (GMST * xr.where(maxima["run"] == 0, 0.5, 1)).rename("gmst")
    with pytest.warns(dx.DxtremeWarning) as caught:
        windows = dx.warming_windows(maxima.chunk(run=10), warming, [1, 3])
    assert caught[0].message.doubt.code == "level_not_reached"
    assert "1 of 30 at 3" in str(caught[0].message)
    mean = GMST.to_series().rolling(20, center=True).mean()
    year = mean.index[mean > 3][0]
    assert windows["central_year"].sel(gmst=3, run=1) == year
    expected = maxima.sel(run=1, time=slice(year - 10, year + 9))
    np.testing.assert_array_equal(windows.sel(gmst=3, run=1), expected)
    assert windows.sel(gmst=3, run=0).isnull().all()

    fit = dx.fit_gev(windows, members="run")
    found = fit.change(10, base={"gmst": 1}, to={"gmst": [3]}, relative=True).compute()
    lower, upper = found["change_limits"].sel(gmst=3)
    assert lower < 100 * np.expm1(0.14) < upper < lower + 20
    with pytest.raises(dx.InputError, match=r"gmst at \[1.0, 3.0\] only"):
        fit.change(10, base={"gmst": 1}, to={"gmst": 2})


def test_a_run_that_starts_beyond_a_level_has_no_window_there():
    late = slice(2050, None)
    windows = dx.warming_windows(rain().sel(time=late), GMST.sel(time=late), [1, 3])
    assert windows["central_year"].isnull().values.tolist() == [True, False]


def as_result(values, dims, units="%", **coords):
    change = xr.DataArray(values, coords or None, dims, attrs={"units": units})
    limits = change + xr.DataArray([-2, 3], {"bound": ["lower", "upper"]})
    return xr.Dataset({"change": change, "change_limits": limits}, attrs={"confidence": 0.9})


def test_the_summary_over_models_is_numpys():
    values = np.random.default_rng(0).normal(1, 2, (11, 4))
    values[:3, 1] = values[:, 3] = np.nan
    found = dx.summarise_models(as_result(values, ("model", "x")).chunk(model=4)).compute()
    for x in range(3):
        own = values[:, x][~np.isnan(values[:, x])]
        assert found["change"][x] == pytest.approx(np.median(own))
        np.testing.assert_allclose(found["change_limits"][x], np.quantile(own, [0.05, 0.95]))
        assert found["agreement"][x] == np.mean(np.sign(own) == np.sign(np.median(own)))
    assert found["n_models"].values.tolist() == [11, 8, 11, 0]
    assert found["change"][3].isnull() and found["agreement"][3].isnull()


def test_a_change_is_applied_to_each_gauge_from_the_cell_that_it_is_in():
    change = as_result([[10, 20], [30, 40]], ("lat", "lon"), lat=[46.0, 48.0], lon=[358.0, 0.0])
    places = {"lat": ("station", [46.2, 47.5, 60]), "lon": ("station", [-0.5, -1.5, 0])}
    level = xr.DataArray([100.0, 50.0, 70.0], places, "station", attrs={"units": "mm"})
    found = dx.apply_change(level, change)
    np.testing.assert_allclose(found["return_level"], [120, 65, np.nan])
    np.testing.assert_allclose(found["return_level_limits"][0], [118, 123])

    limits = level + xr.DataArray([-4.0, 4.0], {"bound": ["lower", "upper"]})
    change["change"].attrs["units"] = "mm"
    found = dx.apply_change(level, change, limits=limits)
    np.testing.assert_allclose(found["return_level_limits"][0], [120 - np.hypot(2, 4), 125])
    with pytest.raises(dx.InputError, match="in m, but the change in mm"):
        dx.apply_change(level.assign_attrs(units="m"), change)
