"""The members of an ensemble as further samples of a site."""

import numpy as np
import oracles
import pytest
import xarray as xr
from samples import daily_rain, expecting, grid
from scipy import stats

import dxtreme as dx


def ensemble(shared=0.0, sites=2, members=12, seed=0):
    """Simulated Gumbel maxima. Members of one year have the correlation `shared`."""
    rng = np.random.default_rng(seed)
    normal = shared**0.5 * rng.normal(size=(30, 1, sites))
    normal = normal + (1 - shared) ** 0.5 * rng.normal(size=(30, members, sites))
    values = stats.gumbel_r.ppf(stats.norm.cdf(normal), 30, 5)
    return xr.DataArray(values, {"time": range(1991, 2021)}, ("time", "member", "site"))


@expecting("trend")
def test_svalbard_matches_kelder_et_al(data_dir, change):
    known, rain = change["svalbard_ensemble"], dx.open_dataset(data_dir / "svalbard_ensemble.nc")
    options = {"maxima": rain["rain"], "members": ["leadtime", "ensemble"]}
    plain = dx.fit_gev(**options).compute()
    trend = dx.fit_gev(**options, location="1 + year", scale="1 + year").compute()
    assert trend.n == known["n"]
    assert float(plain.loglik) == pytest.approx(known["loglik_stationary"], abs=1e-3)
    assert float(trend.loglik) == pytest.approx(known["loglik"], abs=1e-3)
    levels = trend.return_level(100, year=[1981, 2015])
    np.testing.assert_allclose(levels, [known["level_1981"], known["level_2015"]], atol=1e-3)


def test_the_fit_is_that_of_all_values_in_any_layout():
    data = ensemble()
    fit = dx.fit_gev(data, members="member")
    location, scale, shape = (float(values[1]) for values in fit.params.values())
    assert fit.loglik[1] == pytest.approx(
        oracles.gev_loglik(data[..., 1].values.ravel(), location, scale, shape)
    )
    lazy = dx.fit_gev(
        data.transpose("member", "site", "time").chunk(member=5, site=1), members="member"
    )
    xr.testing.assert_allclose(lazy.compute().stderr, fit.stderr)
    assert fit.to_frechet().sizes == data.sizes


@pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
def test_errors_limits_and_replicates_take_the_year_as_their_unit():
    fit = dx.fit_gev(ensemble(shared=0.5, sites=400), members="member")
    spread = float(fit.params["location"].std())
    assert spread > 2 * 1.05 * 5 / 360**0.5  # Twice the error of 360 independent values.
    assert float(fit.stderr["location"].median()) == pytest.approx(spread, rel=0.15)
    resampled = dx.bootstrap(fit, 40).replicates["location"].std("replicate")
    assert float(resampled.median()) == pytest.approx(spread, rel=0.15)
    lower, upper = fit.return_level_interval(10).transpose("bound", ...)
    right = stats.gumbel_r.isf(0.1, 30, 5)
    assert 0.87 < ((lower < right) & (right < upper)).mean() < 0.95


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
@pytest.mark.parametrize("function", [dx.fit_gpd, dx.fit_point_process])
def test_threshold_fits_equal_those_of_the_members_in_a_row(function, tmp_path):
    long = daily_rain(grid(1, 2), years=24)
    parts = [long[365 * 8 * k : 365 * 8 * (k + 1)] for k in range(3)]
    members = xr.concat([part.assign_coords(time=parts[0].time) for part in parts], "member")
    fit, right = function(members, quantile=0.98, members="member"), function(long, quantile=0.98)
    xr.testing.assert_allclose(fit.return_level(50), right.return_level(50), rtol=1e-5)
    lazy = function(members.chunk(member=1, time=1000), quantile=0.98, members="member")
    xr.testing.assert_allclose(lazy.params.compute(), fit.params, rtol=1e-5)
    fit.save(tmp_path / "fit.zarr")
    loaded = dx.load(tmp_path / "fit.zarr", data=members)
    xr.testing.assert_allclose(loaded.return_level_interval(50), fit.return_level_interval(50))


def test_a_stored_fit_takes_back_its_ensemble(tmp_path):
    fit = dx.fit_gev(data := ensemble(), members="member")
    fit.save(tmp_path / "fit.zarr")
    loaded = dx.load(tmp_path / "fit.zarr", data=data)
    xr.testing.assert_allclose(loaded.return_level_interval(50), fit.return_level_interval(50))
    with pytest.raises(dx.InputError, match="not the maxima"):
        dx.load(tmp_path / "fit.zarr", data=data[:, 1:])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"members": "run"}, "There are: member, site"),
        ({"members": "member", "pooled": True}, "pooled"),
    ],
)
def test_bad_members_are_named(options, words):
    with pytest.raises(dx.InputError, match=words):
        dx.fit_gev(ensemble(), **options)
