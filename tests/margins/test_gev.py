import numpy as np
import oracles
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from samples import daily_series, expecting, gev_series
from scipy import stats
from scipy.integrate import quad

import dxtreme as dx

NAMES = ["location", "scale", "shape"]


def monthly_maxima(years=30):
    times = xr.date_range("1981", periods=12 * years, freq="MS")
    cycle = 5 * np.cos(2 * np.pi * times.month.values / 12)
    return gev_series(len(times), 2, shape=-0.1).assign_coords(time=times) + cycle[:, None]


def frozen(params):
    return stats.genextreme(-params["shape"].values, params.location.values, params.scale.values)


@expecting("trend", "poor_fit")
def test_swiss_stations_match_evd(swiss, swiss_gev):
    fit = dx.fit_gev(swiss)
    np.testing.assert_allclose(fit.loglik, swiss_gev.loglik, atol=1e-4, rtol=0)
    for name in NAMES:
        error = swiss_gev[f"se_{name}"]
        assert (abs(fit.params[name] - swiss_gev[name]) < 0.01 * error).all()
        np.testing.assert_allclose(fit.stderr[name], error, rtol=0.01)


@expecting("trend", "poor_fit", "low_shape")
def test_oisst_cells_match_scipy_and_one_has_no_maximum(oisst_maxima, reference_dir):
    table = pd.read_csv(reference_dir / "oisst_annual_gev.csv")
    fit = dx.fit_gev(oisst_maxima)
    assert "1 penalised" in repr(fit)
    cells = {name: xr.DataArray(table[name].to_numpy()) for name in ("lat", "lon")}
    blank = table.loglik.isna().to_numpy()
    np.testing.assert_array_equal(fit.status.sel(cells), np.where(blank, 4, 0))
    np.testing.assert_allclose(
        fit.loglik.sel(cells)[~blank], table.loglik[~blank], atol=1e-4, rtol=0
    )
    # That cell's maxima end abruptly, so its 100-year level must lie close to its record.
    assert -1 < fit.params["shape"].sel(cells)[blank] < -0.5
    assert abs(fit.return_level(100) - oisst_maxima.max("time")).sel(cells)[blank] < 0.1
    assert (fit.status == 1).sum() == 83 and fit.params.location.attrs["units"] == "degC"


@given(
    st.floats(-8, 8), st.floats(-1e5, 1e5), st.floats(-0.3, 1), st.booleans(), st.integers(0, 99)
)
def test_equivariant_under_unit_and_offset(log_unit, offset, shape, trend, seed):
    unit, data = 10**log_unit, gev_series(80, shape=shape, seed=seed)[:, 0]
    options, at = ({"location": "1 + year"}, {"year": 2000}) if trend else ({}, {})
    plain, moved = dx.fit_gev(data, **options), dx.fit_gev(unit * (data + offset), **options)
    a, b = plain.at(at), moved.at(at)
    np.testing.assert_allclose(
        [b.location / unit - offset, b.scale / unit, b["shape"]], a.to_array(), atol=1e-6, rtol=0
    )
    assert moved.loglik + 80 * np.log(unit) == pytest.approx(float(plain.loglik), abs=1e-6)
    assert moved.stderr["shape"] == pytest.approx(float(plain.stderr["shape"]), rel=1e-4)


@expecting("trend", "poor_fit", "absurd_level")
@pytest.mark.parametrize(
    "fixed",
    [
        {"shape": 0},
        {"shape": -0.6},
        {"shape": 1.5},
        {"scale": 2},
        {"location": 21},
        {"scale": 2, "shape": -0.3},
    ],
)
def test_fixed_parameters_match_a_plain_optimiser(fixed):
    data = gev_series()[:, 0]
    fit = dx.fit_gev(data, **fixed)
    free = [name for name in NAMES if name not in fixed]

    def loglik(values):
        return oracles.gev_loglik(data, **fixed, **dict(zip(free, values, strict=True)))

    found = fit.params[free].to_array().values
    np.testing.assert_allclose(found, oracles.maximum(loglik, 1.01 * found), rtol=1e-5)
    assert fit.loglik == pytest.approx(loglik(found))
    assert all(fit.params[k] == v and fit.stderr[k] == 0 for k, v in fixed.items())


def test_formulas_in_all_three_match_a_plain_optimiser():
    data = gev_series(150)[:, 0]
    year = data.time.values
    index = pd.Series(np.random.default_rng(3).normal(size=150), year, name="soi")
    data = data + 0.03 * (year - 2000)
    data[[3, 70]] = np.nan
    fit = dx.fit_gev(data, location="1 + year", scale="soi", shape="1 + soi", covariates=index)
    seen = data.notnull().values
    x, soi = (year[seen] - 2000) / 50, index.to_numpy()[seen]

    def loglik(b):
        return oracles.gev_loglik(
            data[seen], b[0] + b[1] * x, np.exp(b[2] + b[3] * soi), b[4] + b[5] * soi
        )

    best = oracles.maximum(loglik, [20, 1, 1, 0, 0.1, 0])
    to_user = np.eye(6)
    to_user[:2, 1] = -40, 0.02
    errors = np.sqrt(np.diag(to_user @ np.linalg.inv(-oracles.hessian(loglik, best)) @ to_user.T))
    np.testing.assert_allclose(np.concatenate(list(fit.params.values())), to_user @ best, rtol=1e-4)
    np.testing.assert_allclose(np.concatenate(list(fit.stderr.values())), errors, rtol=1e-3)
    assert fit.params.location_term.values.tolist() == ["Intercept", "year"] and fit.n == 148
    assert fit.at(year=2050, soi=1).scale == pytest.approx(np.exp(best[2] + best[3]), rel=1e-5)


def test_uncentred_powers_fit_like_centred_ones():
    data = gev_series(70, 5)
    raw = dx.fit_gev(data, location="year + I(year**2) + I(year**3)")
    np.testing.assert_allclose(
        raw.loglik, dx.fit_gev(data, location="poly(year, 3)").loglik, atol=1e-6
    )


@pytest.mark.parametrize("shape", [None, 0])
def test_lmoment_fit_has_the_sample_lmoments(shape):
    data = gev_series(60, shape=0.3)[:, 0]
    fit = dx.fit_gev(data, method="lmoments", shape=shape)
    quantile = frozen(fit.params).ppf
    weights = [lambda u: 1, lambda u: 2 * u - 1, lambda u: 6 * u * u - 6 * u + 1]
    fitted = [quad(lambda u, w=w: quantile(u) * w(u), 0, 1)[0] for w in weights]
    n = 3 if shape is None else 2
    np.testing.assert_allclose(
        fitted[:n], stats.lmoment(data, [1, 2, 3], standardize=False)[:n], rtol=1e-6
    )
    assert fit.stderr.location.isnull()


@expecting("trend", "poor_fit", "low_shape", "exceeded_level")
def test_every_bad_site_gets_a_status():
    data = gev_series(22, 8)
    data[:, 1], data[9:, 2], data[:, 3], data[4, 4], data[:, 5] = (
        np.nan,
        np.nan,
        7.0,
        np.inf,
        -np.inf,
    )
    data[:, 6] = [20] * 9 + [21] * 4 + [22, 22, 23, 24, 25, 27, 30, 31, 36]  # Tied at the minimum.
    data[:, 7] = 30 - np.linspace(0, 2, 22) ** 3  # Crowded at the top.
    with pytest.warns(
        dx.DxtremeWarning, match="1 too_few.*1 constant.*2 penalised.*2 not_converged"
    ):
        fit = dx.fit_gev(data)
    assert fit.status.values.tolist() == [0, 1, 2, 3, 5, 5, 4, 4]
    assert fit.n.values.tolist() == [22, 0, 9, 22, 22, 22, 22, 22]
    np.testing.assert_array_equal(fit.return_level(50).notnull(), fit.status.isin([0, 4]))
    assert fit.status.attrs["flag_meanings"].split()[4] == "penalised"

    def penalised(p):
        return oracles.gev_loglik(data[:, 6], *p) + stats.beta.logpdf(p[2] + 0.5, 9, 6)

    np.testing.assert_allclose(
        fit.params.to_array()[:, 6], oracles.maximum(penalised, [21, 2, 0.2]), rtol=1e-5
    )


def test_a_lazy_fit_warns_once_and_equals_the_eager_one():
    data = gev_series(40, 6000)
    data[:, 0] = 1.0
    with pytest.warns(dx.DxtremeWarning, match="1 constant"):
        eager = dx.fit_gev(data)
    lazy = dx.fit_gev(data.chunk(time=7, site=2500))
    with pytest.warns(dx.DxtremeWarning, match="1 constant"):
        computed = lazy.compute()
    xr.testing.assert_identical(computed.params, eager.params)
    xr.testing.assert_identical(lazy.persist().compute().status, eager.status)


def test_levels_and_periods_match_scipy():
    fit = dx.fit_gev(gev_series(sites=3))
    np.testing.assert_allclose(fit.return_level([2, 100]), frozen(fit.params).isf([[0.5], [0.01]]))
    np.testing.assert_allclose(fit.return_period(30), 1 / frozen(fit.params).sf(30))
    bounded = dx.fit_gev(gev_series(shape=-0.3)[:, 0])
    assert bounded.return_period(1e3) == np.inf and bounded.return_period(-1e3) == 1


def test_months_are_fitted_apart_and_combine_into_years():
    data = monthly_maxima()
    fit = dx.fit_gev(data)
    april = dx.fit_gev(data[data.time.dt.month == 4])
    xr.testing.assert_allclose(fit.params.sel(month=4, drop=True), april.params)
    np.testing.assert_allclose(fit.return_level(20, month=4), april.return_level(20))
    level = fit.return_level(20, annual=True)
    np.testing.assert_allclose(frozen(fit.params).cdf(level.values[:, None]).prod(axis=1), 0.95)
    np.testing.assert_allclose(fit.return_period(level, annual=True), 20)


def test_periods_are_years_whatever_the_block():
    data = monthly_maxima()
    pooled, seasons = dx.fit_gev(data, by=None), dx.fit_gev(data, by="season")
    np.testing.assert_allclose(frozen(pooled.params).cdf(pooled.return_level(20)) ** 12, 0.95)
    np.testing.assert_allclose(frozen(seasons.params).cdf(seasons.return_level(20)) ** 3, 0.95)
    assert seasons.params.season.values.tolist() == ["DJF", "MAM", "JJA", "SON"]
    smooth = dx.fit_gev(data, location="cos(2 * pi * month / 12)")
    assert "month" not in smooth.params.dims
    np.testing.assert_allclose(smooth.params.location_coef[:, 1], 5, atol=0.6)
    each = smooth.at(month=range(1, 13)).broadcast_like(smooth.at(month=range(1, 13)).location)
    level = smooth.return_level(20, annual=True).values[:, None]
    np.testing.assert_allclose(
        frozen(each.transpose("site", "month")).cdf(level).prod(axis=1), 0.95
    )


def test_minima_are_never_inferred():
    lows = dx.block_maxima(daily_series("1960", "2019-12-31"), minima=True)
    for marked in (lows, (lows + 1).drop_attrs(deep=False), lows.drop_vars("block_end")):
        with pytest.raises(ValueError, match="minima=True"):
            dx.fit_gev(marked)
    fit, negated = dx.fit_gev(lows, minima=True), dx.fit_gev(-lows, minima=False)
    xr.testing.assert_allclose(fit.params, negated.params)
    xr.testing.assert_allclose(fit.return_level(50), -negated.return_level(50))
    np.testing.assert_allclose(fit.return_period(fit.return_level(50)), 50)
    assert dx.fit_gev(fit.to_frechet()).params["shape"].mean() == pytest.approx(1, abs=0.1)


def test_to_frechet_inverts_the_distribution():
    data = monthly_maxima()
    fit = dx.fit_gev(data, location="1 + year")
    each = fit.at(year=data.time.dt.year, month=data.time.dt.month).transpose("time", "site")
    np.testing.assert_allclose(fit.to_frechet(), -1 / frozen(each).logcdf(data))
    xr.testing.assert_allclose(fit.to_frechet(data[40:45]), fit.to_frechet()[40:45])
    with pytest.raises(ValueError, match="other blocks"):
        fit.to_frechet(dx.block_maxima(data))
    with pytest.raises(ValueError, match="other sites"):
        fit.to_frechet(data[:, :1])


def test_values_outside_the_support_are_counted_and_keep_their_order():
    data = gev_series(30, 40, shape=-0.45)
    with pytest.warns(dx.DxtremeWarning, match="outside the support"):
        fit = dx.fit_gev(data, method="lmoments")
    outside = data > frozen(fit.params).support()[1]
    np.testing.assert_array_equal(fit.n_outside, outside.sum("time"))
    with pytest.warns(dx.DxtremeWarning, match=f"^{int(outside.sum())} maxima"):
        z = fit.to_frechet()
    assert np.isfinite(z).all() and (z == z.max("time")).values[outside].all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: dx.fit_gev(d, scale=-1), r"scale must lie in \(0, inf\)"),
        (lambda d: dx.fit_gev(d, shape=[0]), "None .estimated."),
        (lambda d: dx.fit_gev(d, location=1, scale=1, shape=0), "nothing to fit"),
        (lambda d: dx.fit_gev(d, method="bayes"), "'mle', 'lmoments'"),
        (lambda d: dx.fit_gev(d, method="lmoments", location="year"), "takes no formula"),
        (lambda d: dx.fit_gev(d, by="month"), "within one month"),
        (lambda d: dx.fit_gev(d, location="enso"), "Unknown covariate 'enso'"),
        (lambda d: dx.fit_gev(daily_series()), "Call block_maxima"),
        (lambda d: dx.fit_gev(d).return_level(1), "more than 1"),
        (lambda d: dx.fit_gev(d).return_level(10, year=2000), "Unknown covariate 'year'"),
        (lambda d: dx.fit_gev(d, location="year").return_level(10), "depends on year"),
        (lambda d: dx.fit_gev(monthly_maxima()).at(month=13), "month must be among"),
    ],
)
def test_bad_calls_name_the_cure(call, message):
    with pytest.raises(ValueError, match=message):
        call(gev_series())
