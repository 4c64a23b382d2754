"""Each distribution against SciPy's, and against the values of R's packages for real floods."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, special, stats

import dxtreme as dx
from dxtreme.climate.sentences import finding
from dxtreme.margins.distributions import DISTRIBUTIONS

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")

YEARS = np.arange(1961, 2021)
GMST = pd.Series(np.linspace(0, 1.2, 60), pd.to_datetime(YEARS.astype(str)), name="gmst")
TRUTH = {
    "gev": (30, 6, 0.1),
    "gumbel": (30, 6),
    "logistic": (30, 4, 0.2),
    "pearson3": (30, 6, 0.6),
    "logpearson3": (1.5, 0.2, -0.3),
    "normal": (30, 6),
    "lognormal": (3.4, 0.4),
    "gamma": (3.4, 0.5),
}


class OfLog10:
    def __init__(self, law):
        self.cdf = lambda x: law.cdf(np.log10(x))
        self.ppf = lambda p: 10 ** law.ppf(p)
        self.logpdf = lambda x: law.logpdf(np.log10(x)) - np.log(x * np.log(10))


def scipy_law(name, location, scale, shape=0.0):
    if name == "logpearson3":
        return OfLog10(stats.pearson3(shape, location, scale))
    if name == "logistic":  # For a positive shape it is a shifted log-logistic law.
        return stats.fisk(1 / shape, location - scale / shape, scale / shape)
    if name == "lognormal":
        return stats.lognorm(scale, scale=np.exp(location))
    if name == "gamma":
        return stats.gamma(scale**-2.0, scale=np.exp(location) * scale**2)
    if name == "pearson3":
        return stats.pearson3(shape, location, scale)
    if name == "normal":
        return stats.norm(location, scale)
    return stats.genextreme(-shape, location, scale)


def simulated(name, sites=None, seed=0):
    shape = (60,) if sites is None else (60, sites)
    values = scipy_law(name, *TRUTH[name]).ppf(np.random.default_rng(seed).random(shape))
    coords = {"time": GMST.index.values} | ({"x": np.arange(sites * 1.0)} if sites else {})
    return xr.DataArray(values, coords, attrs={"units": "mm"})


def climbed(loglik, start):
    """The point and the value that a simplex reaches."""

    def negative(point):
        with np.errstate(all="ignore"):
            return -np.nan_to_num(loglik(point), nan=-1e9, neginf=-1e9)

    found = optimize.minimize(negative, start, method="Nelder-Mead", options={"fatol": 1e-6})
    return found.x, -found.fun


@pytest.fixture(scope="module")
def reference(reference_dir):
    return json.loads((reference_dir / "distributions.json").read_text())


@pytest.fixture(scope="module")
def gauged(data_dir):
    table = pd.read_csv(data_dir / "floods/big_sandy.csv", index_col="year")
    return table.query("kind == 'systematic'")["peak_cfs"].to_xarray()


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_probabilities_and_quantiles_are_scipys(name):
    probability = np.array([1e-9, 0.01, 0.4, 0.9, 1 - 1e-6, np.nan])
    log_z = -np.log(-np.log(probability))
    values = scipy_law(name, *TRUTH[name]).ppf(probability)
    parameters = np.r_[TRUTH[name], 0.0][:3]
    distribution = DISTRIBUTIONS[name]
    np.testing.assert_allclose(distribution.from_log_frechet(log_z, *parameters), values, 1e-7)
    np.testing.assert_allclose(distribution.log_frechet(values, *parameters), log_z, 1e-7)


@pytest.mark.parametrize("skew", [0.01, 0.19, 0.21, 0.7, 1.9, 5, -0.05, -0.21, -1.5])
def test_a_pearson_has_the_tails_of_the_incomplete_gamma_function(skew):
    a = 4 / skew**2
    upper = np.array([0.98, 0.7, 0.5, 0.2, 1e-2, 1e-4])
    gamma = (special.gammainccinv if skew > 0 else special.gammaincinv)(a, upper)
    reduced = (gamma - a) * skew / 2
    log_z = -np.log(-np.log1p(-upper))
    pearson = DISTRIBUTIONS["pearson3"]
    np.testing.assert_allclose(pearson.from_log_frechet(log_z, 0, 1, skew), reduced, atol=1e-8)
    np.testing.assert_allclose(pearson.log_frechet(reduced, 0, 1, skew), log_z, atol=1e-5)


@pytest.mark.parametrize("skew", [0.0, 1e-12, -1e-7])
def test_a_pearson_without_skew_is_normal(skew):
    probability = np.array([1e-6, 0.3, 0.5, 0.999])
    found = DISTRIBUTIONS["pearson3"].from_log_frechet(-np.log(-np.log(probability)), 0, 1, skew)
    np.testing.assert_allclose(found, stats.norm.ppf(probability), atol=1e-6)


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("gumbel", "gum"),
        ("gev", "gev"),
        ("logistic", "glo"),
        ("pearson3", "pe3"),
        ("logpearson3", "pe3_of_log10"),
    ],
)
def test_lmoments_give_the_levels_of_lmom(reference, gauged, name, key):
    fit = dx.fit_distribution(gauged, name, method="lmoments")
    right = reference["lmom_big_sandy_systematic"][key]["levels"]
    np.testing.assert_allclose(fit.return_level(reference["periods"]), right, 1e-5)


@pytest.mark.parametrize("minima", [False, True])
def test_a_gamma_by_lmoments_has_those_of_the_sample(reference, gauged, minima):
    fit = dx.fit_distribution(gauged, "gamma", method="lmoments", minima=minima)
    location, scale = fit.params.to_array().values
    law = scipy_law("gamma", -location if minima else location, scale)
    right = reference["lmom_big_sandy_systematic"]["lmoments"]
    l_scale = law.expect(lambda x: x * (2 * law.cdf(x) - 1))
    np.testing.assert_allclose([law.mean(), l_scale], [right["l_1"], right["l_2"]], 1e-6)
    np.testing.assert_allclose(fit.loglik, law.logpdf(gauged).sum())


def test_likelihoods_reach_those_of_evd_and_texmex(reference, gauged):
    for name, key in (("gumbel", "gumbel"), ("logistic", "glo")):
        right = reference[f"ml_{key}_big_sandy_thousands"]["loglik"]
        assert float(dx.fit_distribution(gauged / 1000, name).loglik) == pytest.approx(
            right, abs=1e-4
        )


# Each law is compiled once with intervals and once without, so most are tried in one way only.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "has_intervals"),
    [(name, name in ("gev", "gumbel", "logistic", "pearson3")) for name in DISTRIBUTIONS],
)
def test_a_fit_is_the_maximum_and_has_its_curvature_and_profile(name, has_intervals):
    whole = simulated(name)
    low, high = np.quantile(whole, [0.15, 0.9])
    lower = xr.where(whole > high, high, np.nan)
    upper = xr.where(whole < low, low, np.nan)
    lower[:3], upper[:3] = 0.9 * whole[:3], 1.2 * whole[:3]
    hidden = (lower.notnull() | upper.notnull()).values & has_intervals
    fit = dx.fit_distribution(
        whole.where(~hidden), name, between=(lower, upper) if has_intervals else None
    )
    ends = lower.values[hidden], upper.values[hidden]

    def loglik(point):
        law = scipy_law(name, *point)
        inside = np.nan_to_num(law.cdf(ends[1]), nan=1) - np.nan_to_num(law.cdf(ends[0]))
        return law.logpdf(whole.values[~hidden]).sum() + np.log(inside).sum()

    estimate = fit.params.to_array().values
    errors = fit.stderr.to_array().values
    assert int(fit.status) == 0
    assert float(fit.loglik) == pytest.approx(loglik(estimate), abs=1e-7)
    steps = 1e-3 * np.diag(errors)
    assert max(abs(loglik(estimate + s) - loglik(estimate - s)) for s in steps) < 1e-7
    bends = [
        [
            sum(i * j * loglik(estimate + i * a + j * b) for i in (1, -1) for j in (1, -1))
            for a in steps
        ]
        for b in steps
    ]
    np.testing.assert_allclose(np.diag(np.linalg.inv(-np.array(bends) / 4e-6)), 1, 2e-3)

    limit = float(fit.return_level_interval(100).sel(bound="upper"))

    def at_limit(others):
        at_zero = scipy_law(name, 0, *others).ppf(0.99)
        log_base = DISTRIBUTIONS[name].log_base
        location = np.log(limit / at_zero) / log_base if log_base else limit - at_zero
        return loglik([location, *others])

    deviance = 2 * (
        float(fit.loglik) - climbed(at_limit, np.r_[1.3 * estimate[1], estimate[2:]])[1]
    )
    assert deviance == pytest.approx(stats.chi2(1).ppf(0.9), abs=0.01)


def test_scaling_with_intervals_is_the_maximum():
    whole = simulated("gumbel") * np.exp(0.2 * GMST.values)
    hidden = (whole < 32).values
    fit = dx.fit_distribution(
        whole.where(~hidden), "gumbel", between=(None, 32), scaling="gmst", covariates=GMST
    )

    def loglik(point):
        factor = np.exp(point[2] * GMST.values)
        law = stats.gumbel_r(point[0] * factor, point[1] * factor)
        return np.where(hidden, law.logcdf(32), law.logpdf(whole)).sum()

    best, value = climbed(loglik, [30, 6, 0.2])
    assert float(fit.loglik) == pytest.approx(value, abs=1e-4)
    held = climbed(lambda p: loglik([*p, best[2] + 0.005]), best[:2])[1]
    error = 0.005 / np.sqrt(2 * (value - held))
    assert fit.stderr["scaling_coef"].item() == pytest.approx(error, rel=0.03)


@pytest.mark.parametrize("name", ["gamma", "lognormal", "logpearson3"])
def test_the_low_levels_of_minima_are_those_of_the_same_law(name):
    totals = simulated(name)
    law = scipy_law(name, *dx.fit_distribution(totals, name).params.to_array().values)
    dry = dx.fit_distribution(totals, name, minima=True)
    level = dry.return_level(50)
    np.testing.assert_allclose(level, law.ppf(0.02), 1e-5)
    np.testing.assert_allclose(dry.return_period(level), 50)
    lower, upper = dry.return_level_interval(50).values
    assert 0 < lower < level < upper
    assert level.attrs["units"] == "mm" and "units" not in dry.params["location"].attrs


def test_a_drought_is_attributed_with_limits_at_the_critical_deviance():
    totals = simulated("gamma") * np.exp(-0.3 * GMST.values)
    fit = dx.fit_distribution(
        totals, "gamma", minima=True, scaling="gmst", scale="1 + gmst", covariates=GMST
    )
    found = dx.attribute(fit, period=20, factual={"gmst": 1.2}, counterfactual={"gmst": 0})

    def law(point, gmst):
        return scipy_law("gamma", point[0] + point[1] * gmst, np.exp(point[2] + point[3] * gmst))

    point = np.r_[-fit.params["location_coef"].values, fit.params["scale_coef"].values]
    level = law(point, 1.2).ppf(0.05)
    np.testing.assert_allclose(found["change"], level - law(point, 0).ppf(0.05), 1e-6)
    np.testing.assert_allclose(found["probability_ratio"], 0.05 / law(point, 0).cdf(level), 1e-6)
    change = float(found["change_limits"][0])

    def at_change(others):
        now = law([others[0], 0, *others[1:]], 1.2).ppf(0.05)
        slope = np.log((law([others[0], 0, *others[1:]], 0).ppf(0.05) + change) / now) / 1.2
        return law([others[0], slope, *others[1:]], GMST.values).logpdf(totals).sum()

    deviance = 2 * (float(fit.loglik) - climbed(at_change, point[[0, 2, 3]])[1])
    assert deviance == pytest.approx(stats.chi2(1).ppf(0.9), abs=0.02)


def test_a_wet_year_among_skewed_totals_is_no_outlier_but_a_slip_of_the_unit_is():
    totals = simulated("lognormal", 900) ** 3
    assert not dx.fit_distribution(totals, "lognormal", minima=True).doubts
    totals = simulated("lognormal", 900)
    totals[3, 5] *= 100
    doubts = {d.code: d for d in dx.fit_distribution(totals, "lognormal", minima=True).doubts}
    assert np.flatnonzero(doubts["outlier"].sites).tolist() == [5]


def test_the_finding_calls_a_total_a_total():
    days = pd.date_range("1961", "2020-12-31", name="time")
    rain = xr.DataArray(np.random.default_rng(0).gamma(0.05, 40, len(days)), [days])
    totals = dx.block_maxima(rain, window="block", reduce="sum")
    fit = dx.fit_distribution(totals, "lognormal", scaling="gmst", covariates=GMST)
    found = dx.attribute(fit, year=2010, factual={"gmst": 1.2}, counterfactual={"gmst": 0})
    assert finding(found).startswith("The event is the total of January 2010 to December 2010")


def test_values_without_a_logarithm_get_a_probability_or_a_status():
    values = simulated("lognormal", 3)
    values[:1, 1] = 0
    values[0, 2] = -1
    fit = dx.fit_distribution(values, "lognormal")
    assert fit.status.values.tolist() == [0, 0, 6]
    assert {"zeros", "site_status"} <= {doubt.code for doubt in fit.doubts}
    logs = np.log(values[1:, 1])
    right = np.exp(stats.norm(logs.mean(), logs.std()).isf(0.02 * 60 / 59))
    np.testing.assert_allclose(fit.return_level(50)[1], right, 1e-6)
    lower, upper = fit.return_level_interval(50)[1].values
    assert 0.7 * right < lower < right < upper < 1.5 * right
    assert dx.fit_distribution(values, "lognormal", zeros=None).status.values.tolist() == [0, 6, 6]
    with pytest.raises(dx.InputError, match="needs positive values"):
        dx.fit_distribution(values, "lognormal", pooled=True)


def test_a_pearson_without_a_maximum_is_held_by_a_prior():
    values = simulated("normal", 20).copy(data=np.random.default_rng(0).gamma(0.7, 1, (60, 20)))
    fit = dx.fit_distribution(values, "pearson3")
    assert (fit.status == 4).all() and (fit.params["shape"] < 2).all()
    assert np.isfinite(fit.return_level_interval(100)).all()


@pytest.mark.parametrize("name", ["gamma", "logpearson3"])
def test_maps_of_logarithms_are_smoothed_pooled_kriged_and_simulated(name, tmp_path):
    values = simulated(name, 36).assign_coords(x=np.arange(36.0)).expand_dims(y=[0.0], axis=1)
    truth = scipy_law(name, *TRUTH[name]).ppf(0.02)
    fit = dx.fit_distribution(values, name, minima=True)
    places = xr.Dataset(coords={"x": [10.5, 20.5], "y": [0.0]})
    error = float(abs(fit.return_level(50) - truth).mean())
    for borrowing in (
        dx.fit_distribution(values, name, minima=True, smoothing="auto"),
        dx.fit_distribution(values, name, minima=True, pooled=True),
        fit.at_sites(places),
    ):
        assert abs(borrowing.return_level(50) - truth).mean() < 0.6 * error
    model = dx.BrownResnick(smooth=1)
    joint = dx.fit_maxstable(values, model, margins=fit, minima=True, max_distance=2)
    storms = joint.storms(50, period=2, seed=0)
    storms.save(tmp_path / "storms.zarr")
    xr.testing.assert_equal(dx.load(tmp_path / "storms.zarr").catalogue, storms.catalogue)
    assert float(joint.simulate(500, seed=0).median()) == pytest.approx(np.median(values), rel=0.05)


def test_compare_finds_the_distribution_and_how_far_the_level_moves():
    values = simulated("lognormal", 40)
    values[0, 0] = -1
    fits = {name: dx.fit_distribution(values, name) for name in ("normal", "lognormal", "gev")}
    table = dx.compare(fits)
    assert table.index.tolist() == ["lognormal", "gev", "normal"]
    right = (4 - 2 * fits["lognormal"].loglik).sum()
    assert table.loc["lognormal", "aic"] == pytest.approx(float(right))
    assert table["share_best"].sum() == pytest.approx(1)

    sites = dx.compare(fits, by_site=True)
    assert sites["level_spread"][0].isnull() and not sites["best"].isel(x=0).any()
    site = sites.isel(x=1)
    aic = {k: 2 * len(fit.params) - 2 * float(fit.loglik[1]) for k, fit in fits.items()}
    levels = [fits[k].return_level(100)[1] for k in fits if aic[k] <= min(aic.values()) + 4]
    assert float(site["level_spread"]) == pytest.approx(np.ptp(levels))
    lazy = {name: dx.fit_distribution(values.chunk(x=15), name) for name in fits}
    pd.testing.assert_frame_equal(dx.compare(lazy), table)


def test_the_diagram_has_the_ratios_of_lmom(reference, gauged):
    right = reference["lmom_big_sandy_systematic"]
    lines = {line.get_label(): line.get_data() for line in dx.plot.lmoment_diagram(gauged).lines}
    t3, t4 = right["lmoments"]["t_3"], right["lmoments"]["t_4"]
    np.testing.assert_allclose(np.ravel(lines["the site"]), [t3, t4])
    titles = {"gev": "GEV", "glo": "generalised logistic", "pe3": "Pearson III and gamma"}
    for key, title in (titles | {"gno": "log-normal"}).items():
        assert np.interp(t3, *lines[title]) == pytest.approx(right[key]["t4"], abs=3e-4)


@pytest.mark.parametrize("chunks", [None, 100])
def test_totals_and_means_of_blocks_are_those_of_pandas(chunks):
    days = pd.date_range("1999-06-01", "2004-12-31")
    rain = pd.Series(np.random.default_rng(0).gamma(0.5, 4, len(days)), days.rename("time"))
    rain["2001-07-01":"2001-07-05"] = np.nan
    rain["2002-06-01":"2002-06-15"] = np.nan
    data = rain.to_xarray().assign_attrs(units="mm/day")
    data = data.chunk(chunks) if chunks else data
    summers = rain[rain.index.month.isin([6, 7, 8])]
    means = summers.groupby(summers.index.year).mean().mask(lambda x: x.index == 2002)
    options = {"months": (6, 7, 8), "window": "block"}
    totals = dx.block_maxima(data, minima=True, **options)
    np.testing.assert_allclose(totals, 92 * means)
    assert totals.attrs["units"] == "mm"
    np.testing.assert_allclose(dx.block_maxima(data, reduce="mean", **options), means)
    years = dx.block_maxima(data, window="block").values
    np.testing.assert_allclose(years[[0, 3, 4]], [rain[y].sum() for y in ("2000", "2003", "2004")])
