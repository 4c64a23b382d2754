"""Attribution against reference values, SciPy, and a plain profile likelihood."""

import attribution as study
import numpy as np
import pytest
import xarray as xr
from samples import daily_rain, grid, nothing_computed, raised
from scipy import optimize, stats

import dxtreme as dx
from dxtreme.climate.sentences import finding
from dxtreme.inference.results import estimate_of, result_of

GMST, CLIMATES = study.WARMING, study.CLIMATES
EFFECTS = ("return_period", "probability_ratio", "change")


def simulated(law, side=2, seed=0):
    values = law(GMST.values[:, None, None]).rvs((70, side, side), random_state=seed)
    return xr.DataArray(values, {"time": GMST.time, **grid(side, side).coords}, ("time", "y", "x"))


HEAT, RAIN = simulated(study.heat), simulated(study.rain)


def shifted(data, **options):
    return dx.fit_gev(data, location="1 + gmst", covariates=GMST, **options)


@pytest.mark.parametrize("case", ["paris_shift", "fresno_scaling"])
def test_the_reference_values(case, data_dir, change):
    known, gmst = change[case], dx.read_index(data_dir / "gmst.dat", name="gmst")
    if case == "paris_shift":
        cells = dx.open_dataset(data_dir / "era5_paris_tx3x.nc")["TX3x"].sel(time=slice("2023"))
        fit, year = (
            dx.fit_gev(cells.mean(["lat", "lon"]), location="1 + gmst", covariates=gmst),
            2019,
        )
    else:
        rain = dx.open_dataset(data_dir / "california_daily.nc")["prcp"].sel(station="USW00093193")
        fit, year = (
            dx.fit_gev(dx.block_maxima(rain, window="3D"), scaling="gmst", covariates=gmst),
            1955,
        )
        assert float(fit.params["scaling_coef"][0]) == pytest.approx(known["slope"], rel=1e-3)
    now = {"factual": {"gmst": gmst[year]}, "counterfactual": {"gmst": gmst[year] - 1.2}}
    found = dx.attribute(fit, **now, year=year).compute()
    assert float(fit.loglik) == pytest.approx(known["loglik"], abs=1e-3)
    np.testing.assert_allclose([found[k] for k in EFFECTS], [known[k] for k in EFFECTS], rtol=1e-3)
    limits = [known["ratio_lower_90"], float(known["ratio_upper_90"])]
    np.testing.assert_allclose(found["probability_ratio_limits"], limits, rtol=2e-3)
    words = "at least 12 times as likely" if case == "paris_shift" else "allow for no change"
    assert words in finding(found)


def test_effects_follow_from_the_fitted_laws():
    fit = dx.fit_gev(RAIN[:, 0, 0], scaling="gmst", covariates=GMST)
    now, then = (
        stats.genextreme(-float(law["shape"]), float(law["location"]), float(law["scale"]))
        for law in map(fit.at, CLIMATES.values())
    )
    found = dx.attribute(fit, **CLIMATES, level=90)
    right = 1 / now.sf(90), now.sf(90) / then.sf(90), 90 - then.isf(now.sf(90))
    np.testing.assert_allclose([found[name] for name in EFFECTS], right)
    by_period = dx.attribute(fit, **CLIMATES, period=right[0])
    xr.testing.assert_allclose(by_period[[*EFFECTS, "level"]], found[[*EFFECTS, "level"]])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # The search strays outside the support.
@pytest.mark.parametrize("name", [*EFFECTS, "level"])
def test_limits_lie_where_a_constrained_search_finds_the_critical_deviance(name):
    y, x = RAIN[:, 0, 0].values, GMST.values
    fit = dx.fit_gev(RAIN[:, 0, 0], scaling="gmst", covariates=GMST)

    def law(p, at):
        return stats.genextreme(-p[2], p[0] * np.exp(p[3] * at), p[1] * np.exp(p[3] * at))

    def effect(p):
        now, then = law(p, 1.2), law(p, 0.0)
        values = 1 / now.sf(80), now.sf(80) / then.sf(80), 80 - then.isf(now.sf(80)), now.isf(0.02)
        return values[[*EFFECTS, "level"].index(name)]

    start = [values.item() for values in fit.params.values()]
    bounds = (30, 50), (7, 20), (0, 0.4), (-0.5, 0.5)
    limits = dx.attribute(fit, **CLIMATES, level=80).get(f"{name}_limits")
    for limit in (fit.return_level_interval(50, gmst=1.2) if limits is None else limits).values:
        rule = {"type": "eq", "fun": lambda p, limit=limit: effect(p) / limit - 1}
        found = optimize.minimize(
            lambda p: -law(p, x).logpdf(y).sum(), start, constraints=rule, bounds=bounds, tol=1e-10
        )
        assert 2 * (found.fun + float(fit.loglik)) == pytest.approx(
            stats.chi2.ppf(0.9, 1), abs=0.01
        )


@pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
@pytest.mark.parametrize("case", ["bounded, shift", "heavy, scaling"])
def test_limits_cover(case):
    for hits in study.covered(case, "level", 600):
        assert 0.84 < hits.mean() < 0.94


def test_minima_mirror_maxima_and_chunks_change_nothing():
    hot = dx.attribute(shifted(HEAT), **CLIMATES, year=2010)
    with nothing_computed():
        cold = dx.attribute(shifted(-HEAT.chunk(x=1), minima=True), **CLIMATES, year=2010)
    assert cold["change_limits"].chunks
    for name in ("return_period_limits", "probability_ratio", "probability_ratio_limits"):
        np.testing.assert_allclose(cold[name], hot[name], rtol=1e-6)
    np.testing.assert_allclose(-cold["change_limits"][..., ::-1], hot["change_limits"], rtol=1e-6)
    np.testing.assert_array_equal(hot["level"], HEAT.sel(time=2010))


def test_an_infinite_ratio_has_a_finite_lower_limit_and_an_impossible_event_a_doubt():
    fit = shifted(HEAT[:, 0, 0], shape=-0.3)
    end = [float(law["location"] + law["scale"] / 0.3) for law in map(fit.at, CLIMATES.values())]
    found = dx.attribute(fit, **CLIMATES, level=np.mean(end))
    lower, upper = found["probability_ratio_limits"].values
    assert found["probability_ratio"] == upper == np.inf and 1 < lower < np.inf
    assert raised(dx.attribute, fit, **CLIMATES, level=end[0] + 5) == ["impossible_event"]
    future = {"factual": {"gmst": 4}, "counterfactual": {"gmst": 1.2}}
    assert raised(dx.attribute, fit, **future, period=10) == ["extrapolation"]


@pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
@pytest.mark.parametrize(
    "options", [{"smoothing": "auto"}, {"members": "y"}, {"pooled": True}], ids="".join
)
@pytest.mark.parametrize(
    "model", [{"location": "1 + gmst"}, {"scaling": "gmst"}], ids=["shift", "scale"]
)
def test_fits_that_share_data_give_narrower_resampled_limits(options, model):
    if "pooled" in options and "scaling" in model:
        with pytest.raises(dx.InputError, match="pooled=False"):
            dx.fit_gev(RAIN, covariates=GMST, **model, **options)
        return
    law = study.heat if "location" in model else study.rain
    data, right = simulated(law, side=6), law(1.2).isf(0.05) - law(0.0).isf(0.05)
    shared, separate = (
        dx.attribute(dx.fit_gev(data, covariates=GMST, **model, **o), **CLIMATES, period=20)[
            "change_limits"
        ]
        for o in (options, {})
    )
    assert "years" in shared.attrs["method"]
    assert shared.diff("bound").mean() < 0.6 * separate.diff("bound").mean()
    assert ((shared.isel(bound=0) < right) & (right < shared.isel(bound=1))).mean() > 0.6


@pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
@pytest.mark.parametrize("function", [dx.fit_gpd, dx.fit_point_process])
def test_threshold_fits(function):
    fit = function(daily_rain(), quantile=0.98, scale="1 + year")
    years = {"factual": {"year": 2010}, "counterfactual": {"year": 1981}}
    found = dx.attribute(fit, **years, level=50)
    now, then = (fit.return_period(50, at) for at in years.values())
    np.testing.assert_allclose(found["probability_ratio"], then / now)
    for name in EFFECTS:
        lower, upper = found[f"{name}_limits"].transpose("bound", ...)
        assert ((lower < found[name]) & (found[name] < upper)).all()
    assert dx.attribute(fit, **years, level=1)["probability_ratio"].isnull().all()


@pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
def test_limits_from_thresholds_follow_students_law():
    fit = study.of_days(study.heat, study.SHIFT, 1, 0)
    estimate, name = estimate_of(fit), "degrees_of_freedom"
    normal = result_of(estimate.with_variables(estimate.variables.drop_vars(name)))
    wider = 2 * stats.norm.cdf(stats.t.ppf(0.95, estimate[name].item())) - 1
    found, expected = (
        dx.attribute(each, **CLIMATES, period=20, confidence=confidence)["change_limits"]
        for each, confidence in ((fit, 0.9), (normal, wider))
    )
    assert wider > 0.91
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
def test_a_fit_by_season_with_zeros():
    rain = daily_rain(years=60)
    maxima = dx.block_maxima(rain, "season").where(lambda m: m > 15, 0.0)
    fit, years = dx.fit_gev(maxima, location="1 + year"), ({"year": 2040}, {"year": 1981})
    every = dx.attribute(fit, factual=years[0], counterfactual=years[1], level=35)
    one = dx.attribute(fit, factual=years[0] | {"season": "JJA"}, counterfactual=years[1], level=35)
    xr.testing.assert_allclose(one, every.sel(season="JJA"))
    np.testing.assert_allclose(one["return_period"], fit.return_period(35, year=2040, season="JJA"))
    lower, upper = one["return_period_limits"].transpose("bound", ...)
    assert ((lower < one["return_period"]) & (one["return_period"] < upper)).all()


def test_a_scaled_fit_is_stored_and_resampled(tmp_path):
    fit = dx.fit_gev(RAIN, scaling="year")
    boot = dx.bootstrap(fit, 200, store=tmp_path / "boot.zarr")
    loaded = dx.load(tmp_path / "boot.zarr").fit
    xr.testing.assert_allclose(loaded.return_level(50, year=2020), fit.return_level(50, year=2020))
    for each in (boot, dx.bootstrap(fit, 200, method="normal")):
        spread = each.replicates["scaling_coef"].std("replicate")
        np.testing.assert_allclose(spread, fit.stderr["scaling_coef"], rtol=0.35)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "one of level=, year= and period="),
        ({"year": 2010, "period": 5}, "one of level="),
        ({"year": 1900}, "1951 to 2020"),
        ({"period": 1}, "more than 1"),
        ({"period": 5, "counterfactual": {"gmst": 1.2}}, "same climate"),
        ({"period": 5, "factual": {"gmst": np.nan}}, "finite number"),
        ({"period": 5, "factual": 1.2}, "maps covariates"),
        ({"period": 5, "factual": {"gmst": 1, "enso": 0}}, "Unknown covariate 'enso'"),
        ({"level": HEAT}, "a map along"),
    ],
)
def test_bad_input_is_named(arguments, words):
    with pytest.raises(dx.InputError, match=words):
        dx.attribute(shifted(HEAT), **CLIMATES | arguments)
