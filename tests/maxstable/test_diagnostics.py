import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import daily_series, frechet_field, grid, stations, tiles_of
from scipy import stats

import dxtreme as dx
from dxtreme.inference.resampling.envelopes import qq_envelope


def uniform(series):
    return series.rank() / (series.count() + 1)


@pytest.fixture(scope="module")
def gappy():
    data = dx.simulate(dx.BrownResnick(range=2, smooth=1), stations(15), 60, seed=0).round(1) + 0.1
    return data.where(np.random.default_rng(0).uniform(size=data.shape) > 0.15)


@pytest.mark.parametrize("method", ["madogram", "cfg"])
def test_pairs_and_bins_equal_the_oracle_in_any_tiling(gappy, method):
    options = {
        "method": method,
        "max_distance": 3,
        "strata": {"all": "year >= 0", "old": "year < 25"},
    }
    with tiles_of(600):
        table = dx.extremal_coefficient(gappy.chunk(station=4), **options)
        binned = dx.extremal_coefficient(gappy, bins=[0, 1.5, 3], **options)
    xr.testing.assert_allclose(table, dx.extremal_coefficient(gappy, **options))
    apart = np.hypot(*(c.values[:, None] - c.values for c in (gappy.x, gappy.y)))
    np.testing.assert_allclose(table.distance, apart[np.triu(apart <= 3, 1)])

    def theta(u, v):
        if method == "madogram":
            return (1 + np.mean(abs(u - v))) / (1 - np.mean(abs(u - v)))
        s, t = -np.log(u), -np.log(v)
        return np.exp(np.mean(np.log(s * t) / 2 - np.log(np.minimum(s, t))))

    for stratum, part in (("all", gappy), ("old", gappy[:25])):
        ranks = part.to_pandas().apply(uniform)
        pairs = zip(table.station_1.values, table.station_2.values, strict=True)
        both = [ranks[list(pair)].dropna().to_numpy() for pair in pairs]
        np.testing.assert_allclose(table.theta.sel(stratum=stratum), [theta(*b.T) for b in both])
        assert table.n.sel(stratum=stratum).values.tolist() == list(map(len, both))
        near = np.vstack([b for b, d in zip(both, table.distance, strict=True) if d < 1.5])
        assert binned.theta.sel(stratum=stratum)[0] == pytest.approx(theta(*near.T))


@pytest.mark.parametrize("method", ["madogram", "cfg"])
def test_estimates_approach_the_model_and_ignore_the_seasonal_cycle(method):
    model, months = (
        dx.BrownResnick(range=2, smooth=1),
        xr.date_range("1701", periods=6000, freq="MS"),
    )
    z = dx.simulate(model, grid(3, 3), 6000, seed=0).assign_coords(time=months)
    table = dx.extremal_coefficient(np.log(z) + 5 * z.time.dt.month, method=method)
    np.testing.assert_allclose(table.theta, model.extremal_coefficient(table.distance), atol=0.04)


def test_a_shift_of_the_margins_is_no_dependence_within_a_stratum():
    data = np.log(frechet_field(n=80))
    enso = pd.Series(np.arange(80) % 2, data.time.values, name="enso")
    options = {"strata": {"warm": "enso > 0.5"}, "covariates": enso, "bins": 3}
    shifted = dx.extremal_coefficient(data + 3 * (data.time % 2), **options)
    xr.testing.assert_allclose(shifted, dx.extremal_coefficient(data, **options))


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_chi_equals_the_oracle_and_no_lag_spans_a_gap(calendar):
    data = daily_series(end="2005-12-30", calendar=calendar).rolling(time=3).mean().round(1)
    data = data.where(np.random.default_rng(0).uniform(size=data.shape) > 0.05)
    kept = data.drop_isel(time=[40, 41, 400])
    options = {"lags": (-2, 0, 1), "months": (12, 1, 2), "max_distance": 120, "same_site": True}
    with tiles_of(5000):
        table = dx.chi(kept.chunk(time=500, lon=2), [0.9, 0.8], **options)
    assert table.sizes["pair"] == 12 + 17
    full = kept.reindex(time=data.time).where(data.time.dt.month.isin([12, 1, 2]))
    for k in range(table.sizes["pair"]):
        row = table.isel(pair=k)
        u, v = (
            uniform(pd.Series(full.sel(lat=row[f"lat_{m}"], lon=row[f"lon_{m}"]))) for m in (1, 2)
        )
        for lag in options["lags"]:
            for q in (0.8, 0.9):
                later = v.shift(-lag)[u > q].dropna()
                assert row.chi.sel(lag=lag, quantile=q) == pytest.approx((later > q).mean())


def test_chi_levels_off_for_max_stable_data_and_fades_for_gaussian():
    model, n = dx.BrownResnick(range=1, smooth=1), 40_000
    z = dx.simulate(model, grid(1, 2), n, seed=0)
    normal = stats.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]]).rvs(n, random_state=0)
    stable, fading = (
        dx.chi(d, [0.9, 0.99]).chi.squeeze() for d in (z, z.copy(data=normal[:, None]))
    )
    q, theta = stable["quantile"], model.extremal_coefficient(1)
    assert (abs(stable - (1 - 2 * q + q**theta) / (1 - q)) < 2 / np.sqrt(n * (1 - q))).all()
    assert fading[1] < fading[0] - 0.1


@pytest.mark.slow
def test_the_simultaneous_band_has_its_level():
    rng = np.random.default_rng(0)
    checks = [qq_envelope(rng.normal(size=30), rng.normal(size=(199, 30)), 0.9) for _ in range(400)]
    assert abs(np.mean([check.pvalue <= 0.1 for check in checks]) - 0.1) < 4 * 0.3 / 20
    for c in checks:
        inside = (c.observed >= c.simultaneous_lower) & (c.observed <= c.simultaneous_upper)
        assert inside.all() or c.pvalue <= 0.1


@pytest.mark.slow
def test_group_maxima_accept_the_true_model_and_reject_a_wrong_one():
    data = frechet_field(n=200, smooth=0.5, range=0.5)
    data[:100, :, 1] = np.nan
    halves = xr.where(data.x < 3, "west", "east")
    right, wrong = (
        dx.fit_maxstable(data, model, margins="frechet").check_group_maxima(halves, n=199, seed=0)
        for model in (dx.BrownResnick(), dx.Schlather(smooth=1))
    )
    expected = np.sort(np.log(data.where(data.x < 3).max(["x", "y"])))
    np.testing.assert_allclose(right.observed.sel(group="west"), expected)
    assert (right.pvalue > 0.01).all() and (wrong.pvalue <= 0.01).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: dx.extremal_coefficient(d, method="smith"), "madogram"),
        (lambda d: dx.extremal_coefficient(d, bins=[2, 1]), "rising"),
        (lambda d: dx.extremal_coefficient(d, strata={"a": "soi > 0"}), "covariate 'soi'"),
        (lambda d: dx.extremal_coefficient(d, strata={"a": "year"}), "no condition"),
        (lambda d: dx.extremal_coefficient(d, strata={"a": "year > 3000"}), "No block"),
        (lambda d: dx.extremal_coefficient(d, strata={"a": "open(year)"}), "not allowed"),
        (lambda d: dx.chi(d, 95), "between 0 and 1"),
        (lambda d: dx.chi(d, 0.9, lags=[0.5]), "whole numbers"),
        (lambda d: dx.chi(d, 0.9, months=[1]), "no months"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(dx.InputError, match=message):
        call(frechet_field())
