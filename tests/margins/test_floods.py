"""Bulletin 17C, and floods that are known only within an interval."""

import json

import cloudpickle
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import nothing_computed
from scipy import stats
from typer.testing import CliRunner

import dxtreme as dx
from dxtreme.cli import app
from dxtreme.margins.bulletin import low_floods
from dxtreme.margins.bulletin.moments import truncated_moments

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")

REGIONAL = {"regional_skew": -0.5, "regional_skew_error": 0.55}


@pytest.fixture(scope="module")
def reference(reference_dir):
    return json.loads((reference_dir / "distributions.json").read_text())


@pytest.fixture(scope="module")
def floods(data_dir):
    def read(name):
        table = pd.read_csv(data_dir / f"floods/{name}.csv", index_col="year")
        return table["peak_cfs"].to_xarray()

    big_sandy = read("big_sandy").reindex(year=np.arange(1890, 1974))
    return {"big_sandy": big_sandy, "texas": read("usgs_08066300")}


def bulletin(values, **options):
    return dx.fit_distribution(values, "logpearson3", method="moments", **options)


def assert_matches(fit, right, rtol):
    found = fit.params.to_array().values
    np.testing.assert_allclose(found[:2], [right["mean"], right["sd"]], rtol)
    np.testing.assert_allclose(found[2], right["skew"], atol=10 * rtol)
    levels = fit.return_level(1 / np.array(right["chances"]))
    np.testing.assert_allclose(levels, right["levels"], 4 * rtol)
    assert fit.low_floods["count"] == right["n_low"]
    assert fit.low_floods["threshold"] == right["low_threshold"]


def test_expected_moments_are_the_stored_ones(reference, floods):
    fit = bulletin(floods["big_sandy"], between=(None, 18000))
    assert_matches(fit, reference["big_sandy_station_skew"], 2e-6)
    assert not fit.doubts
    assert_matches(bulletin(floods["texas"]), reference["usgs_08066300"], 2e-6)


def test_the_weighted_skew_and_the_limits_are_near_those_of_peakfq(reference, floods):
    # PeakFQ has the variance of the skew to second order. The manual states these differences.
    fit = bulletin(floods["big_sandy"], between=(None, 18000), **REGIONAL)
    assert_matches(fit, reference["big_sandy_weighted_skew"], 1e-4)
    right = reference["big_sandy_as_recorded_from_peakfq_8_1_0"]["confidence_intervals"]
    limits = fit.return_level_interval([1 / float(chance) for chance in right])
    np.testing.assert_allclose(limits, list(right.values()), 0.025)
    assert limits.attrs["method"] == "Bulletin 17C"


def test_a_whole_record_weighs_the_skews_by_their_errors(floods):
    logs = np.log10(floods["big_sandy"].sel(year=slice(1930, None)))
    skew = stats.skew(logs, bias=False)
    own = 10 ** (-0.33 + 0.08 * abs(skew) - (0.94 - 0.26 * abs(skew)) * np.log10(4.4))
    weighted = (0.55**2 * skew - 0.5 * own) / (0.55**2 + own)
    assert float(bulletin(10**logs, **REGIONAL).params["shape"]) == pytest.approx(weighted)


def test_the_screening_has_the_pvalues_of_mgbt(reference, floods):
    right = reference["mgbt_08066300"]
    n = floods["texas"].size
    statistics = low_floods.statistics(np.log(np.sort(floods["texas"]))[None])[0, :6]
    np.testing.assert_allclose(statistics, right["statistics"])
    np.testing.assert_allclose(low_floods.pvalues(n, statistics), right["pvalues"], 1e-4)


@pytest.mark.parametrize("n", [10, 11, 37, 150])
def test_the_screening_finds_the_ranks_that_its_pvalues_say(n):
    logs = np.sort(stats.pearson3(-1.2).rvs((40, n), random_state=n), axis=1)
    p = low_floods.pvalues(n, low_floods.statistics(logs))
    outward = np.where(p < 0.005, np.arange(1, n // 2 + 1), 0).max(axis=1)
    count = np.maximum(outward, np.cumprod(p < 0.1, axis=1).sum(axis=1))
    right = np.where(count > 0, np.exp(logs[np.arange(40), count]), 0)
    assert count.any()
    np.testing.assert_allclose(low_floods.low_flood_threshold(np.exp(logs)), right)


@pytest.mark.parametrize("skew", [0.0, 0.01, -0.8, 1.5])
def test_truncated_moments_are_their_integrals(skew):
    law = stats.pearson3(skew)
    for lower, upper in ((-np.inf, -1.1), (-0.5, 0.4), (1.8, np.inf)):
        _, found = truncated_moments(*np.array([[lower], [upper], [skew]]), order=6)
        ends = {"lb": max(lower, law.ppf(1e-18)), "ub": min(upper, 30 if skew >= 0 else 2.5)}
        right = [law.expect(lambda x, k=k: x**k, conditional=True, **ends) for k in (1, 3, 6)]
        np.testing.assert_allclose(np.ravel([found[k] for k in (1, 3, 6)]), right, 1e-5)


def test_zeros_are_low_floods_and_other_faults_have_a_status(floods):
    values = floods["texas"].astype(float).expand_dims(site=6).copy()
    values[1, :3] = 0
    values[2, 0] = -1
    values[3] = np.nan
    values[4, 5:] = np.nan
    values[5] = 7
    fit = bulletin(values)
    assert fit.status.values.tolist() == [0, 0, 6, 1, 2, 3]
    assert fit.low_floods["count"][1] >= 3 and not fit.zero_probability.any()
    assert np.isfinite(fit.return_level_interval(100)[:2]).all()


def test_a_map_is_lazy_smoothed_resampled_and_stored(tmp_path):
    flows = 10 ** stats.pearson3(-0.3, 3, 0.3).rvs((70, 4, 5), random_state=0)
    coords = {"year": np.arange(1950, 2020), "y": np.arange(4.0), "x": np.arange(5.0)}
    flows = xr.DataArray(flows, coords)
    values = flows.where((flows.year >= 1980) | (flows > 3000))
    skew = -0.1 * flows.x.where(flows.x > 0)
    options = {"between": (None, 3000), "regional_skew": skew, "regional_skew_error": 0.4}
    fit = bulletin(values, **options)
    limits = fit.return_level_interval(100)
    alone = bulletin(values.isel(x=0, y=1), between=(None, 3000)).return_level_interval(100)
    np.testing.assert_allclose(limits.isel(x=0, y=1), alone, 1e-6)
    lazy = bulletin(values.chunk(x=2), **options).return_level_interval(100)
    assert lazy.chunks
    np.testing.assert_allclose(lazy, limits, 1e-6)

    fit.save(tmp_path / "fit.zarr")
    loaded = dx.load(tmp_path / "fit.zarr", data=values)
    np.testing.assert_allclose(loaded.return_level_interval(100), limits)
    spread = dx.bootstrap(fit, 40).replicates["location"].std("replicate")
    assert float((spread / fit.stderr["location"]).mean()) == pytest.approx(1, abs=0.15)
    smoothed = bulletin(values, smoothing="auto", **options).return_level(100)
    assert smoothed.std() < 0.6 * fit.return_level(100).std()
    pooled = dx.fit_distribution(values, "logpearson3", between=(None, 3000), pooled=True)
    assert float(pooled.params["location"]) == pytest.approx(3, abs=0.02)


def test_numbers_as_bounds_add_nothing_to_the_size_of_a_lazy_graph():
    flows = da.random.default_rng(0).lognormal(7, 0.5, (60, 400, 400), chunks=(-1, 200, 200))
    values = xr.DataArray(flows, {"year": np.arange(1961, 2021)}, ("year", "y", "x"))
    with nothing_computed():
        levels = bulletin(values, between=(None, 3000), **REGIONAL).return_level(100)
    assert len(cloudpickle.dumps(dict(levels.__dask_graph__()))) < 8 * 400 * 400


def usgs_file(path, floods):
    """Big Sandy in the layout of the USGS, with two invented codes for bounds."""
    rows = ["agency_cd\tsite_no\tpeak_dt\tpeak_va\tpeak_cd", "5s\t15s\t10d\t8s\t33s"]
    for year, peak in floods["big_sandy"].to_series().dropna().items():
        code = "7" if year < 1930 else {1935: "8", 1941: "4"}.get(year, "")
        rows.append(f"USGS\t03606500\t{year}-03-01\t{peak:.0f}\t{code}")
    path.write_text("\n".join(rows) + "\n")
    values = floods["big_sandy"].sel(year=slice(1897, None))
    lower = values.where(values.year == 1935)
    upper = xr.where(values.year < 1930, 18500, values.where(values.year == 1941))
    return values.where(~values.year.isin([1935, 1941])), (lower, upper)


def test_the_codes_of_a_usgs_file_become_intervals(floods, tmp_path):
    values, between = usgs_file(tmp_path / "peaks.txt", floods)
    right = bulletin(values, between=between).return_level_interval(100)
    peaks = dx.read_stations(tmp_path / "peaks.txt")
    fit = bulletin(peaks)
    np.testing.assert_allclose(fit.return_level_interval(100).squeeze(), right)
    metric = bulletin(dx.convert_units(peaks, "m3/s")).return_level_interval(100)
    np.testing.assert_allclose(metric.squeeze(), right * 0.3048**3, 1e-5)
    fit.save(tmp_path / "fit.zarr")
    loaded = dx.load(tmp_path / "fit.zarr", data=peaks)
    np.testing.assert_allclose(loaded.return_level_interval(100).squeeze(), right)
    assert dx.fit_gev(peaks).n == 47
    # The largest of three floods in 77 years is rarer than the largest in 45.
    (points,) = (x for x in dx.plot.return_levels(fit).lines if x.get_label() == "observed")
    assert 50 < points.get_xdata().max() < 78


@pytest.mark.slow
def test_the_command_runs_bulletin_17c_and_exports_it(floods, tmp_path):
    values, between = usgs_file(tmp_path / "peaks.txt", floods)
    right = bulletin(values, between=between, **REGIONAL)
    output = str(tmp_path / "out.zarr")
    flags = "--distribution logpearson3 --method moments --regional-skew -0.5 --workers 1"
    command = ["fit", str(tmp_path / "peaks.txt"), "--output", output, *flags.split()]
    for arguments in (
        [*command, "--regional-skew-error", "0.55"],
        [*command, "--regional-skew-error", "0.55"],
        ["export", output, str(tmp_path / "out.csv")],
        ["export", output, str(tmp_path / "out.nc")],
        ["report", output],
    ):
        result = CliRunner().invoke(app, arguments, catch_exceptions=False)
        assert result.exit_code == 0, result.output
    np.testing.assert_allclose(dx.load(output).return_level(100), right.return_level(100))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"between": 18000}, "is a pair"),
        ({"between": (20000, 18000)}, "not under the upper"),
        ({"between": (None, xr.DataArray([1.0], {"year": [1800]}))}, "that the values lack"),
        ({"between": (None, xr.DataArray([1.0], {"year": [1950]}))}, "none of those has a bound"),
        ({"between": (None, 18000), "method": "lmoments"}, "L-moments cannot"),
        ({"method": "moments", "location": "1 + year"}, "takes no formula"),
        ({"method": "moments", "regional_skew": 0.1}, "go together"),
        ({"method": "moments", "low_floods": "yes"}, "low_floods is"),
        ({"method": "moments", **REGIONAL, "regional_skew_error": 0}, "positive"),
        (REGIONAL, "go with method='moments'"),
        ({"smooth": 3}, "no argument 'smooth'"),
    ],
)
def test_bad_arguments_are_refused(floods, options, message):
    with pytest.raises(dx.InputError, match=message):
        dx.fit_distribution(floods["big_sandy"], "logpearson3", **options)
