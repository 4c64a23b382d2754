"""Events that are fitted to daily fields, against known truths and real records."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from event_sets import simulated_fields
from scipy import ndimage, optimize, stats

import dxtreme as dx
from dxtreme.data.time.event_windows import EventRecord
from dxtreme.events import anchors, record, source
from dxtreme.events.stretching import regress

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")

SEASON = {"months": [1, 2, 3, 4]}


def labelled(values, years):
    days = xr.date_range("1981", f"{1980 + years}-12-31", calendar="noleap", use_cftime=True)
    _, ny, nx = values.shape
    coords = {
        "time": days[days.dayofyear <= 120],
        "y": np.arange(ny * 1.0),
        "x": np.arange(nx * 1.0),
    }
    return xr.DataArray(values, coords, name="rain", attrs={"units": "mm"})


def seasons(years=40, fades=True, side=6, seed=0):
    return labelled(simulated_fields(np.random.default_rng(seed), years, fades, side), years)


def codes(result):
    doubts = getattr(result, "doubts", None)
    return {doubt.code for doubt in (dx.doubts.carried_by(result) if doubts is None else doubts)}


def ratio(check, name):
    observed, simulated = check[name].values
    return simulated / observed


def assert_same_storms(found, right):
    xr.testing.assert_equal(found.catalogue, right.catalogue)
    assert (found.to_matrix() != right.to_matrix()).nnz == 0


@pytest.fixture(scope="module")
def daily():
    return seasons()


@pytest.fixture(scope="module")
def model(daily):
    return dx.fit_events(daily, window="1D", **SEASON)


@pytest.fixture(scope="module")
def storms(model):
    return model.storms(4000, period=0.5).persist()


def test_windows_lie_around_the_strongest_days_and_cover_each_year():
    days = xr.date_range("2001", "2002-12-31")
    cut = EventRecord.of(xr.DataArray(np.zeros(730), {"time": days}), "72h", None, None)
    strength = np.zeros(730)
    strength[[10, 12, 364, 365]] = 5, 3, 1, 2
    start = cut.windows_around(strength)
    assert start[:7].tolist() == [0, 3, 6, 9, 12, 14, 17]
    assert {363, 365, 367} <= set(start) and np.diff(start, append=730).max() == 3


def test_the_regression_maximises_the_normal_likelihood():
    rng = np.random.default_rng(0)
    x = 3 + rng.exponential(size=20_000)
    y = 0.6 * x + x**0.4 * rng.normal(-0.5, 0.8, len(x))

    def negative_loglik(theta):
        alpha, beta, mean, spread = theta
        return -stats.norm.logpdf(y, alpha * x + x**beta * mean, x**beta * abs(spread)).sum()

    right = optimize.minimize(negative_loglik, [0.5, 0.5, 0, 1], method="Nelder-Mead").x
    (alpha,), (beta,) = regress(x, y[:, None], np.ones(len(x)))
    np.testing.assert_allclose([alpha, beta / 10], right[:2], atol=0.05)


def test_each_site_keeps_its_return_levels(model, storms):
    matrix = storms.to_matrix().toarray()
    for period in (2, 20, 200):
        level = model.margins.return_level(period).values.ravel()
        expected = -np.log1p(-1 / period) * storms.years
        counts = (matrix > level).sum(axis=0)
        assert abs(counts.mean() / expected - 1) < 0.03 + 1.5 / expected**0.5
        assert np.abs(counts / expected - 1).max() < 0.1 + 4 / expected**0.5


@pytest.mark.parametrize("fades", [True, False])
def test_rare_events_are_as_wide_as_the_true_ones(fades):
    """The level of 20 years is half the record, and the truth comes from 2,000 other years."""

    def extent(hits):
        return (hits.sum(axis=1) ** 2).sum() / hits.sum() / hits.shape[1]

    truth = simulated_fields(np.random.default_rng(1), 2000, fades, 6).reshape(-1, 36)
    fit = dx.fit_events(seasons(120, fades), window="1D", **SEASON)
    matrix = fit.storms(4000).to_matrix().toarray()
    for period in (1, 20):
        right = extent(truth > np.sort(truth, axis=0)[-2000 // period])
        found = extent(matrix >= np.sort(matrix, axis=0)[-int(0.9 * 4000) // period])
        assert found == pytest.approx(right, rel=0.2)


def test_storms_have_the_dates_of_their_season_and_clustered_years():
    rng = np.random.default_rng(0)
    wet_years = np.repeat(rng.lognormal(0, 0.15, 40), 120)[:, None, None]
    daily = labelled(simulated_fields(rng, 40, True, 4) * wet_years, 40)
    catalogue = dx.fit_events(daily, **SEASON).storms(2000, period=1 / 3).catalogue
    assert set(catalogue["date"].dt.month.values) == {1, 2, 3, 4}
    assert set(catalogue["duration"].values) == {1, 2, 3}
    level = daily.quantile(1 - 3 / 120, "time")
    observed = (daily > level).groupby("time.year").sum().sum(["y", "x"])
    simulated = np.bincount(catalogue["year"], catalogue["n_sites"])
    assert simulated.std() / simulated.mean() == pytest.approx(
        float(observed.std() / observed.mean()), rel=0.25
    )


def test_far_storms_of_one_day_are_separate_events(monkeypatch):
    monkeypatch.setattr(record, "_TILE_SITES", (64, 64))
    monkeypatch.setattr(anchors, "_MOST_SINGLE_SITES", 20)
    monkeypatch.setattr(anchors, "_ANCHORS_IN_REACH", 20)
    monkeypatch.setattr(source, "_RUN_ENTRIES", 100_000)
    noise = np.random.default_rng(0).standard_normal((2400, 8, 120))
    daily = labelled(np.exp(3 * ndimage.gaussian_filter(noise, (0, 1, 1), mode="wrap")), 20)
    model = dx.fit_events(daily, window="1D", **SEASON)
    storms = model.storms(400, period=0.5).persist()
    x = storms.to_table().to_dataframe().groupby("storm")["x"]
    assert 3 < model.max_distance < 12
    assert (x.max() - x.min()).max() < 2 * model.max_distance + 6
    assert storms.to_matrix().sum(axis=0).min() > 0
    assert storms.to_matrix().nnz / 960 / 400 == pytest.approx(2, rel=0.03)
    check = storms.check_events(daily)
    assert not codes(check)
    np.testing.assert_allclose([ratio(check, k)[0] for k in ("events", "share")], 1, atol=0.15)


def test_one_seed_gives_the_same_storms_anywhere(daily, model, scheduler):
    found = dx.fit_events(daily.chunk(time=1000, x=4), window="1D", **SEASON).storms(50)
    assert_same_storms(found, model.storms(50))
    longer = model.storms(80).catalogue
    xr.testing.assert_equal(longer.isel(storm=longer["year"] < 50), found.catalogue)
    assert not model.storms(50, seed=1).catalogue.equals(found.catalogue)


def test_a_saved_model_and_a_stored_set_give_the_same_storms(model, tmp_path):
    model.save(tmp_path / "model.zarr")
    stored = dx.load(tmp_path / "model.zarr").storms(60, period=0.5, store=tmp_path / "set.zarr")
    for found in (stored, dx.load(tmp_path / "set.zarr")):
        assert_same_storms(found, model.storms(60, period=0.5))
    with pytest.raises(dx.OutputExistsError):
        dx.fit_events(seasons(seed=1), **SEASON).storms(60, period=0.5, store=tmp_path / "set.zarr")


def test_minima_are_the_mirror_image(daily, model):
    cold = dx.fit_events(-daily, window="1D", minima=True, **SEASON).storms(50)
    assert abs(cold.to_matrix() + model.storms(50).to_matrix()).max() < 1e-6


@pytest.mark.parametrize("sign", [1, -1])
def test_storms_are_rounded_like_the_readings(daily, sign):
    """Whole units of another scale, converted and rounded again, as degrees Fahrenheit are."""
    readings = sign * ((daily / 5.56).round() * 5.56).round()
    storms = dx.fit_events(readings, window="1D", minima=sign < 0, **SEASON).storms(
        2000, period=0.5
    )
    values = storms.to_matrix().data
    assert np.isin(values[abs(values) < 65], readings).mean() > 0.99
    for level in (50, 61):
        observed = float((sign * readings > level).sum()) / 40
        assert (sign * values > level).sum() / 2000 == pytest.approx(observed, rel=0.08)


def test_hours_give_the_events_of_their_days():
    daily = seasons(12, side=3).convert_calendar("standard")
    daily = daily.reindex(time=xr.date_range("1981", "1992-12-31"))
    hours = xr.date_range("1981", "1992-12-31 18:00", freq="6h")
    at_noon = daily.reindex(time=hours, method="ffill") * xr.DataArray(
        hours.hour == 12, dims="time"
    )
    model = dx.fit_events(at_noon, window="24h", **SEASON)
    right = dx.fit_events(daily, window="1D", **SEASON).margins.return_level(20)
    np.testing.assert_allclose(model.margins.return_level(20), right, rtol=0.02)
    catalogue = model.storms(50).catalogue.to_dataframe()
    # The leap days have no values, so their simulated fields have no hour.
    observed = catalogue[catalogue["date"].dt.strftime("%m-%d") != "02-29"]
    assert set(observed["date"].dt.hour) == {12} and set(observed["duration"]) == {0.25}


def test_gaps_change_neither_the_rates_nor_the_footprints(daily, storms):
    is_read = np.random.default_rng(0).random((40, 6, 6)) > 0.3
    gappy = daily.where(np.repeat(is_read, 120, axis=0))
    gappy[:, 0, 0] = np.nan
    model = dx.fit_events(gappy, window="1D", **SEASON)
    found = model.storms(2000, period=0.5)
    assert found.sites.sizes["centroid"] == 35
    check = found.check_events(daily)
    np.testing.assert_allclose(
        [ratio(check, k)[0] for k in ("events", "share", "chi_near")], 1, atol=0.15
    )
    half_read = gappy.where(np.random.default_rng(1).random(gappy.shape) > 0.35)
    assert "fields_filled" in codes(dx.fit_events(half_read, window="1D", **SEASON)) - codes(model)


def test_a_trend_moves_the_levels_and_is_not_taken_for_dependence(daily, model):
    warming = daily + 0.5 * (daily["time"].dt.year - 1981)
    fit = dx.fit_events(warming, window="1D", location="1 + year", shape=0.0, **SEASON)
    assert fit.params["dispersion"] == pytest.approx(float(model.params["dispersion"]), abs=0.15)
    early, late = (fit.storms(500, year=year).to_matrix().data.mean() for year in (1990, 2010))
    assert late - early == pytest.approx(10, abs=2)
    with pytest.raises(dx.InputError, match="year"):
        fit.storms(10)
    with pytest.raises(dx.InputError, match="no covariate 'gmst'"):
        fit.storms(10, year=2000, gmst=1)


def test_two_variables_are_simulated_together(daily, tmp_path):
    wind = (0.5 * np.maximum(daily, seasons(seed=1)) + 3).assign_attrs(units="m s-1")
    both = xr.Dataset({"rain": daily, "wind": wind})
    model = dx.fit_events(both, window="1D", smoothing="uniform", **SEASON)
    model.save(tmp_path / "model.zarr")
    storms = dx.load(tmp_path / "model.zarr", data=both).storms(2000, store=tmp_path / "set.zarr")
    assert storms.sites["variable"].values.tolist() == ["rain"] * 36 + ["wind"] * 36
    assert storms.footprint(0).dims == ("variable", "y", "x")
    hits = storms.to_matrix().toarray() > 0
    over = both > both.quantile(1 - 1 / 120, "time")
    observed = float((over["rain"] & over["wind"]).sum() / over["rain"].sum())
    assert (hits[:, :36] & hits[:, 36:]).sum() / hits[:, :36].sum() == pytest.approx(
        observed, rel=0.15
    )
    assert not codes(storms.check_events(both))

    curves = {"rain": lambda x: 0.7 * (x > 60), "wind": lambda x: 0.6 * (x > 38)}
    rain, wind = np.split(storms.to_matrix().toarray(), 2, axis=1)
    right = np.minimum(curves["rain"](rain) + curves["wind"](wind), 1).sum(axis=1)
    np.testing.assert_allclose(storms.loss(1, curves), right)
    with pytest.raises(dx.InputError, match="mapping"):
        storms.loss(1, curves["rain"])
    (bar,) = dx.plot.footprint(storms, 0, variable="wind").child_axes
    assert "simulated wind" in bar.get_ylabel()


def test_a_set_from_gauges_has_the_true_footprints_between_them():
    truth = seasons(side=8)
    gauges = truth.stack(site=["y", "x"]).reset_index("site")
    gauges = gauges.isel(site=np.random.default_rng(0).choice(64, 24, replace=False))
    moved = dx.fit_events(gauges, window="1D", **SEASON).at_sites(truth.isel(time=0, drop=True))
    check = moved.storms(2000, period=0.5).check_events(truth)
    np.testing.assert_allclose(
        [ratio(check, k)[0] for k in ("events", "share", "chi_near")], 1, atol=0.15
    )
    with pytest.raises(dx.InputError, match="needs a record"):
        dx.bootstrap(moved, 2)


@pytest.mark.slow
def test_the_bootstrap_gives_limits_like_the_spread_of_the_years(daily, model):
    def damage(values):
        return np.clip((values - 55) / 50, 0, 1)

    boot = dx.bootstrap(model, 30)
    curves = model.storms(1000).loss_curves(1, damage, [20], bootstrap=boot)
    yearly = damage(daily).groupby("time.year").sum().sum(["y", "x"])
    lower, upper = curves["average_annual_loss_limits"].values
    assert lower < yearly.mean() < upper
    assert upper - lower == pytest.approx(2 * 1.645 * float(yearly.std()) / 40**0.5, rel=0.5)
    with pytest.raises(dx.InputError, match="no criterion"):
        _ = boot.clic


def test_the_check_counts_the_observed_events_and_doubts_a_wrong_set(daily, storms):
    check = storms.check_events(daily)
    maxima = daily.groupby("time.year").max()
    hits = (daily > maxima.quantile(np.exp(-1 / 5), "year", method="median_unbiased")).sum(
        ["y", "x"]
    )
    observed = check.sel(source="observed", level=5)
    assert observed["events"] == pytest.approx(float((hits > 0).sum()) / 40)
    assert observed["share"] == pytest.approx(float(hits[hits > 0].mean()) / 36)
    assert not codes(check)
    # The same values at every site, but on days of their own.
    apart = daily.copy(data=np.random.default_rng(0).permuted(daily.values, axis=0))
    with pytest.warns(dx.DxtremeWarning, match="unlike the observed events.*chi of near"):
        assert codes(storms.check_events(apart)) == {"events_misfit"}
    with pytest.raises(dx.InputError, match="The storms are in 'mm'"):
        storms.check_events(daily.assign_attrs(units="m"))
    with pytest.raises(dx.InputError, match="sites of the storms"):
        storms.check_events(daily.isel(x=slice(3)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": "20D"}, "at least 10 windows"),
        ({"window": ["1D", "3D"]}, "one length"),
        ({"max_distance": 0}, "positive"),
        ({"location": "1 + gmst"}, "gmst"),
    ],
)
def test_bad_arguments_are_refused(daily, options, message):
    with pytest.raises(dx.InputError, match=message):
        dx.fit_events(daily, **SEASON, **options)


def test_bad_data_and_periods_are_refused(daily, model):
    for data, message in [
        (dx.block_maxima(daily, **SEASON), "daily or hourly"),
        (daily[:360], "at least 4 years"),
        (daily * np.nan, "No site"),
        (daily[:, :1, :1], "two sites"),
        (daily.expand_dims(member=2), "neither time nor"),
    ]:
        with pytest.raises(dx.InputError, match=message):
            dx.fit_events(data, **SEASON)
    with pytest.raises(dx.InputError, match=r"at least 0\.33"):
        model.storms(10, period=0.2)


@pytest.fixture(scope="module")
def california(data_dir):
    return dx.open_dataset(data_dir / "california_daily.nc")["prcp"].load()


def test_californian_storms_are_like_the_record(california):
    model = dx.fit_events(california, start_month=7)
    check = model.storms(3000, period=0.5).check_events(california)
    for name in ("events", "share", "chi_near"):
        np.testing.assert_allclose(ratio(check, name), 1, atol=0.15)
    assert ratio(check, "average_annual_loss") == pytest.approx(1, abs=0.1)
    assert not codes(check) and "short_window" not in codes(model)


@pytest.mark.slow
def test_max_stable_storms_say_that_they_are_no_events_and_fail_the_check(california):
    fit = dx.fit_maxstable(dx.block_maxima(california, start_month=7), dx.BrownResnick())
    storms = fit.storms(1000, period=2).persist()
    assert "storms_are_not_events" in codes(storms) - codes(fit)
    with pytest.warns(dx.DxtremeWarning, match="stand for years"):
        storms.loss(1, lambda x: 1.0 * (x > 500))
    assert codes(storms.check_events(california, start_month=7)) == {"events_misfit"}


@pytest.mark.slow
def test_heat_waves_of_the_sea_outlast_the_window(data_dir):
    sst = dx.open_dataset(data_dir / "oisst_tasman.zarr")["sst"][:, 10:16, 20:26]
    assert "short_window" in codes(dx.fit_events(sst, start_month=7))


@pytest.mark.slow
def test_the_command_goes_from_a_file_to_a_report_and_the_loss_models(command, daily, tmp_path):
    daily = daily.rename(y="lat", x="lon")
    daily.to_netcdf(tmp_path / "rain.nc")
    output = tmp_path / "out.zarr"
    arguments = ["events", tmp_path / "rain.nc", "--output", output, "--months", "1,2,3,4"]
    arguments += ["--years", 500, "--damage", "60:0,100:1", "--trend", "year"]
    code, summary, _ = command(*arguments)
    assert code == 0 and "average annual loss" in summary and "chi of far sites" in summary
    assert command(*arguments)[1] == summary
    right = dx.fit_events(daily, location="1 + year", **SEASON).storms(500, year=2020)
    found = dx.load(output, group="storms")
    np.testing.assert_allclose(found.to_matrix().data, right.to_matrix().data, rtol=1e-5)
    assert command(*arguments, "--window", "1D")[0] != 0

    assert command("report", output)[0] == 0
    page = (tmp_path / "out.html").read_text("utf-8")
    assert "stretched copy" in page and "Not drawn" not in page and "left out" not in page
    assert command("export", output, tmp_path / "a.h5", "--format", "climada")[0] == 0
    assert command("export", output, tmp_path / "oasis", "--format", "oasis")[0] == 0
    assert len(pd.read_csv(tmp_path / "oasis" / "footprint.csv")) == right.to_matrix().nnz
    assert command("export", output, tmp_path / "c.csv", "--group", "storm_catalogue")[0] == 0
    assert "--format oasis" in command("export", output, tmp_path / "b.csv", "--bins", "5")[2]
