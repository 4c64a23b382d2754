import html
import os
import re
import shutil

import numpy as np
import pytest
import xarray as xr
from playwright.sync_api import sync_playwright
from samples import daily_rain, frechet_field, gev_series, grid, gumbel_field, simulated_summers
from scipy import stats

import dxtreme as dx
from dxtreme.empirical.checks import fading

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
MARKUP = r"<img src=x onerror=alert(1)></title><script>alert(2)</script> $\bad$"


@pytest.fixture
def report(command, tmp_path):
    def text_of(result):
        result.save(tmp_path / "fit.zarr", overwrite=True)
        code, printed, errors = command("report", tmp_path / "fit.zarr")
        assert code == 0 and printed.endswith("fit.html\n"), errors
        page = html.unescape((tmp_path / "fit.html").read_text())
        assert "Not drawn" not in page and "left out" not in page
        return page

    return text_of


@pytest.fixture(scope="module")
def browser():
    names = "chromium", "chromium-browser", "google-chrome"
    if not (path := next(filter(None, map(shutil.which, names)), None)):
        (pytest.fail if os.environ.get("DXTREME_REQUIRE_DATA") else pytest.skip)("no Chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.mark.slow
def test_the_page_in_a_browser(browser, command, scheduler, tmp_path):
    data = gumbel_field(n=60).rename("rain").assign_attrs(long_name=MARKUP, units=MARKUP[:30])
    data[:, 0, 0] = 3.0
    data.to_netcdf(tmp_path / "rain.nc")
    out = tmp_path / "out.zarr"
    options = "--output", out, "--bootstrap", 10, "--scheduler", scheduler
    assert command("fit", tmp_path / "rain.nc", *options)[0] == 0
    assert command("report", out)[0] == 0
    page, events = browser.new_page(viewport={"width": 400, "height": 800}), []
    for kind in ("dialog", "console", "pageerror"):
        page.on(kind, lambda event: events.append(event))
    page.on("request", lambda r: r.url.startswith(("data:", "file:")) or events.append(r.url))
    page.goto((tmp_path / "out.html").as_uri())
    headings = "Return levels, What to distrust, Findings, Figures, Tables, Settings and versions"
    assert ", ".join(page.locator("h2").all_inner_texts()) == headings and events == []
    assert MARKUP in page.locator(".subject").inner_text() and not page.locator("script").count()
    assert page.title().startswith(f"Maxima of {MARKUP} at 42 sites")
    widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) == 9 and min(widths) > 300
    assert page.evaluate("document.documentElement.scrollWidth") <= 400
    level = float(re.search(r"100 years is ([\d.]+)", page.locator(".answer").inner_text())[1])
    records = data.values.reshape(60, -1).T[1:]
    fits = [stats.genextreme.fit(y, 0, loc=25, scale=3) for y in records]
    typical = np.median([stats.genextreme.isf(0.01, *fit) for fit in fits])
    assert level == pytest.approx(typical, abs=0.1)
    doubts = page.locator(".doubts").inner_text()
    assert "1 constant" in doubts and "fades" not in doubts
    text = page.locator("body").inner_text()
    assert "only 10 replicates" in text and not re.search(r"BrownResnick|\wFit\b|stderr|mle", text)


def test_fading_is_found_in_gaussian_fields_and_seldom_in_max_stable_ones():
    gaussian = simulated_summers(8, 8, years=3, persistence=0)[:200]
    assert fading(gaussian.assign_coords(time=np.arange(200)), None, None).found
    assert sum(fading(frechet_field(n=60, seed=k), None, None).found for k in range(20)) <= 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "words", "figures"),
    [
        (lambda m: dx.fit_gev(gev_series()[:, 0], location="1 + year"), "(year 1999)", 1),
        (lambda m: dx.fit_gev(-m, minima=True, method="lmoments"), "undercut", 3),
        (lambda m: dx.fit_gev(m, location="1 + x", pooled=True), "median site", 3),
        (lambda m: dx.fit_gpd(daily_rain(), quantile=0.98), "Generalised Pareto", 3),
        (lambda m: dx.bootstrap(dx.fit_gev(m), 5), "only 5 replicates", 3),
        (lambda m: dx.fit_maxstable(m, dx.Smith(range="1 + year"), margins="ranks"), "39%", 1),
        (lambda m: dx.fit_maxstable(m, dx.Smith(), regions=(m.x > 2) * 1), "region", 3),
        (lambda m: dx.fit_local(m, dx.Smith(), radius=2), "Local Smith", 4),
    ],
)
def test_every_kind_of_saved_result_has_a_report(report, make, words, figures):
    page = report(make(gumbel_field()))
    assert words in page and page.count("<figure") == figures


@pytest.mark.slow
def test_a_million_sites_make_a_small_page(report):
    noise = np.random.default_rng(0).gumbel(size=(10, 1000, 1000)).astype("f4")
    maxima = xr.DataArray(noise, {"time": np.arange(10), **grid(1000, 1000).coords})
    page = report(dx.fit_gev(maxima, method="lmoments"))
    assert page.count("<figure") >= 3 and len(page) < 10e6


@pytest.mark.slow
def test_a_report_replaces_only_a_report(report, command, tmp_path):
    assert report(dx.fit_gev(gev_series()[:, 0])) == report(dx.fit_gev(gev_series()[:, 0]))
    (tmp_path / "fit.html").write_text("mine")
    code, _, errors = command("report", tmp_path / "fit.zarr")
    assert code == 2 and "--output" in errors and (tmp_path / "fit.html").read_text() == "mine"
    assert "no result" in command("report", tmp_path / "other.zarr")[2]
