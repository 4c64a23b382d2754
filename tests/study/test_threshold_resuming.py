"""A threshold fit of a long series keeps what it has read, period by period."""

import dask
import pytest
import xarray as xr
from samples import daily_rain, grid

import dxtreme as dx
from dxtreme.io.periods import Shelf
from dxtreme.study import inputs
from dxtreme.study.run import run_study
from dxtreme.study.study_files import make_study

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
N_CHUNKS = 24


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "readings"),
    [
        ({"threshold": 12.0}, 1),
        ({"quantile": 0.97}, 2),
        ({"quantile": 0.97, "per_block": True}, 1),
        ({"quantile": 0.97, "run_length": 2, "members": "y"}, 2),
    ],
)
def test_a_stopped_reading_goes_on_where_it_was(options, readings, tmp_path, monkeypatch):
    daily = daily_rain(grid(2, 2), years=N_CHUNKS)
    daily[400:700, 0, 0] = float("nan")
    daily.to_zarr(tmp_path / "rain.zarr", zarr_format=2)
    tables = {
        "data": {"path": str(tmp_path / "rain.zarr")},
        "margins": {"model": "point_process", **options},
        "dependence": {"model": "none"},
        "output": {"path": str(tmp_path / "out.zarr")},
    }
    reads = []
    open_series = inputs.open_series
    kept = Shelf.kept
    stops = []

    def counted(chunk):
        reads.append(1)
        return chunk

    def in_years(data):
        series = open_series(data).chunk(time=365)
        return series.copy(data=series.data.map_blocks(counted, meta=series.data._meta))  # noqa: SLF001

    def stopping_after_each_period(shelf, name, make):
        is_new = not shelf.has(name)
        reads.clear()
        arrays = kept(shelf, name, make)
        if is_new:
            stops.append(len(reads))
            raise KeyboardInterrupt
        return arrays

    monkeypatch.setattr(inputs, "open_series", in_years)
    monkeypatch.setattr(Shelf, "kept", stopping_after_each_period)
    with dask.config.set({"dxtreme.period-bytes": daily.nbytes // 3}):
        for _ in range(12):
            try:
                run_study(make_study(tables, "test"), here=True)
                break
            except KeyboardInterrupt:
                continue
    assert [count for count in stops if count] == [N_CHUNKS // 3] * 3 * readings
    assert not reads  # All that follows the last period is made from the stored ones.
    assert not (tmp_path / "out.zarr" / "exceedances_by_period").exists()
    right = dx.fit_point_process(daily, **options)
    found = dx.load(tmp_path / "out.zarr", data=daily)
    xr.testing.assert_allclose(found.params, right.params, rtol=1e-9)
    xr.testing.assert_allclose(found.stderr, right.stderr, rtol=1e-7)
