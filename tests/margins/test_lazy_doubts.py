"""A lazy fit warns when a result is computed, and computes no more than that result needs."""

import time
import warnings

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import dxtreme as dx

RESULTS = {
    "level": lambda fit: fit.return_level([10, 100]).compute(),
    "period": lambda fit: fit.return_period(9.0).compute(),
    "limits": lambda fit: fit.return_level_interval(20).compute(),
    "compute": lambda fit: fit.compute(),
    "persist": lambda fit: fit.persist(),
}


@pytest.fixture
def warming():
    """Simulated maxima at 40 sites, with a trend at the first 20."""
    values = np.random.default_rng(0).gumbel(size=(50, 40))
    values[:, :20] += np.linspace(0, 4, 50)[:, None]
    return xr.DataArray(values, {"time": range(1971, 2021), "x": range(40)}, ("time", "x"))


@pytest.mark.parametrize("size", [10, 40])
@pytest.mark.parametrize("result", RESULTS.values(), ids=RESULTS)
def test_computing_warns_once(warming, result, size):
    fit = dx.fit_gev(warming.chunk(x=size))
    with pytest.warns(dx.DxtremeWarning, match="upward trend") as heard:
        result(fit)
    assert [warning.message.doubt.code for warning in heard] == ["trend"]
    with warnings.catch_warnings(action="error"):
        level = fit.return_level(100).compute()
    with pytest.warns(dx.DxtremeWarning, match="upward trend"):
        xr.testing.assert_identical(level, dx.fit_gev(warming).return_level(100))


def test_saving_warns(warming, tmp_path):
    with pytest.warns(dx.DxtremeWarning, match="^At 20 of 40 sites"):
        dx.fit_gev(warming.chunk(x=10)).save(tmp_path / "fit.zarr")


def test_a_few_sites_compute_their_own_chunk_alone(warming):
    read = []

    def reading(block, block_id=None):
        read.append(block_id[1])
        return block

    counted = da.map_blocks(reading, warming.chunk(x=10).data, meta=np.empty((0, 0)))
    level = dx.fit_gev(warming.copy(data=counted)).return_level(100)
    assert read == []
    level.sel(x=35).compute()
    with pytest.warns(dx.DxtremeWarning, match="^In one part of the map: At 10 of 10 sites"):
        level.sel(x=[11, 12]).compute()
    assert read == [3, 1]


def test_a_chunk_without_data_is_no_doubt(warming):
    sea = warming.where(warming.x >= 20)
    assert dx.fit_gev(sea.chunk(x=10)).return_level(100).count().compute() == 20


def test_months_and_thresholds_are_watched():
    days = xr.date_range("1981", "2020-12-31")
    values = np.random.default_rng(0).exponential(5, (len(days) // 5, 2)).repeat(5, axis=0)
    data = xr.DataArray(
        values + np.linspace(0, 0.01, len(days))[:, None], {"time": days}, ("time", "x")
    )
    with pytest.warns(dx.DxtremeWarning, match="run_length"):
        dx.fit_gpd(data.chunk(x=1), quantile=0.95).return_level(100).compute()
    monthly = dx.block_maxima(data + np.linspace(0, 9, len(days))[:, None], "month")
    level = dx.fit_gev(monthly.chunk(x=1)).return_level(100, month=7)
    with pytest.warns(dx.DxtremeWarning, match="upward trend"):
        assert level.compute().dims == ("x",)


def test_workers_warn_their_client(warming, scheduler):
    from distributed import Client

    with Client(scheduler), pytest.warns(dx.DxtremeWarning, match="upward trend") as heard:
        dx.fit_gev(warming.chunk(x=40)).return_level(100).compute()
        deadline = time.monotonic() + 20
        while not heard.list and time.monotonic() < deadline:  # It travels apart from the result.
            time.sleep(0.05)
