import warnings

import numpy as np
import oracles
import pytest
import xarray as xr
from samples import daily_rain, expecting, gev_series, soi, stations
from scipy import stats

import dxtreme as dx
from dxtreme.inference.results import estimate_of
from dxtreme.margins.estimate import BREAD

LOG_Z = -np.log(-np.log(1 - 1 / 100))


def growth(shape, log_z=LOG_Z):
    return np.expm1(shape * log_z) / shape


@pytest.mark.parametrize(("shape", "period"), [(-0.3, 100), (0.01, 2), (0.35, 100)])
def test_profile_limits_lie_where_the_oracles_profile_has_fallen(shape, period):
    data, log_z = gev_series(40, 2, shape=shape), -np.log(-np.log(1 - 1 / period))
    fit = dx.fit_gev(data, location="1 + year")
    limits, x = fit.return_level_interval(period, year=1980, confidence=0.95), np.arange(40) - 30
    for k in range(2):
        p = fit.at(year=1980).isel(site=k)
        for level in limits[k].values:

            def held(q, y=data.values[:, k], level=level):
                value = oracles.gev_loglik(
                    y, level - q[1] * growth(q[2], log_z) + q[0] * x, q[1], q[2]
                )
                return np.nan_to_num(value, nan=-1e300, neginf=-1e300)

            starts = [
                [0, p.scale * a, b] for a in (1, 1.5, 2.5) for b in (-0.4, -0.2, 0.05, 0.3, 0.6)
            ]
            top = held(oracles.maximum(held, max(np.array(starts, float), key=held)))
            assert 2 * (fit.loglik[k] - top) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)


def pareto_freedom(series, point, direction):
    """Satterthwaite's degrees of freedom, from each year's score in a direction."""
    moves = []
    for _, year in series.groupby("time.year"):
        excess = year.values[year.values > 12] - 12

        def loglik(p, excess=excess):
            return stats.genpareto.logpdf(excess, p[1], 0, np.exp(p[0])).sum()

        moves.append(oracles.jacobian(loglik, point) @ direction)
    return np.sum(np.square(moves)) ** 2 / np.sum(np.power(moves, 4))


@expecting("trend")
@pytest.mark.parametrize(("site", "small_sample"), [(0, True), (1, True), (0, False)])
def test_profile_of_a_pareto_fit_is_scaled_by_the_sandwich(site, small_sample):
    series = daily_rain()[:, site]
    fit, excess = dx.fit_gpd(series, threshold=12.0), series.values[series.values > 12] - 12
    log_z, point = (
        LOG_Z + np.log(len(excess) / 30),
        np.array([np.log(fit.params.scale), fit.params["shape"]]),
    )
    slope = oracles.jacobian(lambda p: np.exp(p[0]) * growth(p[1], log_z), point)
    robust, naive = (
        slope @ estimate_of(fit).variables[k].values[1:3, 1:3] @ slope
        for k in ("covariance", "inverse_information")
    )
    freedom = pareto_freedom(series, point, slope @ estimate_of(fit)[BREAD].values[1:3, 1:3])
    assert (freedom > 3) == (site == 1)  # One year makes most of the first site's variance.
    critical = stats.t.ppf(0.95, max(freedom, 3) if small_sample else np.inf) ** 2
    for level in fit.return_level_interval(100, small_sample=small_sample).values:
        shapes = np.linspace(-0.0999, 0.5, 3000)
        top = (
            stats.genpareto.logpdf(excess[:, None], shapes, 0, (level - 12) / growth(shapes, log_z))
            .sum(0)
            .max()
        )
        assert 2 * (fit.loglik - top) == pytest.approx(critical * robust / naive, abs=2e-3)


@expecting("trend", "poor_fit")
def test_every_cell_of_a_real_grid_gets_limits(oisst_maxima):
    fit = dx.fit_gev(oisst_maxima.chunk(lat=16)).compute()
    limits, level = fit.return_level_interval([10, 100]).compute(), fit.return_level([10, 100])
    inside = (limits.sel(bound="lower") < level) & (level < limits.sel(bound="upper"))
    assert limits.dims == (*level.dims, "bound") and (inside == level.notnull()).all()


def test_limits_follow_months_and_lists_of_covariates():
    data = gev_series(480, 2).assign_coords(time=xr.date_range("1950", periods=480, freq="MS"))
    options = {"scale": "1 + year", "shape": 0.1}
    every = dx.fit_gev(data, **options).return_level_interval(
        [5, 50], year=[1960, 1980], month=[3, 4]
    )
    april = dx.fit_gev(data[3::12], **options).return_level_interval(50, year=1980)
    np.testing.assert_allclose(every.sel(month=4, year=1980, period=50), april, rtol=1e-5)


@expecting("trend", "poor_fit", "low_shape", "absurd_level", "exceeded_level")
def test_goodness_of_fit_has_its_size_and_finds_the_bad_sites():
    data = gev_series(60, 150)
    data[:, :10] = np.where(np.arange(60) % 2, 0, 30)[:, None] + data[:, :10] / 3
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*penalised")
        fit = dx.fit_gev(data)
    table = fit.goodness_of_fit(399, seed=0)
    assert (table.pvalue[:10] < 0.01).all()
    assert table.significant[:10].sum() > 5 and table.significant[10:].sum() <= 2
    assert stats.kstest(table.pvalue[10:], "uniform").pvalue > 0.001
    p = fit.params.isel(site=20)
    known = stats.kstest(
        data[:, 20], stats.genextreme(-p["shape"].item(), p.location.item(), p.scale.item()).cdf
    )
    assert table.statistic[20] == pytest.approx(known.statistic)
    whole, cut = (
        dx.fit_gev(d).goodness_of_fit(19, seed=1)
        for d in (data[:, 10:16], data[:, 10:16].chunk(site=4))
    )
    xr.testing.assert_identical(whole, cut)


def test_goodness_of_fit_of_a_point_process_has_its_size():
    sites = stations(60).assign_coords(x=lambda s: 1e4 * s.x)
    table = dx.fit_point_process(daily_rain(sites), quantile=0.99).goodness_of_fit(49, seed=0)
    assert stats.kstest(table.pvalue, "uniform").pvalue > 0.001


def test_effects_are_discovered_at_the_stated_rate():
    data = gev_series(80, 400)
    data = data + (data.time - 1990) * 0.08 * (xr.DataArray(np.arange(400), dims="site") < 100)
    table = dx.fit_gev(data, location="1 + year").significance("location", "year", level=0.1)
    assert (
        table.significant[:100].mean() > 0.95
        and table.significant[100:].sum() < 0.2 * table.significant.sum()
    )
    np.testing.assert_allclose(table.qvalue, stats.false_discovery_control(table.pvalue))


@pytest.mark.slow
@pytest.mark.parametrize("link", ["log", "identity"])
@pytest.mark.parametrize("thresholds", [False, True])
def test_a_pooled_surface_matches_the_oracle(link, thresholds, monkeypatch):
    monkeypatch.setattr("dxtreme.margins.surfaces.likelihood._TILE_VALUES", 200)
    sites, x = stations(7), soi().values
    effect = xr.DataArray(np.repeat(x, 365), dims="time")
    daily = daily_rain(sites) + 2 * sites.x + sites.elevation / 300 + effect * sites.y / 4
    maxima, inverse = dx.block_maxima(daily), np.exp if link == "log" else np.positive
    options = {"location": "1 + x + elevation + y:soi", "scale": "1 + y", "covariates": soi()}
    options |= {"pooled": True, "scale_link": link}
    fit = (
        dx.fit_point_process(daily.chunk(station=3), quantile=0.98, **options)
        if thresholds
        else dx.fit_gev(maxima, **options)
    )

    def by_block(p):
        total = 0
        for k in range(7):
            s = {name: sites[name].values[k] for name in ("x", "y", "elevation")}
            gev = (
                p[0] + p[1] * s["x"] + p[2] * s["elevation"] / 1e3 + p[3] * s["y"] * x,
                inverse(p[4] + p[5] * s["y"]),
                p[6],
            )
            if thresholds:
                u = np.quantile(daily.values[:, k], 0.98)
                above = daily.values[:, k] > u
                total += oracles.point_process_loglik(
                    daily.values[above, k], np.flatnonzero(above) // 365, u, np.ones(30), *gev
                )
            else:
                total += stats.genextreme.logpdf(maxima.values[:, k], -gev[2], *gev[:2])
        return total

    unit = np.array([1, 1, 1e3, 1, 1, 1, 1])
    found = np.hstack(list(fit.params.values())) * unit
    scores = oracles.jacobian(by_block, found)
    bread = np.linalg.inv(-oracles.hessian(lambda p: by_block(p).sum(), found))
    assert np.abs(bread @ scores.sum(axis=0)).max() < 1e-5
    errors = np.sqrt(np.diag(bread @ scores.T @ scores @ bread))
    np.testing.assert_allclose(np.hstack(list(fit.stderr.values())) * unit, errors, rtol=2e-3)
    assert fit.clic == pytest.approx(
        -2 * by_block(found).sum() + 2 * np.trace(scores.T @ scores @ bread), abs=0.05
    )
    elsewhere = fit.at_sites(xr.Dataset(coords={"x": ("p", [1.0]), "y": 2.0, "elevation": 500.0}))
    location = found[0] + found[1] + found[2] / 2 + 2 * found[3]
    level = location + inverse(found[4] + 2 * found[5]) * growth(found[6])
    assert elsewhere.return_level(100, soi=1).item() == pytest.approx(level)


@expecting("poor_fit")
def test_pooled_fits_compare_resample_and_load(tmp_path):
    sites = stations(9)
    maxima = (dx.block_maxima(daily_rain(sites)) + 5 * sites.x).where(sites.station != "004")
    fits = {
        f: dx.fit_gev(maxima, location=f, pooled=True) for f in ("1", "1 + x", "1 + poly(y, 2)")
    }
    assert dx.compare(fits).index[0] == "1 + x"
    assert len(dx.compare({"sitewise": dx.fit_gev(maxima), "pooled": fits["1 + x"]})) == 2
    fit = fits["1 + x"]
    fit.save(tmp_path / "fit.zarr")
    loaded = dx.load(tmp_path / "fit.zarr", data=maxima)
    xr.testing.assert_allclose(loaded.to_frechet(), fit.to_frechet())
    assert loaded.return_level(10).notnull().all()
    spread = dx.bootstrap(loaded, 200).replicates.std("replicate")
    xr.testing.assert_allclose(spread.location_coef, fit.stderr.location_coef, rtol=0.3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: dx.fit_gev(d, location="sin(x * year)", pooled=True), "mixes site and time"),
        (lambda d: dx.fit_gev(d, location="1 + lat", pooled=True), "covariate 'lat'.*elevation"),
        (lambda d: dx.fit_gev(d, location="1 + x"), "Unknown covariate 'x'"),
        (
            lambda d: dx.fit_gev(d, method="lmoments").return_level_interval(10, method="profile"),
            "method='bootstrap'",
        ),
        (lambda d: dx.fit_gev(d).significance("location", "soi"), "no term 'soi'"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(dx.InputError, match=message):
        call(dx.block_maxima(daily_rain()))
