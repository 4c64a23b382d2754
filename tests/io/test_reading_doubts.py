"""Each doubt of a reader is raised on its fault, and not on a sound file. Data is simulated."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import daily_series, raised

import dxtreme as dx

DAYS = pd.date_range("2000-01-01", periods=40)


def station_table(name="Bern"):
    return pd.DataFrame(
        {"station": name, "time": DAYS, "lat": 46.9, "lon": 7.4, "rain": np.arange(40.0)}
    )


def doubts_of_table(table, tmp_path, written_as="utf-8", **options):
    path = tmp_path / "rain.csv"
    table.to_csv(path, index=False, encoding=written_as)
    return raised(dx.read_stations, path, **options)


def doubts_of_grid(data, tmp_path):
    path = tmp_path / f"{len(list(tmp_path.iterdir()))}.nc"
    data.to_netcdf(path)
    return raised(dx.open_dataset, path)


def test_an_encoding_is_in_doubt_only_if_it_was_guessed(tmp_path):
    table = station_table("Zürich")
    assert doubts_of_table(table, tmp_path) == []
    assert doubts_of_table(table, tmp_path, "cp1252") == ["encoding_guessed"]
    assert doubts_of_table(table, tmp_path, "cp1252", encoding="cp1252") == []


@pytest.mark.parametrize(("degrees", "expected"), [(0.005, []), (0.5, ["station_moved"])])
def test_a_move_is_in_doubt_and_a_rounded_position_is_not(tmp_path, degrees, expected):
    table = station_table()
    table.loc[20:, "lat"] += degrees
    assert doubts_of_table(table, tmp_path) == expected


def test_a_second_reading_in_a_daily_record_is_in_doubt(tmp_path):
    table = station_table()
    table["time"] += pd.to_timedelta(np.where(table.index < 20, 7, 9), "h")
    assert doubts_of_table(table, tmp_path) == []
    evening = table[5:6].assign(time=DAYS[5] + pd.Timedelta("19h"))
    assert doubts_of_table(pd.concat([table, evening]), tmp_path) == ["two_readings_in_a_day"]


@pytest.mark.parametrize(
    ("limits", "expected"),
    [([-9, 9], []), ([-2, 2], ["outside_valid_range"]), ([200, 350], ["valid_range_ignored"])],
)
def test_a_valid_range_that_excludes_measurements_is_in_doubt(tmp_path, limits, expected):
    data = daily_series(end="2000-12-31").assign_attrs(valid_range=np.array(limits, float))
    assert doubts_of_grid(data, tmp_path) == expected


def monthly_means():
    """Twelve years of monthly values with CF bounds, each stamped at the end of its month."""
    edges = pd.date_range("2000", periods=145, freq="MS").to_numpy()
    data = xr.Dataset(
        {
            "tas": ("time", np.random.default_rng(0).normal(size=144)),
            "time_bnds": (("time", "nv"), np.column_stack([edges[:-1], edges[1:]])),
        },
        {"time": ("time", edges[1:], {"bounds": "time_bnds"})},
    )
    data["time"].encoding["units"] = "days since 2000-01-01"
    return data


def test_bounds_that_miss_their_stamps_are_in_doubt(tmp_path):
    data = monthly_means()
    assert doubts_of_grid(data, tmp_path) == []
    data["time_bnds"] += np.timedelta64(100, "D")
    assert doubts_of_grid(data, tmp_path) == ["time_bounds_unusable"]


def test_bounds_that_xarray_has_dropped_are_in_doubt(tmp_path):
    path = tmp_path / "tas.nc"
    monthly_means().to_netcdf(path)
    assert "bounds_lost" in raised(dx.block_maxima, xr.load_dataset(path)["tas"])
    assert raised(dx.block_maxima, dx.open_dataset(path)["tas"]) == []
