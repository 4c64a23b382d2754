"""An output belongs to the data that it was made from, and to nothing else in the archive."""

import functools
import http.server
import os
import threading

import numpy as np
import pytest
import xarray as xr
import zarr

import dxtreme as dx
from dxtreme.errors import OutputExistsError
from dxtreme.io import input_chunks as reading
from dxtreme.study import run
from dxtreme.study.provenance import values_checksum
from dxtreme.study.study_files import make_study

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
ALONE = {"dependence": {"model": "none"}, "margins": {"method": "lmoments"}}
KINDS = {
    "maxima": ALONE,
    "thresholds": {"dependence": {"model": "none"}, "margins": {"model": "gpd", "quantile": 0.97}},
    "heatwaves": {"heatwaves": {"method": "pairwise", "parameters": {"weights": "markov"}}},
}


def simulated(first="1981", last="2001-12-31"):
    days = xr.date_range(first, last)
    values = 30 + 3 * np.random.default_rng(0).gumbel(size=(len(days), 1, 4))
    coords = {"time": days, "y": [0.0], "x": np.arange(4.0)}
    return xr.Dataset({"heat": (("time", "y", "x"), values, {"units": "degC"})}, coords)


def write(data, path, zarr_format=2):
    encoding = {"heat": {"chunks": (100, 1, 2)}}
    data.to_zarr(path, mode="w", zarr_format=zarr_format, encoding=encoding, consolidated=False)


@pytest.fixture
def reads(monkeypatch):
    """The chunks that were read. Studies run in this process, so that they can be counted."""
    seen, read_chunk = [], reading._read_chunk  # noqa: SLF001
    monkeypatch.setattr(run, "connect", lambda _: open(os.devnull))  # noqa: SIM115
    monkeypatch.setattr(run, "_check_workers", lambda *_: None)
    monkeypatch.setattr(
        reading, "_read_chunk", lambda *a, **k: seen.append(a[1]) or read_chunk(*a, **k)
    )
    return seen


@pytest.fixture
def study(tmp_path, reads):
    def go(tables, path=tmp_path / "in.zarr", **data):
        reads.clear()
        data = {"path": str(path), "end": 2000, "x": [0, 1], **data}
        tables = tables | {"data": data, "output": {"path": str(tmp_path / "out.zarr")}}
        return run.run_study(make_study(tables, "test"))[0]

    return go


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_only_the_values_that_a_study_reads_count(kind, study, reads, tmp_path):
    path, data = tmp_path / "in.zarr", simulated()
    write(data, path, version := 3 if kind == "maxima" else 2)
    first = study(KINDS[kind]).fit.params
    assert reads

    simulated("2002", "2002-12-31").to_zarr(path, append_dim="time", consolidated=False)
    array = zarr.open_array(path / "heat", mode="r+")
    array[200, 0, 3] = 99.0  # Outside the region.
    xr.testing.assert_identical(study(KINDS[kind]).fit.params, first)
    assert reads == []

    write(data, path, version)  # New files with the same values are read once, to compare them.
    for expected in (True, False):
        study(KINDS[kind])
        assert bool(reads) == expected

    chunk = path / "heat" / ("c/2/0/0" if kind == "maxima" else "2.0.0")
    dates = chunk.stat().st_atime_ns, chunk.stat().st_mtime_ns
    # Only the maxima matter to a GEV. For the others, a July day under the maximum is enough.
    zarr.open_array(path / "heat", mode="r+")[200, 0, 0] = 99.0 if kind == "maxima" else 20.0
    os.utime(chunk, ns=dates)
    with pytest.raises(OutputExistsError, match="of 'heat' differ"):
        study(KINDS[kind])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["maxima", "heatwaves"])
def test_other_units_coordinates_or_dates_are_refused(kind, study, tmp_path):
    data = simulated(last="2000-12-31")
    write(data, tmp_path / "in.zarr")
    study(KINDS[kind])
    for changed, words in (
        (data.assign(heat=data.heat.assign_attrs(units="degF")), "units"),
        (data.assign_coords(y=[5.0]), "coordinates"),
        (data.assign_coords(time=xr.date_range("1977", "1996-12-31")), "time stamps"),
    ):
        write(changed, tmp_path / "in.zarr")
        with pytest.raises(OutputExistsError, match=words):
            study(KINDS[kind])


@pytest.mark.slow
def test_a_folder_of_files_may_gain_a_later_one(study, reads, tmp_path):
    (tmp_path / "files").mkdir()
    data = simulated()
    for first, last in (("1981", "1990"), ("1991", "2000"), ("2001", "2001")):
        data.sel(time=slice(first, last)).to_netcdf(tmp_path / "files" / f"{first}.nc")
        if first != "1981":
            study(ALONE, tmp_path / "files")
            assert bool(reads) == (first == "1991")


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_over_http_the_values_decide(kind, study, tmp_path):
    handler = type("Quiet", (http.server.SimpleHTTPRequestHandler,), {"log_message": print})
    serving = functools.partial(handler, directory=tmp_path)
    data = simulated(last="2000-12-31")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), serving) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/in.zarr"
        try:
            data.to_zarr(tmp_path / "in.zarr", zarr_format=2)
            xr.testing.assert_identical(*(study(KINDS[kind], url).fit.params for _ in range(2)))
            data["heat"].values *= 2
            data.to_zarr(tmp_path / "in.zarr", zarr_format=2, mode="w")
            with pytest.raises(OutputExistsError, match="of 'heat' differ"):
                study(KINDS[kind], url)
        finally:
            server.shutdown()


@pytest.mark.slow
def test_an_index_may_grow_but_not_change(study, tmp_path):
    write(simulated(), tmp_path / "in.zarr")
    months = xr.date_range("1981", "2001-12", freq="MS")
    index = xr.DataArray(np.sin(np.arange(len(months)) / 9), {"date": months}).to_series()
    tables = ALONE | {"margins": {"location": "1 + enso"}}
    tables["covariates"] = {"enso": {"path": str(tmp_path / "enso.csv")}}
    for values in (index[:"2000"], index):
        values.rename("value").to_csv(tmp_path / "enso.csv")
        study(tables)
    assert "location_coef" in dx.load(tmp_path / "out.zarr").params
    index.mask(months == "2000-12-01", 3.0).rename("value").to_csv(tmp_path / "enso.csv")
    with pytest.raises(OutputExistsError, match="the covariate differs"):
        study(tables)


def test_the_checksum_of_a_series_knows_positions_but_no_chunks():
    heat = simulated(last="1981-03")["heat"]
    whole = values_checksum(heat).item()
    assert values_checksum(heat.chunk(time=7, x=3)).values.item() == whole
    for dim in ("time", "x"):
        assert values_checksum(heat.roll({dim: 1})).item() != whole
