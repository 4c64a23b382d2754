"""`dxtreme attribute` with climate models, from the files to the finding."""

import json
import re
import shutil
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dxtreme as dx

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")]
FEW = [
    "CCCma_CanESM5",
    "MOHC_HadGEM3-GC31-MM",
    "NCC_NorESM2-LM",
    "NOAA-GFDL_GFDL-ESM4",
    "KIOST_KIOST-ESM",
]
BOX = [[1.5, 48.2], [3.5, 48.2], [3.5, 49.3], [1.5, 49.3], [1.5, 48.2]]


@pytest.fixture
def attribute(command, scheduler, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(*words, fails=False):
        place = "--output", "out.zarr", "--scheduler", scheduler
        code, printed, errors = command("attribute", *words, *place)
        assert bool(code) == fails, errors
        return printed, errors

    return call


@pytest.fixture
def paris(data_dir, tmp_path):
    """The options for the heat of 2019, with a few of the real models."""
    for kind in ("region", "gmst"):
        (tmp_path / kind).mkdir()
        for source in (data_dir / "cmip6_paris" / kind).iterdir():
            if source.stem in FEW:
                shutil.copy(source, tmp_path / kind)
    (tmp_path / "box.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [BOX]}))
    return (
        "--index",
        data_dir / "gmst.dat",
        "--year",
        2019,
        "--models",
        "region",
        "--model-index",
        "gmst",
    )


def codes_in(warnings):
    return re.findall(r"\[(\w+)\]$", warnings, re.M)


def group(name):
    return xr.open_zarr("out.zarr", group=name).load()


def test_a_region_goes_from_the_files_to_a_paragraph(attribute, command, paris, data_dir):
    table = pd.read_csv(data_dir / "cmip6_paris" / "observed.csv").query("dataset == 'Montsouris'")
    table.query("1880 <= year <= 2023")[["year", "tx3x"]].to_csv("station.csv", index=False)
    options = "--region", "box.geojson", "--warming", "2,3", "--runs", 1, "--confidence", 0.95
    era5 = data_dir / "era5_paris_tx3x.nc"
    printed, warned = attribute(era5, *paris, *options, "--observations", "station.csv")
    assert re.search(r"NorESM2-LM.*jump.*1950.*\[broken_model\]", warned)
    assert "KIOST_KIOST-ESM is left out" in warned
    assert re.search(r"of 3 climate models.*°C higher \(95% limits", printed)
    assert "At 3 °C of warming" in printed and "This method cannot show" in printed

    # The same by hand, for one model and for the synthesis.
    name = "NOAA-GFDL_GFDL-ESM4"
    model = dx.open_models("region", "gmst", region="box.geojson", runs=1)[name].squeeze("run")
    observed = group("attribution_by_dataset")
    period = float(np.sqrt(observed["return_period"].prod()))

    def fit(years):
        return dx.fit_gev(years["maxima"], location="1 + gmst", covariates=years["gmst"])

    climates = {"factual": {"gmst": 1.2}, "counterfactual": {"gmst": 0}}
    past = dx.attribute(
        fit(model.sel(time=slice(None, 2019))), **climates, period=period, confidence=0.95
    )
    by_model = group("attribution_by_model")
    for variable in ("change_limits", "probability_ratio_limits"):
        np.testing.assert_allclose(by_model[variable].sel(model=name), past[variable], rtol=1e-4)
    future = group("future_by_model").sel(model=name, warming=3)
    warmer = fit(model).change(
        period, base={"gmst": 1.2}, to={"gmst": 3}, method="profile", confidence=0.95
    )
    np.testing.assert_allclose(future["change_limits"], warmer["change_limits"], rtol=1e-4)
    level = fit(model).return_level(period, gmst=1.2)
    ratio = period / fit(model).return_period(level, gmst=3)
    np.testing.assert_allclose(future["probability_ratio"], ratio, rtol=1e-6)
    passed = by_model.sel(model=group("model_grades")["passed"])
    expected = dx.synthesise(observed, passed)["change_limits"]
    np.testing.assert_allclose(group("synthesis")["change_limits"], expected)

    assert command("export", "out.zarr", "all.csv", "--group", "synthesis")[0] == 0
    assert pd.read_csv("all.csv")["source"].tolist() == ["observations", "models", "synthesis"]
    assert command("export", "out.zarr", "grades.csv", "--group", "model_grades")[0] == 0
    assert len(pd.read_csv("grades.csv")) == 3
    assert command("report", "out.zarr")[0] == 0
    page = Path("out.html").read_text("utf-8")
    assert "Grades of the models" in page and "Not drawn" not in page and "left out." in page
    assert "Some figures are left out" not in page

    # Another event remakes the synthesis, and another outline is other data.
    attribute(era5, *paris, *options, "--observations", "station.csv", "--period", 10)
    np.testing.assert_allclose(group("synthesis")["return_period"], 10)
    Path("box.geojson").write_text(
        json.dumps({"type": "Polygon", "coordinates": [[*BOX[:3], BOX[0]]]})
    )
    assert "differ" in attribute(era5, *paris, *options, fails=True)[1]


def test_a_map_takes_each_cell_from_the_models_own_grid(attribute, command, paris, data_dir):
    printed, _ = attribute(data_dir / "era5_paris_tx3x.nc", *paris, "--warming", 2, "--runs", 2)
    assert "At the median site" in printed and "passes at" in printed
    name = "MOHC_HadGEM3-GC31-MM"
    model = dx.open_models("region", "gmst", runs=2)[name].sel(time=slice(None, 2019))
    fit = dx.fit_gev(model["maxima"], location="1 + gmst", covariates=model["gmst"], members="run")
    expected = fit.change(10, base={"gmst": 0}, to={"gmst": 1.2})["change"]
    found = group("attribution_by_model")["change"].sel(model=name)
    nearest = expected.sel(lat=found["lat"], lon=found["lon"], method="nearest")
    inner = {"lon": slice(1.3, 3.7)}  # On the outer columns, two cells are equally near.
    np.testing.assert_allclose(
        found.sel(inner), nearest.assign_coords(found.coords).sel(inner), rtol=1e-4
    )
    assert group("future")["agreement"].min() == 1
    assert command("export", "out.zarr", "future.nc", "--group", "future")[0] == 0
    assert command("report", "out.zarr")[0] == 0
    page = Path("out.html").read_text("utf-8")
    assert "The further change at 2 °C" in page and "Not drawn" not in page
    assert "Some figures are left out" not in page


def test_observations_without_a_position_get_the_mean_of_each_model(attribute, paris, data_dir):
    dx.area_mean(dx.open_dataset(data_dir / "era5_paris_tx3x.nc")["TX3x"]).to_netcdf("mean.nc")
    _, warned = attribute("mean.nc", *paris, "--runs", 1, "--exclude", "NorESM2-LM")
    assert codes_in(warned).count("models_averaged") == 1 and "broken_model" not in warned
    assert group("synthesis")["change"].dims == ("source",)
    assert "earlier_event" in codes_in(attribute("mean.nc", *paris, "--runs", 1, "--year", 2003)[1])
    assert "both --models and --model-index" in attribute("mean.nc", *paris[:-2], fails=True)[1]


def test_daily_rain_of_biased_models_gives_the_true_per_cent(command, scheduler, tmp_path):
    """Simulated: rain grows by 7% a degree everywhere, and the models have a third of it."""
    rng = np.random.default_rng(0)

    def simulate(first, last, calendar, lon, rate):
        days = xr.date_range(str(first), str(last + 1), calendar=calendar, inclusive="left")
        warming = xr.DataArray(
            rate * (np.maximum(np.array(days.year) - 1900, 0) / 120) ** 2, {"time": days}
        )
        noise = xr.DataArray(
            rng.exponential(8, (len(days), 2, 2)), {"time": days, "lat": [45.0, 46.0], "lon": lon}
        )
        return noise * np.exp(0.07 * warming), warming.groupby("time.year").mean()

    rain, warming = simulate(1900, 2020, "standard", [5.0, 5.5], 1.2)
    rain.rename("rr").assign_attrs(units="mm").to_netcdf(tmp_path / "gauges.nc")
    warming.rename("gmst").to_series().to_csv(tmp_path / "gmst.csv")
    for name, calendar, rate in (
        ("A", "360_day", 1.0),
        ("B", "noleap", 1.5),
        ("C", "standard", 1.3),
    ):
        rain, warming = simulate(1850, 2099, calendar, [4.0, 6.0], rate)
        flux = (rain / 3 / 86400).rename("pr").assign_attrs(units="kg m-2 s-1")
        (tmp_path / name).mkdir()
        flux.sel(time=slice(None, "2014")).to_netcdf(tmp_path / name / "pr_historical.nc")
        flux.sel(time=slice("2015", None)).to_netcdf(tmp_path / name / "pr_ssp585.nc")
        (287 + warming).rename("tas").to_netcdf(tmp_path / name / "gsat.nc")
    (tmp_path / "study.toml").write_text(
        """
        data.path = "gauges.nc"
        maxima.window = "2D"
        covariates.gmst.path = "gmst.csv"
        margins.scaling = "gmst"
        dependence.model = "none"
        attribution = { period = 50, cooler = 1.2 }
        models.path = "*/pr_*.nc"
        models.index = ["A/gsat.nc", "B/gsat.nc", "C/gsat.nc"]
        models.warming = [3]
        output.path = "out.zarr"
        """
    )
    code, printed, errors = command("run", tmp_path / "study.toml", "--scheduler", scheduler)
    assert code == 0, errors
    future = xr.open_zarr(tmp_path / "out.zarr", group="future").load().squeeze("warming")
    truth = 100 * np.expm1(0.07 * 1.8)
    assert future["change"].attrs["units"] == "%" and "% higher than at 1.2 °C" in printed
    assert (future["change_limits"][..., 0] < truth).all() and (
        truth < future["change_limits"][..., 1]
    ).all()
    assert future["change"].mean() == pytest.approx(truth, abs=2.5)


def test_each_of_several_regions_gets_a_paragraph(attribute, command, paris, data_dir):
    halves = {"west": [*BOX[:1], [2.5, 48.2], [2.5, 49.3], *BOX[3:]], "all": BOX}
    features = [
        {
            "type": "Feature",
            "properties": {"name": name},
            "geometry": {"type": "Polygon", "coordinates": [ring]},
        }
        for name, ring in halves.items()
    ]
    Path("two.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    options = "--region", "two.geojson", "--runs", 1, "--warming", 2
    printed, _ = attribute(data_dir / "era5_paris_tx3x.nc", *paris, *options)
    assert "Region west: In the climate" in printed and "Region all: In the climate" in printed
    assert group("synthesis")["change"].dims == ("source", "region")
    assert command("report", "out.zarr")[0] == 0
    assert "Not drawn" not in Path("out.html").read_text("utf-8")


def test_a_map_that_stays_on_the_workers_has_the_same_synthesis_and_keeps_its_doubts(
    attribute, paris, data_dir
):
    words = (
        data_dir / "era5_paris_tx3x.nc",
        *paris,
        "--runs",
        1,
        "--exclude",
        "CanESM5",
        "--overwrite",
    )
    _, warned = attribute(*words)
    expected = group("synthesis")
    with dask.config.set({"dxtreme.eager-bytes": 100}):
        _, warned_lazily = attribute(*words)
    xr.testing.assert_allclose(group("synthesis"), expected, rtol=1e-5)
    assert "unreliable_ratio" in codes_in(warned)
    assert codes_in(warned_lazily) == codes_in(warned)
    assert len(warned_lazily.splitlines()) == len(warned.splitlines())
