"""Lists of peaks, with the length of their record."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import dxtreme as dx

RNG = np.random.default_rng(0)
PEAKS = 1.35 + 1.5 * (RNG.random(400) ** -0.1 - 1)
DATES = pd.Timestamp("1901") + pd.to_timedelta(np.sort(RNG.integers(0, 36524, 400)), "D")
FORMS = {
    "list": PEAKS.tolist(),
    "sorted": np.sort(PEAKS),
    "series": pd.Series(PEAKS),
    "labelled by year": pd.Series(PEAKS, DATES.year),
    "dated series": pd.Series(PEAKS, DATES),
    "array": xr.DataArray(PEAKS, dims="storm"),
    "dated array": xr.DataArray(PEAKS, {"time": DATES}),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_rate_is_the_count_over_the_years_with_poisson_errors(form):
    fit = dx.fit_gpd(FORMS[form], threshold=1.35, years=100)
    shape, _, scale = stats.genpareto.fit(PEAKS, floc=1.35)
    found = [float(fit.params[name]) for name in ("rate", "scale", "shape")]
    assert found == pytest.approx([4, scale, shape], abs=1e-3) and not fit.doubts
    assert float(fit.stderr["rate"]) == pytest.approx(400**0.5 / 100, rel=0.2)
    assert float(fit.stderr["shape"]) == pytest.approx((1 + shape) / 400**0.5, rel=0.3)


def test_levels_limits_and_the_bootstrap_of_a_short_undated_record():
    fit = dx.fit_gpd(PEAKS, threshold=1.35, years=25)
    p, period = fit.params, 20
    expected = stats.genpareto.isf(-np.log1p(-1 / period) / 16, p["shape"], 1.35, p["scale"])
    low, high = fit.return_level_interval(period).values
    assert low < float(fit.return_level(period)) == pytest.approx(expected) and expected < high
    rates = dx.bootstrap(fit, 200, seed=1).replicates["rate"]
    assert float(rates.std()) == pytest.approx(400**0.5 / 25, rel=0.2)
    process = dx.fit_point_process(PEAKS, threshold=1.35, years=25)
    assert float(process.return_level(period)) == pytest.approx(expected, rel=1e-4)


def test_minima_and_several_sites():
    table = xr.DataArray(
        [-PEAKS, np.where(np.arange(400) < 200, -PEAKS, np.nan)], dims=("site", "time")
    )
    fit = dx.fit_gpd(table.chunk(site=1), threshold=-1.35, years=100, minima=True).compute()
    np.testing.assert_allclose(fit.params["rate"], [4, 2])


@pytest.mark.parametrize("form", ["list", "dated series"])
def test_a_stored_fit_takes_back_its_peaks(form, tmp_path):
    fit = dx.fit_gpd(FORMS[form], threshold=1.35, years=100)
    fit.save(tmp_path / "fit.zarr")
    loaded = dx.load(tmp_path / "fit.zarr", data=FORMS[form])
    xr.testing.assert_allclose(loaded.return_level_interval(50), fit.return_level_interval(50))


@pytest.mark.parametrize(
    ("form", "options", "message"),
    [
        ("list", {}, "years="),
        ("list", {"years": 0}, "positive number"),
        ("list", {"years": 100, "run_length": 2}, "no dates"),
        ("list", {"years": 100, "scale": "1 + year"}, "no dates"),
        ("dated series", {"years": 10}, "too short"),
    ],
)
def test_bad_input_names_the_cure(form, options, message):
    with pytest.raises(dx.InputError, match=message):
        dx.fit_gpd(FORMS[form], threshold=1.35, **options)


def test_peaks_are_not_mistaken_for_a_series_or_for_maxima():
    peaks = FORMS["dated array"].drop_duplicates("time")
    for call in (dx.fit_gev, dx.block_maxima, lambda data: dx.fit_gpd(data, threshold=1.35)):
        with pytest.raises(dx.InputError, match="years="):
            call(peaks)
