"""Covariates that differ by model, member or site."""

import dask
import numpy as np
import pytest
import xarray as xr
from samples import nothing_computed
from scipy import optimize, stats

import dxtreme as dx

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
YEARS = np.arange(1951, 2021)
MODELS = ["cool", "warm", "hot"]
CLIMATES = {"factual": {"gmst": 1.0}, "counterfactual": {"gmst": 0.0}}


def simulated(**sizes):
    """Maxima that follow each model's own noisy warming, and that warming."""
    rng = np.random.default_rng(0)
    rise = np.linspace(0, 1, len(YEARS))[:, None] ** [1, 2, 3] * [1, 2, 3]
    gmst = xr.DataArray(rise + rng.normal(0, 0.1, rise.shape), {"time": YEARS, "model": MODELS})
    noise = rng.gumbel(30, 2, (*gmst.shape, *sizes.values()))
    coords = {**gmst.coords, **{dim: np.arange(size) for dim, size in sizes.items()}}
    return xr.DataArray(noise, coords, ("time", "model", *sizes)) + 2 * gmst, gmst.rename("gmst")


@pytest.mark.parametrize("chunks", [None, {"model": 2, "x": 2}])
@pytest.mark.parametrize("model", [{"location": "1 + gmst"}, {"scaling": "gmst"}])
def test_one_fit_of_all_models_equals_a_fit_of_each(model, chunks):
    maxima, gmst = simulated(x=3)
    maxima = maxima.transpose("x", "time", "model")
    reordered = gmst.isel(model=[2, 0, 1])
    with nothing_computed():
        fit = dx.fit_gev(maxima.chunk(chunks) if chunks else maxima, covariates=reordered, **model)
        limits = fit.return_level_interval(50, gmst=1)
    (found,) = dask.compute(dx.attribute(fit, **CLIMATES, period=20))
    replicates = dx.bootstrap(fit, 3, seed=0).replicates
    for name in MODELS:
        own = {"model": name}
        alone = dx.fit_gev(maxima.sel(own), covariates=gmst.sel(own, drop=True), **model)
        close = {"rtol": 1e-5, "check_dim_order": False}
        xr.testing.assert_allclose(fit.params.sel(own), alone.params, **close)
        xr.testing.assert_allclose(fit.stderr.sel(own), alone.stderr, **close)
        xr.testing.assert_allclose(
            limits.sel(own), alone.return_level_interval(50, gmst=1), **close
        )
        xr.testing.assert_allclose(fit.to_frechet().sel(own), alone.to_frechet(), **close)
        xr.testing.assert_allclose(fit.clic.sel(own), alone.clic, **close)
        expected = dx.attribute(alone, **CLIMATES, period=20)
        xr.testing.assert_allclose(found.sel(own), expected, rtol=1e-3)
        expected = dx.bootstrap(alone, 3, seed=0).replicates["shape"]
        np.testing.assert_allclose(replicates["shape"].sel(own), expected, atol=1e-5)


def test_runs_with_their_own_warming_have_the_likelihood_of_scipy():
    maxima, gmst = (each.rename(model="run") for each in simulated())
    maxima[40:, 0] = gmst[45:, 0] = np.nan  # A run without a scenario.
    fit = dx.fit_gev(maxima, location="1 + gmst", covariates=gmst, members="run")
    known = maxima.notnull().values

    def loss(p):
        location = p[0] + p[1] * gmst.values[known]
        return -stats.genextreme.logpdf(maxima.values[known], -p[3], location, p[2]).sum()

    best = optimize.minimize(loss, [30, 2, 2, 0.01], method="Nelder-Mead", tol=1e-9)
    assert float(fit.loglik) == pytest.approx(-best.fun, abs=1e-4)
    np.testing.assert_allclose(fit.params["location_coef"], best.x[:2], rtol=1e-4)


def test_models_and_runs_together_and_a_monthly_covariate():
    maxima, gmst = simulated(run=2)
    gmst = (gmst + 0.3 * maxima["run"]).rename("gmst")
    months = xr.date_range("1951", "2020-12", freq="MS")
    monthly = gmst.sel(time=months.year).assign_coords(time=months)
    fit = dx.fit_gev(maxima, location="1 + gmst", covariates=monthly, members="run")
    own = {"model": "warm"}
    alone = dx.fit_gev(
        maxima.sel(own), location="1 + gmst", covariates=gmst.sel(own), members="run"
    )
    xr.testing.assert_allclose(fit.params.sel(own), alone.params, rtol=1e-6)
    xr.testing.assert_allclose(fit.stderr.sel(own), alone.stderr, rtol=1e-5)


def test_a_threshold_fit_takes_each_sites_own_covariate(tmp_path):
    _, gmst = simulated()
    days = xr.date_range("1951", "1980-12-31")
    noise = np.random.default_rng(1).exponential(3, (len(days), 3))
    daily = xr.DataArray(noise, {"time": days, "model": MODELS})
    options = {"quantile": 0.98, "location": "1 + gmst"}
    fit = dx.fit_point_process(daily, covariates=gmst, **options)
    alone = dx.fit_point_process(daily[:, 2], covariates=gmst[:, 2], **options)
    xr.testing.assert_allclose(fit.params.isel(model=2), alone.params, rtol=1e-5)
    fit.save(tmp_path / "fit.zarr")
    limits = dx.load(tmp_path / "fit.zarr", data=daily).return_level_interval(20, gmst=0.1)
    np.testing.assert_allclose(limits[2], alone.return_level_interval(20, gmst=0.1), rtol=1e-4)


def test_a_saved_fit_keeps_the_covariates_of_its_sites(tmp_path):
    maxima, gmst = simulated(x=2)
    fit = dx.fit_gev(maxima, location="1 + bs(gmst, df=3)", covariates=gmst)
    fit.save(tmp_path / "fit.zarr")
    loaded = dx.load(tmp_path / "fit.zarr", data=maxima)
    expected = fit.return_level_interval(20, gmst=0.5)
    xr.testing.assert_allclose(loaded.return_level_interval(20, gmst=0.5), expected)


def test_a_lazy_field_of_covariates_and_a_site_where_it_never_varies():
    maxima, gmst = simulated(x=4)
    local = (gmst * maxima["x"] + 1).rename("local")
    fit = dx.fit_gev(maxima.chunk(x=2), location="1 + local", covariates=local.chunk(x=3)).compute()
    assert fit.status.sel(x=0).values.tolist() == [3, 3, 3]
    assert fit.return_level(10, local=1).sel(x=0).isnull().all()
    alone = dx.fit_gev(maxima[:, 1, 3], location="1 + local", covariates=local[:, 1, 3])
    np.testing.assert_allclose(fit.params["location_coef"][1, 3], alone.params["location_coef"])


def test_a_value_without_its_covariate_is_refused():
    maxima, gmst = simulated()
    gmst[-1, 1] = np.nan
    with pytest.raises(dx.InputError, match="2020-01 at model warm"):
        dx.fit_gev(maxima, location="1 + gmst", covariates=gmst)
    lazy = dx.fit_gev(maxima.chunk(), location="1 + gmst", covariates=gmst)
    with pytest.raises(dx.InputError, match="missing for some values"):
        lazy.compute()
    fit = dx.fit_gev(maxima.where(gmst.notnull()), location="1 + gmst", covariates=gmst)
    assert fit.n.values.tolist() == [70, 69, 70]


def test_what_needs_one_series_for_all_sites_says_so():
    maxima, gmst = simulated(y=2)
    maxima, gmst = (each.rename(model="x").assign_coords(x=[0, 1, 2]) for each in (maxima, gmst))
    options = {"location": "1 + gmst", "covariates": gmst}
    with pytest.raises(dx.InputError, match="differs from site to site"):
        dx.fit_gev(maxima, smoothing="auto", **options)
    with pytest.raises(dx.InputError, match="along time alone"):
        dx.fit_gev(maxima, pooled=True, **options)
    with pytest.raises(dx.InputError, match="differs from site to site"):
        dx.fit_gev(maxima, **options).to_frechet(maxima[:30])
    with pytest.raises(dx.InputError, match="no series for x 2"):
        dx.fit_gev(maxima, location="1 + gmst", covariates=gmst[:, :2])
    with pytest.raises(dx.InputError, match="which the data lacks"):
        dx.fit_gev(maxima.isel(x=0), **options)


def test_each_model_may_have_its_own_climates_and_period():
    maxima, gmst = simulated(x=2)
    fit = dx.fit_gev(maxima, location="1 + gmst", scale="1 + gmst", covariates=gmst)
    now = gmst.sel(time=2015)
    period = xr.DataArray([10.0, 30.0], {"x": [0, 1]})
    found = dx.attribute(
        fit, factual={"gmst": now}, counterfactual={"gmst": now - 1}, period=period
    )
    for name, x in (("cool", 1), ("hot", 0)):
        own = now.sel(model=name).item()
        climates = {"factual": {"gmst": own}, "counterfactual": {"gmst": own - 1}}
        expected = dx.attribute(fit, **climates, period=period[x].item()).sel(model=name, x=x)
        xr.testing.assert_allclose(
            found.sel(model=name, x=x).reset_coords(drop=True), expected.reset_coords(drop=True)
        )


def test_only_a_model_that_is_asked_beyond_its_own_warming_raises_the_doubt():
    maxima, gmst = simulated()
    fit = dx.fit_gev(maxima[:, ::-1], location="1 + gmst", covariates=gmst)
    with pytest.warns(
        dx.DxtremeWarning, match=r"gmst = 4, but the record runs only from .* to 1\.\d"
    ):
        fit.return_level(10, gmst=4)


def test_a_model_that_ends_early_is_judged_by_the_warming_that_it_saw():
    maxima, gmst = simulated()
    maxima[30:, 2] = np.nan
    fit = dx.fit_gev(maxima[:, 1:], location="1 + gmst", covariates=gmst)
    with pytest.warns(
        dx.DxtremeWarning, match=r"gmst = 2, but the record runs only from .* to 0\.\d"
    ):
        fit.return_level(10, gmst=2)
