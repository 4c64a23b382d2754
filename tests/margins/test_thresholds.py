from unittest import mock

import numpy as np
import oracles
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import daily_rain, expecting, grid, hourly_rain, nothing_computed, soi
from scipy import stats

import dxtreme as dx
from dxtreme.inference.resampling.schemes import multiplicities
from dxtreme.inference.results import estimate_of

WINTER = (12, 1, 2, 3)


@pytest.fixture(scope="module")
def rain():
    data = daily_rain()
    return data.where(np.random.default_rng(0).uniform(size=data.shape) > 0.03)


def exceedances_of(series, threshold):
    """The arguments of the oracle, for calendar years."""
    year = series.time.dt.year.values - 1981
    above = series.values > np.broadcast_to(threshold, year.max() + 1)[year]
    return series.values[above], year[above], threshold, np.bincount(year, series.notnull()) / 365


@expecting("poor_fit")
def test_california_matches_the_reference(data_dir, reference):
    known = reference["california_point_process"]["fits"]
    rain = dx.open_dataset(data_dir / "california_daily.nc")["prcp"]
    fit = dx.fit_point_process(
        rain.sel(station=[k["station"] for k in known]), threshold=25.05, months=WINTER
    ).compute()
    assert fit.n.values.tolist() == [k["exceedances"] for k in known]
    np.testing.assert_allclose(fit.loglik, [k["loglik"] for k in known], atol=1e-3)
    for name in ("location", "scale", "shape"):
        np.testing.assert_allclose(fit.params[name], [k[name] for k in known], rtol=1e-3)


@pytest.mark.parametrize("per_block", [False, True])
def test_fit_sandwich_and_clic_match_the_oracle_with_a_covariate(rain, per_block):
    series, x = rain[:, 0], soi().values
    fit = dx.fit_point_process(
        series, quantile=0.97, per_block=per_block, location="1 + soi", covariates=soi()
    )
    cuts = series.groupby("time.year").quantile(0.97) if per_block else series.quantile(0.97)
    np.testing.assert_allclose(fit.threshold, cuts)
    data = exceedances_of(series, fit.threshold.values)

    def by_block(p):
        return oracles.point_process_loglik(*data, p[0] + p[1] * x, p[2], p[3])

    found = np.hstack(list(fit.params.values()))
    scores = oracles.jacobian(by_block, found)
    bread = np.linalg.inv(-oracles.hessian(lambda p: by_block(p).sum(), found))
    assert np.abs(bread @ scores.sum(axis=0)).max() < 1e-6 and fit.n == len(data[0])
    errors = np.sqrt(np.diag(bread @ scores.T @ scores @ bread))
    np.testing.assert_allclose(np.hstack(list(fit.stderr.values())), errors, rtol=1e-3)
    expected = -2 * by_block(found).sum() + 2 * np.trace(scores.T @ scores @ bread)
    assert fit.clic == pytest.approx(expected, abs=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
@settings(max_examples=8)
@given(
    st.sampled_from([10, 50, 400, 5000]),
    st.integers(1, 3),
    st.sampled_from([{"threshold": 6.5}, {"quantile": 0.93}, {"quantile": 0.9, "per_block": True}]),
    st.sampled_from([None, WINTER]),
)
def test_any_chunking_gives_the_same_fit(steps, width, rule, months):
    data = daily_rain(grid(2, 3), 6).round(1).astype("f4")
    data[400:470, 0, 1], data[:, 1, 2] = np.nan, np.nan
    options = {**rule, "months": months, "run_length": 2, "min_n": 5, "shape": 0.1}
    with nothing_computed(), mock.patch("dxtreme.data.exceedances._SLAB_VALUES", 4000):
        lazy = dx.fit_point_process(
            data.chunk(time=steps * 7, x=width).transpose("x", ...), **options
        )
    eager = dx.fit_point_process(data, **options)
    xr.testing.assert_allclose(
        estimate_of(lazy.compute()).variables, estimate_of(eager).variables, check_dim_order=False
    )


def test_gpd_agrees_with_scipy_and_with_the_point_process(rain):
    gpd, process = dx.fit_gpd(rain, threshold=9.0), dx.fit_point_process(rain, threshold=9.0)
    for k, series in enumerate(rain.T.values):
        excess = series[series > 9] - 9
        shape, _, scale = stats.genpareto.fit(excess, floc=0)
        assert [gpd.params["shape"][k], gpd.params["scale"][k]] == pytest.approx(
            [shape, scale], abs=1e-3
        )
        assert gpd.loglik[k] >= stats.genpareto.logpdf(excess, shape, 0, scale).sum() - 1e-9
        assert gpd.params["rate"][k] == pytest.approx(len(excess) / (series == series).sum() * 365)
    p = process.params
    xr.testing.assert_allclose(gpd.params["scale"], p["scale"] + p["shape"] * (9 - p["location"]))
    xr.testing.assert_allclose(gpd.stderr["shape"], process.stderr["shape"])
    xr.testing.assert_allclose(gpd.return_level([2, 100]), process.return_level([2, 100]))
    xr.testing.assert_allclose(gpd.to_frechet(), process.to_frechet())
    errors = [
        dx.fit_maxstable(dx.block_maxima(rain), dx.Smith(), margins=m).stderr
        for m in (gpd, process)
    ]
    xr.testing.assert_allclose(*errors, rtol=1e-4)


def test_runs_declustering_equals_a_plain_loop_and_stops_at_a_gap(rain):
    series = rain[:, 0].rolling(time=3, min_periods=1).max()
    fit = dx.fit_gpd(series, threshold=9.0, months=WINTER, run_length=2)
    peaks, total, last = [], 0, -9
    for day, (value, stamp) in enumerate(zip(series.values, series.time.values, strict=True)):
        if value > 9 and stamp.month in WINTER and 100 < day < 365 * 30 - 100:
            peaks += [value] if day - last > 2 else [max(value, peaks.pop())]
            total, last = total + 1, day
    assert fit.n == len(peaks) and fit.extremal_index == pytest.approx(len(peaks) / total)
    assert fit.params["shape"] == pytest.approx(stats.genpareto.fit(peaks, floc=9)[0], abs=1e-3)


@pytest.mark.filterwarnings("ignore:.*(penalised|upward trend)")
def test_a_fit_that_disagrees_with_the_block_maxima_warns(oisst_maxima, data_dir):
    sst = dx.open_dataset(data_dir / "oisst_tasman.zarr")["sst"][:, :4, 20:24].load()
    typical = oisst_maxima[:, :4, 20:24].median("time")
    with pytest.warns(dx.DxtremeWarning, match="too high. Pass run_length"):
        plain = dx.fit_point_process(sst, quantile=0.95, start_month=7)
    assert (plain.return_level(2) - typical).mean() > 1
    with pytest.warns(dx.DxtremeWarning, match="too regularly"):
        once_a_summer = dx.fit_point_process(sst, quantile=0.75, start_month=7, run_length=60)
    assert (once_a_summer.return_level(2) - typical).mean() < -0.5


def test_declustering_cures_random_clusters():
    clustered = daily_rain(years=60).rolling(time=4, min_periods=1).max()
    with pytest.warns(dx.DxtremeWarning, match="run_length"):
        plain = dx.fit_point_process(clustered, quantile=0.95)
    cured, truth = dx.fit_point_process(clustered, quantile=0.95, run_length=1), 30 + 80 * 0.0373
    assert abs(cured.return_level(2) - truth).max() < 3 < 8 < (plain.return_level(2) - truth).min()
    np.testing.assert_allclose(cured.extremal_index, 0.25, atol=0.02)


def test_minima_months_and_units(rain):
    plain = dx.fit_point_process(rain, quantile=0.95)
    cold = dx.fit_point_process(273 - 1e-4 * rain, quantile=0.95, minima=True)
    xr.testing.assert_allclose((273 - cold.return_level(50)) * 1e4, plain.return_level(50))
    limits = (273 - cold.return_level_interval(50)) * 1e4
    np.testing.assert_allclose(limits[:, ::-1], plain.return_level_interval(50), rtol=1e-4)
    monthly = dx.fit_point_process(rain, threshold=4.0, block="month", months=(1, 2))
    alone = dx.fit_point_process(rain, threshold=4.0, months=[2])
    xr.testing.assert_allclose(monthly.stderr.sel(month=2, drop=True), alone.stderr)


def test_bad_sites_get_a_status_and_one_warning(rain):
    data = rain.copy()
    data[:, 0], data[:, 1] = np.nan, data[:, 1].where(data[:, 1] > 12, 0)
    with pytest.warns(dx.DxtremeWarning, match="dry days"):
        assert dx.fit_point_process(data, quantile=0.9).status.values.tolist() == [1, 2, 0, 0]
    with pytest.warns(dx.DxtremeWarning, match="too few exceedances"):
        fit = dx.fit_gpd(data, threshold=xr.DataArray([5, 500, 60, 10], {"station": data.station}))
    assert (
        fit.status.values.tolist() == [1, 2, 2, 0]
        and fit.params.isel(station=1).isnull().to_array().all()
    )


@expecting("trend", "step")
@pytest.mark.parametrize("function", [dx.fit_point_process, dx.fit_gpd])
def test_a_replicate_is_the_fit_to_resampled_years(rain, function):
    boot = dx.bootstrap(function(rain, threshold=8.0), 2, seed=4)
    years = np.repeat(np.arange(30), multiplicities(np.arange(30), 4, 1).astype(int))
    resampled = rain.copy(data=rain.values.reshape(30, 365, -1)[years].reshape(rain.shape))
    xr.testing.assert_allclose(
        boot.replicates.isel(replicate=1, drop=True), function(resampled, threshold=8.0).params
    )


@pytest.mark.slow
@pytest.mark.parametrize("function", [dx.fit_point_process, dx.fit_gpd])
def test_saved_fits_take_back_only_their_own_data(rain, function, tmp_path):
    fit = function(rain, quantile=0.95, scale="1 + soi", covariates=soi(), run_length=1)
    two_step = dx.fit_maxstable(dx.block_maxima(rain), dx.Smith(), margins=fit)
    two_step.save(tmp_path / "fit.zarr")
    loaded = dx.load(tmp_path / "fit.zarr")
    xr.testing.assert_allclose(loaded.margins.return_level(10, soi=1), fit.return_level(10, soi=1))
    with pytest.raises(dx.InputError, match="daily series"):
        loaded.margins.return_level_interval(10, soi=1)
    again = dx.bootstrap(dx.load(tmp_path / "fit.zarr", data=rain.chunk(time=999)), 3)
    xr.testing.assert_allclose(again.replicates, dx.bootstrap(two_step, 3).replicates)
    with pytest.raises(dx.InputError, match="not the maxima, or the series"):
        dx.load(tmp_path / "fit.zarr", data=rain * 1.01)


@pytest.mark.slow
def test_the_scan_equals_separate_fits(rain):
    for key, levels in (("quantile", [0.9, 0.98]), ("threshold", [5.0, 12.0])):
        scan = dx.threshold_scan(
            rain.chunk(time=4000), run_length=1, **{f"{key}s": levels}
        ).compute()
        for level in levels:
            fit, row = dx.fit_gpd(rain, run_length=1, **{key: level}), scan.sel({key: level})
            p = fit.params
            np.testing.assert_allclose(row.modified_scale, p["scale"] - p["shape"] * p["threshold"])
            np.testing.assert_allclose(row.shape_stderr, fit.stderr["shape"])
            np.testing.assert_allclose(row.extremal_index, fit.extremal_index)
    row, excess = dx.threshold_scan(rain, thresholds=[9.0]).squeeze(), (rain - 9).where(rain > 9)
    np.testing.assert_allclose(row.mean_excess, excess.mean("time"))
    np.testing.assert_allclose(row.mean_excess_stderr, excess.std("time") / row.n**0.5, rtol=0.4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either threshold or quantile"),
        ({"threshold": 1, "quantile": 0.9}, "not both"),
        ({"quantile": 95}, "between 0 and 1"),
        ({"quantile": 0.05}, "toward the extremes"),
        ({"threshold": 1, "per_block": True}, "per_block"),
        ({"threshold": xr.DataArray([1, 2], {"station": ["a", "b"]})}, "other sites"),
        ({"threshold": xr.DataArray([1, 2], dims="x")}, "over the sites"),
        ({"threshold": 1, "run_length": 0}, "run_length"),
        ({"threshold": 1, "scale_link": "identity"}, "pooled"),
    ],
)
def test_bad_input_is_named(rain, options, message):
    with pytest.raises(dx.InputError, match=message):
        dx.fit_point_process(rain, **options)
    with pytest.raises(dx.InputError, match="raw series"):
        dx.fit_gpd(dx.block_maxima(rain), quantile=0.9)


@pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
@pytest.mark.parametrize("fit", [dx.fit_gpd, dx.fit_point_process])
def test_a_window_gives_the_fit_of_declustered_running_amounts(fit, tmp_path):
    rain = daily_rain(location=45)
    flux = (rain / 86400).assign_attrs(units="kg m-2 s-1")
    expected = fit(rain.rolling(time=3, min_periods=1).sum(), quantile=0.97, run_length=3)
    found = fit(flux.chunk(time=4000), quantile=0.97, window="3D").compute()
    np.testing.assert_allclose(found.return_level(50), expected.return_level(50), rtol=1e-5)
    assert found.return_level(50).attrs["units"] == "kg m-2"
    found.save(tmp_path / "fit.zarr")
    limits = dx.load(tmp_path / "fit.zarr", data=flux).return_level_interval(50)
    np.testing.assert_allclose(limits, expected.return_level_interval(50), rtol=1e-4)


def test_a_scan_takes_a_window():
    rain = daily_rain(location=45)
    sums = rain.rolling(time=3, min_periods=1).sum()
    found = dx.threshold_scan(rain, quantiles=[0.95, 0.98], window=3)
    xr.testing.assert_allclose(found, dx.threshold_scan(sums, quantiles=[0.95, 0.98], run_length=3))


def test_a_quantile_among_residues_of_zero_is_no_threshold():
    rain = hourly_rain(years=12)
    residues = 1e-17 * np.random.default_rng(0).random(rain.shape)
    with pytest.warns(dx.DxtremeWarning):
        found, exact = (dx.fit_gpd(each, quantile=0.9) for each in (rain + residues, rain))
    assert found.status == exact.status != 0
