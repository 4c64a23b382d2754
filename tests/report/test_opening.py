"""What the page says was analysed, and the one climate and confidence of all its parts."""

import html
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import gumbel_field

import dxtreme as dx
from dxtreme.loading import Contents, open_result
from dxtreme.report import page
from dxtreme.report.opening import Opening
from dxtreme.study.run import describe, run_study
from dxtreme.study.shown_climate import ShownClimate
from dxtreme.study.study_files import make_study
from dxtreme.study.trends import bootstrap_table, described

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")


@pytest.fixture
def study(tmp_path):
    """Runs a study on daily rain either side of the date line. Returns terminal and page."""
    days = xr.date_range("1981", "2020-12-31")
    values = np.random.default_rng(0).gamma(0.5, 8, (len(days), 2, 2))
    coords = {"time": days, "lat": [-17.0, -16], "lon": [-179.5, 179.5]}
    attrs = {"long_name": "daily rain", "units": "mm"}
    xr.DataArray(values, coords, name="pr", attrs=attrs).to_netcdf(tmp_path / "fiji.nc")
    years = pd.Index(range(1980, 2022), name="year")
    pd.Series(np.linspace(0, 1.025, 42), years, name="a").to_csv(tmp_path / "gmst.csv")

    def run(**tables):
        tables["data"] = {"path": str(tmp_path / "fiji.nc")}
        tables["output"] = {"path": str(tmp_path / "out.zarr"), **tables.get("output", {})}
        (outcome,) = run_study(make_study(tables, "test"), here=True)
        written = page.write_report(tmp_path / "out.zarr", None)
        return describe(outcome), html.unescape((tmp_path / written).read_text("utf-8"))

    return run


@pytest.mark.slow
def test_a_page_names_its_subject_and_has_one_climate_and_confidence(study, tmp_path, monkeypatch):
    words = []
    as_png = page._as_png  # noqa: SLF001

    def watched(figure):
        words.extend(text.get_text() for text in figure.findobj(lambda x: hasattr(x, "get_text")))
        return as_png(figure)

    monkeypatch.setattr(page, "_as_png", watched)
    monkeypatch.setattr("dxtreme.plot.maps._shapefile", lambda scales: None)
    printed, text = study(
        covariates={"index": {"path": str(tmp_path / "gmst.csv")}},
        maxima={"months": [12, 1, 2], "window": "3D"},
        margins={"location": "1 + index"},
        dependence={"parameters": {"smooth": 1.0}},
        risk={"at": {"index": [0.0, 0.8]}},
        bootstrap={"n": 10},
        output={"confidence": 0.8},
    )
    assert "<h1>Maxima of sums over 3 days of daily rain at 4 sites, 1981 to 2020</h1>" in text
    facts = dict(re.findall("<dt>(.*)</dt><dd>(.*)</dd>", text))
    assert facts["Variable"] == "daily rain (pr), in mm, from fiji.nc"
    assert facts["Region"] == "4 sites, 17°S to 16°S, 179.5°E to 179.5°W"
    assert facts["Season"].startswith("December to February")
    assert facts["Years"] == "December 1981 to February 2020"
    assert re.match("GEV .* location changing with gmst. Brown-Resnick", facts["Model"])
    assert facts["Index"] == "gmst, from gmst.csv" and str(tmp_path) not in text

    captions = " ".join(re.findall("<figcaption>(.*)</figcaption>", text))
    assert set(re.findall(r"(\w+ [\d.]+)\)", captions)) >= {"gmst 0.8"}
    assert set(re.findall(r"(?:gmst|index) ([\d.]+)\)", captions)) == {"0.8"}
    everything = " ".join([printed, text, *words])
    assert set(re.findall(r"(\d+)% (?:limits|interval|pointwise|confidence)", everything)) == {"80"}
    assert "location per degree of gmst" in printed and "mm per degree of gmst" in text
    assert text.count("The maps have no coasts") == 1

    store, header = open_result(tmp_path / "out.zarr", None)
    header["settings"]["data"]["region"] = "shapes/viti_levu.geojson"
    opening = Opening.of(Contents(store), header)
    assert opening.title(["rain"]).endswith("of rain over viti_levu, 1981 to 2020")
    assert dict(opening.facts())["Region"] == "The mean over the region in viti_levu.geojson"


@pytest.mark.slow
@pytest.mark.parametrize("units", [None, "EUR"])
def test_losses_have_a_unit_and_name_their_exposure(study, tmp_path, units):
    events = {"years": 50, "damage": [[60.0, 0.0], [150.0, 1.0]], "check": False}
    expected = ["site values", "each site is worth 1"]
    if units:
        values = xr.load_dataarray(tmp_path / "fiji.nc").isel(time=0, drop=True) * 0 + 2e6
        values.drop_attrs().assign_attrs(units=units).to_netcdf(tmp_path / "houses.nc")
        events["exposure"] = {"path": str(tmp_path / "houses.nc")}
        expected = ["EUR", "exposure in houses.nc, 8,000,000 EUR in all"]
    for text in study(events=events):
        assert re.search(rf"average annual loss is [\d.,]+ {expected[0]}", text)
        assert expected[1] in text and "0% at 60, 100% at 150" in text


def test_a_trend_is_restated_as_a_fit_to_decades_from_that_year_would_give_it():
    maxima = gumbel_field(n=60).isel(x=0, y=0)
    climate = ShownClimate({"year": 2000.0}, {})
    fit = dx.fit_gev(maxima, location="1 + year", scale="1 + year")
    decades = "1 + I((year - 2000) / 10)"
    shifted = dx.fit_gev(maxima, location=decades, scale=decades)

    table = described(fit, climate, 0.9)[1]
    labels = "location (year 2000), location per decade, scale (year 2000), log scale per decade"
    assert ", ".join(table.index[:4]) == labels
    expected = shifted.summary()[["estimate", "stderr"]].to_numpy(copy=True)
    expected[2] = np.exp(expected[2, 0]) * np.array([1, expected[2, 1]])
    np.testing.assert_allclose(table, expected, rtol=1e-4)

    limits = bootstrap_table(dx.bootstrap(fit, 20), climate, 0.8)[["lower", "upper"]]
    right = dx.bootstrap(shifted, 20).intervals(0.8)
    np.testing.assert_allclose(
        limits[:2], right["location_coef"].transpose(..., "bound"), rtol=1e-3
    )
    np.testing.assert_allclose(limits.iloc[2], np.exp(right["scale_coef"].isel(scale_term=0)), 1e-3)


def test_a_curved_trend_keeps_its_coefficients():
    fit = dx.fit_gev(gumbel_field().isel(x=0, y=0), location="1 + year + I(year**2)")
    table = described(fit, ShownClimate({}, {}), 0.9)[1]
    pd.testing.assert_frame_equal(table, fit.summary()[["estimate", "stderr"]])


def test_a_scaled_distribution_is_shown_in_the_climate_and_not_in_the_year_0():
    maxima = gumbel_field(n=60).isel(x=0, y=0)
    table = described(dx.fit_gev(maxima, scaling="year"), ShownClimate({"year": 2e3}, {}), 0.9)[1]
    shifted = dx.fit_gev(maxima, scaling="I((year - 2000) / 10)").summary()
    labels = "location (year 2000), scale (year 2000), shape, log scaling per decade"
    assert ", ".join(table.index) == labels
    np.testing.assert_allclose(table, shifted[["estimate", "stderr"]], rtol=1e-3)
