"""The return levels that every study of maxima stores and prints."""

import html
import re
import shlex

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import dxtreme as dx
from dxtreme.inference.results import estimate_of
from dxtreme.study.analyses.risk import level_group

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
YEARS = np.arange(1961, 2021)


def warming(n=3):
    values = np.random.default_rng(0).gumbel(30, 2, (len(YEARS), n, n))
    coords = {"time": YEARS, "lat": 45.0 + np.arange(n), "lon": 5.0 + np.arange(n)}
    values += 0.05 * (YEARS[:, None, None] - 1990)
    return xr.DataArray(values, coords, name="heat", attrs={"units": "degC"})


@pytest.fixture
def fit(command, scheduler, tmp_path, monkeypatch):
    """Runs `dxtreme fit` on some data. Returns the stored levels, and the text."""
    monkeypatch.chdir(tmp_path)

    def call(data, options=""):
        if data is not None:
            data.to_netcdf("data.nc")
        usual = "fit", "data.nc", "--output", "out.zarr", "--scheduler", scheduler
        code, text, errors = command(*usual, *shlex.split(options))
        assert code == 0, errors
        return xr.open_zarr("out.zarr", group="return_levels").load(), text

    return call


@pytest.mark.slow
def test_a_plain_fit_stores_levels_with_described_limits(fit):
    levels, _ = fit(heat := warming())
    law = stats.genextreme(*stats.genextreme.fit(heat[:, 1, 2], 0, loc=30, scale=2))
    np.testing.assert_allclose(levels["return_level"][:, 1, 2], law.ppf([0.9, 0.99]), rtol=1e-3)
    expected = dx.fit_gev(heat).return_level_interval([10, 100])
    np.testing.assert_allclose(levels["limits"], expected, rtol=1e-5)
    described = {"confidence": 0.9, "method": "profile likelihood", "units": "degC"}
    assert described.items() <= levels["limits"].attrs.items()
    assert "limits" not in fit(None, "--no-limits")[0]


@pytest.mark.slow
def test_a_trend_gives_the_ends_and_the_change_in_store_terminal_and_report(fit, command, tmp_path):
    levels, text = fit(heat := warming(), "--trend year --periods 20,50 --no-dependence")
    assert levels["limits"].dims == ("period", "year", "lat", "lon", "bound")
    assert levels["year"].values.tolist() == [1961, 2020]
    margins = dx.fit_gev(heat, location="1 + year")
    slope, error = (
        x["location_coef"].sel(location_term="year") for x in (margins.params, margins.stderr)
    )
    change = levels.sel(period=50)
    np.testing.assert_allclose(change["change"], 59 * slope, rtol=1e-5)
    upper = 59 * (slope + stats.norm.ppf(0.95) * error)
    np.testing.assert_allclose(change["change_limits"].sel(bound="upper"), upper, rtol=1e-4)

    command("report", "out.zarr")
    page = html.unescape(re.sub("</td><td>", " ", (tmp_path / "out.html").read_text()))
    rows = [" ".join(line.split()) for line in text.splitlines() if re.match(r"\d+-year", line)]
    assert len(rows) == 6 and all(row in page for row in rows)
    median = f"{float(change['return_level'].sel(year=2020).median()):.1f}"
    assert median in rows[3] and f"50 years (year 2020) is {median} °C" in page

    assert f"{10 * float(slope.median()):.2f} °C per decade" in page
    assert "Intercept" not in text + page.split("Settings and")[0]

    other, _ = fit(None, "--trend year --at year=2000,2050 --no-dependence")
    np.testing.assert_allclose(other["change"].sel(period=100), 50 * slope, rtol=1e-5)
    assert "change" not in fit(None, "--trend year --at year=2030 --no-dependence")[0]


@pytest.mark.slow
def test_an_index_is_read_in_the_first_and_the_last_year(fit):
    index = pd.Series(((YEARS - 1961) / 59) ** 2, pd.Index(YEARS, name="year"), name="index")
    index.to_csv("index.csv")
    levels, text = fit(heat := warming(), "--trend index.csv --no-dependence")
    assert levels["index"].values.tolist() == [0, 1] and "(year 2020, index 1)" in text
    margins = dx.fit_gev(heat, location="1 + index", covariates=index)
    expected = margins.return_level([10, 100], index=1)
    np.testing.assert_allclose(levels["return_level"].sel(year=2020), expected, rtol=1e-5)


def test_the_limits_of_a_change_allow_for_every_coefficient():
    margins = dx.fit_gev(-warming()[:, 0, 0], location="1 + year", scale="1 + year", minima=True)
    found = level_group(margins, [100], limits=True).squeeze()
    (_, slope), (intercept, growth), shape = (v.values for v in margins.params.values())
    # The gradient of the change of location + scale * q(shape), written out.
    y, ends = -np.log(0.99), np.array([1961, 2020])
    q, scales = (y**-shape - 1) / shape, np.exp(intercept + growth * ends) * [-1, 1]
    dq = -(y**-shape) * np.log(y) / shape - q / shape
    gradient = np.array([0, 59, q * scales.sum(), q * scales @ ends, dq * scales.sum()])
    covariance = estimate_of(margins).variables["covariance"].values
    error = np.sqrt(gradient @ covariance @ gradient)
    # The two points of the confidence ellipsoid where the change is most extreme to first order.
    steps = np.outer(covariance @ gradient / error, stats.norm.ppf([0.95, 0.05]))
    _, b, c, d, xi = np.array([[0], [slope], [intercept], [growth], [shape]]) + steps
    expected = -(59 * b + (y**-xi - 1) / xi * (np.exp(c + d * 2020) - np.exp(c + d * 1961)))
    np.testing.assert_allclose(found["change_limits"], expected, atol=2e-3 * error)


def test_l_moments_get_bootstrap_limits():
    margins = dx.fit_gev(warming(), method="lmoments")
    limits = level_group(margins, limits=True)["limits"]
    expected = dx.bootstrap(margins, 200).intervals(
        statistic=lambda f: f.return_level(100), batched=True
    )
    np.testing.assert_allclose(limits.sel(period=100), expected)
    assert limits.attrs["method"] == "bootstrap, 200 replicates"


@pytest.mark.parametrize("formula", [None, "1 + year + cos(2 * pi * month / 12)"])
def test_monthly_margins_give_each_month_and_the_year(formula):
    months = xr.date_range("1981", "2020-12", freq="MS")
    values = np.random.default_rng(0).gumbel(size=len(months)) + np.cos(np.pi * months.month / 6)
    maxima = dx.block_maxima(xr.DataArray(np.array(values), {"time": months}), "month")
    found = level_group(dx.fit_gev(maxima, location=formula), [100], limits=True)
    assert found["limits"].sizes["month"] == 12 and found["limits"].notnull().all()
    assert (found["annual_return_level"] > found["return_level"].max("month")).all()


@pytest.mark.slow
def test_a_window_takes_maxima_of_running_sums(fit):
    days = xr.date_range("1991", "2020-12-31")
    rain = pd.Series(
        np.random.default_rng(0).gamma(0.5, 8, len(days)), days.rename("time"), name="rain"
    )
    _, text = fit(rain.to_xarray(), "--window 3D")
    expected = rain.rolling(3).sum().groupby(days.year).max()
    np.testing.assert_allclose(xr.open_zarr("out.zarr", group="maxima")["rain"], expected)
    assert "30 maxima of sums over 3 days" in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--periods 1", "greater than 1"),
        ("--periods ten", "--periods takes years"),
        ("--periods inf", "--periods takes years"),
        ("--at year=2000", "which are []"),
        ("--trend year --at 2000", "--at takes NAME=VALUES"),
        ("--trend year --at year=2000,2000", "each only once"),
    ],
)
def test_a_mistake_in_the_options_is_refused_before_any_work(command, tmp_path, options, message):
    warming().to_netcdf(data := tmp_path / "data.nc")
    code, _, errors = command("fit", data, "--output", tmp_path / "out.zarr", *options.split())
    assert code == 2 and message in errors and list(tmp_path.iterdir()) == [data]


@pytest.mark.slow
def test_another_confidence_remakes_the_limits_of_an_output(fit):
    usual, _ = fit(warming(), "--no-dependence --trend year")
    wider, text = fit(None, "--no-dependence --trend year --confidence 0.975")
    margins = dx.fit_gev(warming(), location="1 + year")
    expected = margins.return_level_interval(100, year=2020, confidence=0.975)
    np.testing.assert_allclose(wider["limits"].sel(period=100, year=2020), expected, rtol=1e-5)
    assert (wider["change_limits"].diff("bound") > usual["change_limits"].diff("bound")).all()
    assert "The 97.5% limits" in text
