"""Samples from a server on loopback, which holds simulated files in the layouts of the sources."""

import functools
import hashlib
import http.server
import io
import re
import shutil
import socket
import tarfile
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import rdata
import xarray as xr

import dxtreme as dx
from dxtreme.samples import fetch
from dxtreme.samples.catalogue import SAMPLES, pins_of

PARIS = {"IDF_ERA5_TX3x_year_1940-2024.nc": b"simulated heat", "gmst.dat": b"1990 0.4\n"}


class Mirror:
    """A server of simulated source files, whose checksums stand in for the true ones."""

    def __init__(self, folder):
        self.folder, self.requests, self.pins = folder, [], {}

    def serve(self, name, contents):
        """Put each content at the path of the source file of that name."""
        known = {pin.name: pin for pin in pins_of(name)}
        self.pins[name] = [
            replace(known[file], sha256=hashlib.sha256(content).hexdigest())
            for file, content in contents.items()
        ]
        for pin in self.pins[name]:
            self.path(pin).parent.mkdir(parents=True, exist_ok=True)
            self.path(pin).write_bytes(contents[pin.name])

    def path(self, pin):
        return self.folder / pin.repository / pin.commit / pin.path


@pytest.fixture(autouse=True)
def kept(tmp_path, monkeypatch):
    """The folder of the samples. Unless a test has a mirror, that is a closed port."""
    monkeypatch.setenv("DXTREME_SAMPLES", str(tmp_path / "kept"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"http://me:secret@127.0.0.1:{closed.getsockname()[1]}"
        monkeypatch.setenv("DXTREME_SAMPLE_MIRROR", address)
        yield tmp_path / "kept"


@pytest.fixture
def mirror(kept, tmp_path, monkeypatch):
    mirror = Mirror(tmp_path / "served")

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_request(self, *_):
            mirror.requests.append(self.path)

        def log_error(self, *_):
            pass

    handler = functools.partial(Handler, directory=mirror.folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setenv("DXTREME_SAMPLE_MIRROR", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setattr(fetch, "pins_of", mirror.pins.get)
        yield mirror
        server.shutdown()


# The catalogue


@pytest.mark.parametrize("name", SAMPLES)
def test_every_file_is_pinned_and_every_sample_is_in_the_manual(name):
    pins = pins_of(name)
    assert len({pin.name for pin in pins}) == len(pins) > 0
    assert all(re.fullmatch("[0-9a-f]{40} [0-9a-f]{64}", f"{p.commit} {p.sha256}") for p in pins)
    page = (Path(__file__).parents[1] / "docs/tutorials/data.md").read_text("utf-8")
    assert f"`{name}`" in page and f'"{name}"' in dx.sample_data.__doc__


@pytest.mark.parametrize("name", SAMPLES)
def test_the_real_data_needs_no_download(name, data_dir):
    path = dx.sample_data(name, data_dir)
    assert path.exists() and path.is_relative_to(data_dir.absolute())


def test_an_unknown_name_gets_the_known_ones(kept):
    with pytest.raises(dx.InputError, match=r"'tasman', 'swiss'.*not 'tasmania'"):
        dx.sample_data("tasmania")
    assert not kept.exists()


# Downloading


def test_a_sample_is_downloaded_and_credited_once(mirror, kept, capsys):
    mirror.serve("paris", PARIS)
    assert dx.sample_data("paris") == kept
    assert (kept / "era5_paris_tx3x.nc").read_bytes() == b"simulated heat"
    assert "Copernicus" in capsys.readouterr().err
    assert "NASA" in (kept / "paris.credit.txt").read_text()

    shutil.rmtree(kept / "downloads")
    assert dx.sample_data("paris") == kept
    assert len(mirror.requests) == 2 and capsys.readouterr() == ("", "")


def test_callers_at_the_same_time_share_one_download(mirror, kept):
    mirror.serve("paris", PARIS)
    with ThreadPoolExecutor(3) as pool:
        assert set(pool.map(dx.sample_data, ["paris"] * 3)) == {kept}
    assert len(mirror.requests) == 2


def test_a_file_of_the_user_is_never_replaced(mirror, tmp_path):
    mirror.serve("paris", PARIS)
    (tmp_path / "gmst.dat").write_text("mine")
    assert dx.sample_data("paris", tmp_path) == tmp_path
    assert (tmp_path / "gmst.dat").read_text() == "mine"
    assert (tmp_path / "era5_paris_tx3x.nc").exists()


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [(lambda path: path.write_text("other"), "wrong checksum"), (Path.unlink, "HTTP status 404")],
)
def test_a_changed_or_missing_source_is_refused(mirror, kept, spoil, reason):
    mirror.serve("paris", PARIS)
    spoil(mirror.path(mirror.pins["paris"][1]))
    with pytest.raises(dx.StorageError, match=reason) as refusal:
        dx.sample_data("paris")
    assert "gmst.dat" in str(refusal.value) and "IDF_ERA5" not in str(refusal.value)
    assert not list(kept.rglob("gmst.dat"))


def test_offline_the_error_says_what_to_download_and_following_it_works(kept, monkeypatch):
    with pytest.raises(dx.StorageError, match=r"Cannot download from http://127") as refusal:
        dx.sample_data("paris")
    message = str(refusal.value)
    commit = "c2c482ae4d40400889cb3e3c4326ddb036e57eb6"
    source = f"https://raw.githubusercontent.com/WorldWeatherAttribution/rwwa_mwe/{commit}/ts/"
    assert f"From {source}\n  gmst.dat\n" in message and "secret" not in message

    folder = Path(re.search("put them into (.*), and try", message)[1])
    for name, content in PARIS.items():
        (folder / name).write_bytes(content)
    with pytest.raises(dx.StorageError, match=r"wrong checksum: IDF_ERA5\S+ gmst\.dat"):
        dx.sample_data("paris")

    digests = {name: hashlib.sha256(content).hexdigest() for name, content in PARIS.items()}
    pins = [replace(pin, sha256=digests[pin.name]) for pin in pins_of("paris")]
    monkeypatch.setattr(fetch, "pins_of", lambda _: pins)
    assert (dx.sample_data("paris") / "gmst.dat").read_bytes() == PARIS["gmst.dat"]


def test_a_stopped_conversion_leaves_no_half(mirror, kept, monkeypatch):
    def stopped(downloads, output):
        (output / "gmst.dat").write_text("half")
        raise KeyboardInterrupt

    mirror.serve("paris", PARIS)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setitem(SAMPLES, "paris", replace(SAMPLES["paris"], convert=stopped))
        dx.sample_data("paris")
    assert (dx.sample_data("paris") / "gmst.dat").read_bytes() == PARIS["gmst.dat"]
    assert len(mirror.requests) == 2


def test_a_folder_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(dx.StorageError, match=r"Cannot keep the sample in .*DXTREME_SAMPLES"):
        dx.sample_data("paris", tmp_path / "file")


def test_the_command_prints_only_the_path(command, mirror, tmp_path):
    mirror.serve("paris", PARIS)
    code, text, errors = command("sample", "paris", "--folder", tmp_path / "data")
    assert not code and text == f"{tmp_path / 'data'}\n" and "Please credit" in errors


def test_the_command_lists_the_samples_and_fails_in_words(command):
    code, text, _ = command("sample")
    assert not code and text.count("Please credit") == len(SAMPLES)
    assert command("sample", "nothing")[0] == 2
    code, text, errors = command("sample", "swiss")
    assert (code, text) == (1, "") and "rainfall.RData" in errors


# Converting


def matlab(**arrays):
    with h5py.File(content := io.BytesIO(), "w", userblock_size=512) as file:
        file.update(arrays)
    return content.getvalue()


def test_sea_temperatures_keep_their_days_places_and_land(mirror):
    truth = np.random.default_rng(0).integers(900, 2600, (365 + 366, 2, 3)) / 100
    truth[:, 1, 0] = np.nan
    stored = truth.astype("f4").astype("f8")
    grid = matlab(lat_used=[[-44.875, -44.625]], lon_used=[[147.125, 147.375, 147.625]])
    years = {
        "sst_1983.mat": matlab(sst_1983=stored[:365]),
        "sst_1984.mat": matlab(sst_1984=stored[365:]),
    }
    mirror.serve("tasman", {"lon_and_lat.mat": grid, **years})
    sst = dx.open_dataset(dx.sample_data("tasman"))["sst"]
    np.testing.assert_allclose(sst, truth, rtol=1e-12)
    assert sst.sel(time="1984-12-31", lat=-44.875, lon=147.625) == pytest.approx(truth[-1, 0, 2])


def ghcn_month(station, month, element, days):
    """A line as NOAA's readme lays it out, from each day's tenths and quality flag."""
    cells = ("{:5d} {}6".format(*days[day]) if day in days else "-9999   " for day in range(1, 32))
    return f"{station}{month}{element}{''.join(cells)}\n"


def test_station_files_lose_flagged_values_and_gain_positions(mirror):
    first = [
        ghcn_month("USC00040693", "194912", "PRCP", {31: (999, " ")}),
        ghcn_month("USC00040693", "195202", "PRCP", {1: (0, " "), 2: (77, "X"), 29: (1234, " ")}),
        ghcn_month("USC00040693", "195202", "TMIN", {1: (10, " ")}),
        ghcn_month("USC00040693", "195202", "TMAX", {1: (-28, " ")}),
    ]
    second = ghcn_month("USW00093193", "201712", "TMAX", {31: (205, " ")})
    places = (
        "043257  36.5000 -119.5000  100.5 CA SIMULATED AIRPORT              ------ +8\n"
        "040693  37.5000 -122.5000  -30.5 CA SIMULATED TOWN                 ------ +8\n"
    )
    files = {
        "ushcn-stations.txt": places,
        "USC00040693.dly": "".join(first),
        "USW00093193.dly": second,
    }
    mirror.serve("california", {name: text.encode() for name, text in files.items()})
    data = xr.load_dataset(dx.sample_data("california"))

    def present(name):
        values = data[name].to_series().dropna()
        return {(f"{day:%Y-%m-%d}", at[-5:]): round(v, 3) for (day, at), v in values.items()}

    assert present("prcp") == {("1952-02-01", "40693"): 0, ("1952-02-29", "40693"): 123.4}
    assert present("tmax") == {("1952-02-01", "40693"): -2.8, ("2017-12-31", "93193"): 20.5}
    assert data["name"].values.tolist() == ["SIMULATED TOWN", "SIMULATED AIRPORT"]
    positions = [data[key].values.tolist() for key in ("lat", "lon", "elev")]
    assert positions == [[37.5, 36.5], [-122.5, -119.5], [-30.5, 100.5]]


@dataclass
class Matrix:
    """R's matrix with dimnames, which rdata reads but has no type for writing."""

    values: object
    rows: object
    columns: object

    def as_r(self, converter):
        values = np.asarray(self.values, float)
        attributes = {"dim": np.array(values.shape), "dimnames": [self.rows, self.columns]}
        plain = converter.convert_to_r_object(values.ravel("F"))
        kept = converter.convert_to_r_attributes(attributes)
        return replace(plain, info=replace(plain.info, attributes=True), attributes=kept)


def r_file(tmp_path, objects):
    constructors = {**rdata.conversion.to_r.DEFAULT_CLASS_MAP, Matrix: Matrix.as_r}
    rdata.write_rda(tmp_path / "simulated.RData", objects, constructor_dict=constructors)
    return (tmp_path / "simulated.RData").read_bytes()


def test_swiss_matrices_become_tables_that_read_stations_joins(mirror, tmp_path):
    rain = np.random.default_rng(0).gumbel(30, 8, (47, 2)).round(1)
    places = [[661.5, 233.5, 511], [719.5, 265.5, 479]]
    objects = {
        "rain": Matrix(rain, None, np.array(["V1", "V2"])),
        "coord": Matrix(places, np.array(["7", "16"]), np.array(["lon", "lat", "alt"])),
    }
    mirror.serve("swiss", {"rainfall.RData": r_file(tmp_path, objects)})
    folder = dx.sample_data("swiss")
    read = dx.read_stations(folder / "swiss_rain_maxima.csv", folder / "swiss_stations.csv")
    gauge = read.sel(station="16")
    np.testing.assert_array_equal(gauge, rain[:, 1])
    assert [gauge[key] for key in ("x", "y", "elevation")] == places[1]
    assert pd.read_csv(folder / "swiss_rain_maxima.csv")["year"].tolist() == [*range(1962, 2009)]


def test_ushcn_ids_keep_their_zeros_and_gaps_stay_empty(mirror, tmp_path):
    ids, years = np.array(["013816", "489770"]), np.array(["1911", "1912"])
    objects = {
        "maxima.summer": Matrix([[99, 104], [np.nan, 98]], years, ids),
        "minima.winter": Matrix([[16, -28]], years[1:], ids),
        "metadata": pd.DataFrame({"station.id": pd.Categorical(ids), "lon": [-86.5, -107.5]}),
    }
    mirror.serve("ushcn", {"USHCNTemp.RData": r_file(tmp_path, objects)})
    tables = {path.name: path.read_text().split() for path in dx.sample_data("ushcn").glob("*.csv")}
    assert tables == {
        "ushcn_summer_maxima.csv": ["year,013816,489770", "1911,99,104", "1912,,98"],
        "ushcn_winter_minima.csv": ["year,013816,489770", "1912,16,-28"],
        "ushcn_stations.csv": ["station,lon", "013816,-86.5", "489770,-107.5"],
    }


def archive(files):
    with tarfile.open(fileobj=(content := io.BytesIO()), mode="w:gz") as packed:
        for name, data in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            packed.addfile(member, io.BytesIO(data))
    return content.getvalue()


def test_archives_of_models_are_unpacked_without_hidden_files(mirror):
    region = archive({"Y-IDF-TX3x/._A.nc": b"of macOS", "Y-IDF-TX3x/A.nc": b"heat"})
    gmst = archive({"._X-GMST": b"of macOS", "X-GMST/A.nc": b"warming"})
    mirror.serve("paris-models", {"Y-IDF-TX3x.tar.gz": region, "X-GMST.tar.gz": gmst})
    folder = dx.sample_data("paris-models")
    found = {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.glob("*/*")}
    assert found == {"region/A.nc": b"heat", "gmst/A.nc": b"warming"}


def test_the_ensemble_gains_a_name_and_a_unit(mirror, tmp_path):
    values = np.random.default_rng(0).gumbel(25, 5, (3, 2, 4))
    xr.DataArray(values, dims=("year", "leadtime", "ensemble")).to_netcdf(tmp_path / "bare.nc")
    mirror.serve("svalbard", {"Extremes_SV.nc": (tmp_path / "bare.nc").read_bytes()})
    rain = xr.load_dataset(dx.sample_data("svalbard"))["rain"]
    np.testing.assert_array_equal(rain, values)
    assert rain.attrs["units"] == "mm"
