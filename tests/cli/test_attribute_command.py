"""`dxtreme attribute`, and the options for smoothing and ensembles, on real data."""

import pandas as pd
import pytest
import xarray as xr

import dxtreme as dx

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")


@pytest.fixture
def run(command, scheduler, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(*words):
        place = ("--output", "out.zarr", "--scheduler", scheduler) * (
            words[0] in ("fit", "attribute")
        )
        code, printed, errors = command(*words, *place)
        assert code == 0, errors
        return printed

    return call


@pytest.mark.slow
def test_paris_goes_from_the_files_to_a_sentence_an_export_and_a_report(run, data_dir, tmp_path):
    source, index = data_dir / "era5_paris_tx3x.nc", data_dir / "gmst.dat"
    printed = run("attribute", source, "--index", index, "--year", 2019, "--cooler", 1.2)
    gmst = dx.read_index(index, name="gmst")
    fit = dx.fit_gev(dx.open_dataset(source)["TX3x"], location="1 + gmst", covariates=gmst)
    climates = {"factual": {"gmst": gmst[2019]}, "counterfactual": {"gmst": gmst[2019] - 1.2}}
    stored = xr.open_zarr("out.zarr", group="attribution")
    xr.testing.assert_allclose(stored, dx.attribute(fit, **climates, year=2019), rtol=1e-5)
    assert "the event of 2019 is likelier at 77 and less likely at 0 of 77 sites" in printed
    run("export", "out.zarr", "event.csv", "--group", "attribution")
    assert (pd.read_csv("event.csv")["probability_ratio_lower"] > 1).all()
    run("report", "out.zarr")
    page = (tmp_path / "out.html").read_text()
    assert "likelier at 77" in page and "Return levels in both climates" in page


@pytest.mark.slow
def test_rain_is_scaled_at_one_station(run, data_dir, change):
    options = "--var", "prcp", "--select", "station=USW00093193", "--window", "3D", "--scaling"
    source, index = data_dir / "california_daily.nc", data_dir / "gmst.dat"
    printed = run("attribute", source, *options, "--index", index, "--year", 1955)
    assert "1.1 times as likely (90% limits 0.12 to 34)" in printed
    ratio = xr.open_zarr("out.zarr", group="attribution")["probability_ratio"]
    assert float(ratio) == pytest.approx(change["fresno_scaling"]["probability_ratio"], rel=1e-3)
    run("report", "out.zarr")


@pytest.mark.slow
def test_two_commands_give_a_file_of_smoothed_levels_with_a_trend(run, data_dir, oisst_maxima):
    options = "--start-month", 7, "--trend", "year", "--smoothing", "auto", "--no-dependence"
    assert "Smoothed: shape over" in run("fit", data_dir / "oisst_tasman.zarr", *options)
    run("export", "out.zarr", "levels.nc")
    file = xr.load_dataset("levels.nc").sel(period=100, year=2015)
    fit = dx.fit_gev(oisst_maxima, location="1 + year", smoothing="auto")
    upper = fit.return_level_interval(100, year=2015).sel(bound="upper")
    assert float(abs(file["return_level_upper"] - upper).max()) < 1e-4
    assert (file["change_lower"] < file["change"]).sum() == 941


@pytest.mark.slow
def test_an_ensemble_is_one_site(run, data_dir, change):
    printed = run("fit", data_dir / "svalbard_ensemble.nc", "--members", "leadtime,ensemble")
    assert "35 maxima at 1 site" in printed
    right = change["svalbard_ensemble"]["loglik_stationary"]
    assert float(dx.load("out.zarr").loglik) == pytest.approx(right, abs=1e-3)
    run("report", "out.zarr")
