"""Reading climate models as their users hold them."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dxtreme as dx

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
PERIODS = {
    "historical": [(1995, 2004), (2005, 2014)],
    "ssp245": [(2015, 2020)],
    "ssp585": [(2015, 2024)],
}
GRIDS = {"Alpha-1": ("noleap", [44.0, 46.0]), "Beta-LR": ("360_day", [43.0, 45.0, 47.0])}
BASELINE = {"baseline": (1995, 2004)}


def value_of(year, run, experiment):
    return (year - 1995) / 10 + int(run[1]) + 100 * (experiment == "ssp245")


def write_archive(folder, path_of, with_attrs):
    """Simulated daily heat, whose 30 December says where it is from, and monthly global fields."""
    for model, (calendar, lat) in GRIDS.items():
        for experiment, spans in PERIODS.items():
            for run in ("r1i1p1f1", "r2i1p1f1") if experiment == "historical" else ("r1i1p1f1",):
                attrs = {"source_id": model, "experiment_id": experiment, "variant_label": run}
                for first, last in spans:
                    days = xr.date_range(
                        str(first), str(last + 1), calendar=calendar, inclusive="left"
                    )
                    time = xr.DataArray(days, {"time": days})
                    is_hot = (time.dt.month == 12) & (time.dt.day == 30)
                    heat = 280 + is_hot * value_of(time.dt.year, run, experiment)
                    heat = heat.expand_dims(lat=lat, lon=[4.0, 6.0]).assign_attrs(units="K")
                    monthly = 287 + (time.dt.year - 1995) / 20 + np.cos(time.dt.month * np.pi / 6)
                    monthly = monthly[(time.dt.day == 16).values]
                    tas = monthly.expand_dims(lat=[-80.0, 0, 80.0], lon=[0.0, 180.0])
                    for name, values in {"tasmax": heat, "tas": tas}.items():
                        path = (
                            folder / name / path_of(name, model, experiment, run, f"{first}-{last}")
                        )
                        path.parent.mkdir(parents=True, exist_ok=True)
                        file = values.transpose("time", ...).to_dataset(name=name)
                        file.assign_attrs(attrs if with_attrs else {}).to_netcdf(path)


LAYOUTS = {
    "standard names": (lambda v, m, e, r, d: f"{v}_day_{m}_{e}_{r}_gn_{d}.nc", False),
    "folders": (lambda v, m, e, r, d: f"{m}/{e}/{r}/{d}.nc", False),
    "own names": (lambda v, m, e, r, d: f"my_{v}_{e}_{m}_{d}_{r}.nc", False),
    "attributes": (lambda *labels: f"{''.join(labels)[::-1]}.nc", True),
}


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_history_and_scenario_are_joined_for_each_run(tmp_path, layout):
    write_archive(tmp_path, *LAYOUTS[layout])
    models = dx.open_models(tmp_path / "tasmax", tmp_path / "tas", units="degC", **BASELINE)
    assert sorted(models) == list(GRIDS)
    years = np.arange(1995, 2025)
    for name, model in models.items():
        assert model.attrs["scenario"] == "ssp585"
        assert model["lat"].values.tolist() == GRIDS[name][1]
        assert model["time"].values.tolist() == years.tolist()
        maxima = model["maxima"].isel(lat=0, lon=0) - 6.85
        np.testing.assert_allclose(maxima.sel(run="r1i1p1f1"), value_of(years, "r1", ""), atol=1e-4)
        assert maxima.sel(run="r2i1p1f1").count() == 20
        # A centred mean of four years lies half a year before its label.
        expected = (years - 0.5 - 1999.5) / 20
        np.testing.assert_allclose(model["gmst"][2:-1, 0], expected[2:-1], atol=1e-6)


@pytest.mark.slow
def test_another_scenario_and_a_winter_that_spans_the_join(tmp_path):
    write_archive(tmp_path, *LAYOUTS["standard names"])
    files = str(tmp_path / "tasmax" / "*Alpha*"), tmp_path / "tas"
    (model,) = dx.open_models(
        *files, scenario="SSP2-4.5", months=[12, 1, 2], runs=1, **BASELINE
    ).values()
    maxima = model["maxima"].isel(lat=0, lon=0, run=0) - 280
    np.testing.assert_allclose(maxima.sel(time=[2014, 2015]), [2.9, 103], atol=1e-4)
    with pytest.raises(dx.InputError, match="No model has the scenario 'ssp370'"):
        dx.open_models(*files, scenario="ssp370")
    with pytest.raises(dx.InputError, match=r"Alpha-1.*lacks the baseline of 1850 to 1900"):
        dx.open_models(*files)


@pytest.mark.slow
def test_the_real_files_give_the_stored_table(data_dir):
    folder = data_dir / "cmip6_paris"
    with pytest.warns(dx.DxtremeWarning) as caught:
        models = dx.open_models(folder / "region", folder / "gmst")
    doubt, jump = [each.message.doubt for each in caught]
    assert jump.code == "broken_model"
    assert re.search(r"NorESM2-LM.*r1i1p1f1 jump up by 5\.\d in 1950", jump.finding)
    assert doubt.code == "runs_left_out" and "KIOST_KIOST-ESM is left out" in doubt.finding
    assert "Runs with no values are left out" in doubt.finding
    assert len(models) == 29
    assert all(
        model["maxima"].notnull().any(["time", "lat", "lon"]).all() for model in models.values()
    )

    table = pd.read_csv(folder / "models.csv", index_col=["model", "year"])
    for name, model in models.items():
        stored = table.loc[name.partition("_")[2]]
        run = model.sel(run=stored["run"].iloc[0], time=stored.index.values)
        assert np.ptp(run["gmst"].values - stored["gmst"]) < 2e-4
        assert abs(run["gmst"].sel(time=slice(1850, 1900)).mean()) < 0.35
        with xr.open_dataset(folder / "region" / f"{name}.nc") as file:
            own = file["IDF"].sel(run=run["run"], time=run["time"])
            expected = own.sel(period=["historical", "ssp585"]).max("period")
        np.testing.assert_array_equal(run["maxima"], expected)


def series(values, **coords):
    return xr.DataArray(values, {"time": np.arange(1850, 1850 + len(values))}).expand_dims(coords)


def test_a_global_temperature_that_jumps_or_is_regional():
    maxima = series(np.random.default_rng(0).gumbel(30, 2, 120))
    kelvin_then_celsius = series(np.r_[np.full(100, 287.0), np.full(20, 14.0)])
    with pytest.warns(dx.DxtremeWarning, match="jumps by 2.7e.02 degrees in 1950") as caught:
        dx.open_models({"A": maxima}, {"A": kelvin_then_celsius})
    assert caught[0].message.doubt.code == "broken_model"
    with pytest.raises(dx.InputError, match="covers only a region"):
        dx.open_models({"A": maxima}, {"A": series(np.zeros(120), lat=[40, 50], lon=[0, 5])})
    with pytest.raises(dx.InputError, match="No model is left"):
        dx.open_models({"A": maxima, "B": maxima}, {"C": maxima})


def test_series_are_joined_by_year_and_run_and_never_moved():
    short = series(np.ones(3), run=["r1i1p1f2"])
    long = series(np.ones(5), run=["r1i1p1f1", "r2i1p1f1"])
    joined = dx.join_models({"short": short, "long": long})
    assert joined.count("time").values.tolist() == [[3, 0], [5, 5]]
    grids = {name: short.expand_dims(lat=[45, y], lon=[0, 1]) for name, y in (("a", 46), ("b", 47))}
    with pytest.raises(dx.InputError, match="average each over a region first"):
        dx.join_models(grids)
    with pytest.raises(dx.InputError, match="onto= is for results"):
        dx.join_models(grids, onto=grids["a"])
    with pytest.raises(dx.InputError, match="b is in m, but a is in mm"):
        dx.join_models({"a": short.assign_attrs(units="mm"), "b": short.assign_attrs(units="m")})


def test_monthly_means_the_opposite_extreme_and_a_lost_scenario_raise_doubts():
    rng = np.random.default_rng(0)
    index = series(np.linspace(287, 288, 120))
    months = xr.date_range("1850", "1969-12", freq="MS")
    means = xr.DataArray(rng.normal(size=len(months)), {"time": months})
    maxima = series(rng.gumbel(size=120)).assign_attrs(cell_methods="time: maximum")
    for values, minima in (
        (means.assign_attrs(cell_methods="area: time: mean"), False),
        (maxima, True),
    ):
        with pytest.warns(dx.DxtremeWarning) as caught:
            dx.open_models({"A": values}, {"A": index}, minima=minima)
        assert "not_extremes" in [each.message.doubt.code for each in caught]

    def along(*experiments):
        return maxima.expand_dims(experiment=["historical", *experiments])

    with pytest.warns(dx.DxtremeWarning, match="end with their history: B"):
        dx.open_models({"A": along("ssp585"), "B": along("ssp245")}, {"A": index, "B": index})
