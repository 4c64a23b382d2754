"""From the files of a source to those that the manual reads.

Each function takes the folder of a sample's downloads, and an empty folder to write into.
"""

import shutil
import tarfile
import warnings
from pathlib import Path, PurePosixPath
from typing import Any

import h5py
import numpy as np
import pandas as pd
import rdata
import xarray as xr

#: One line of a GHCN-Daily file: a month of one element at one station.
_GHCN_MONTH = np.dtype(
    [
        ("station", "S11"),
        ("year", "S4"),
        ("month", "S2"),
        ("element", "S4"),
        ("days", [("value", "S5"), ("measured", "S1"), ("quality", "S1"), ("source", "S1")], 31),
    ]
)
_GHCN_MISSING = -9999
#: The characters that each column takes in USHCN's list of stations.
_USHCN_COLUMNS = {"id": (0, 6), "lat": (7, 15), "lon": (16, 25), "elev": (26, 32), "name": (36, 66)}
#: GHCN-Daily names these stations by their weather office, and USHCN by a cooperative number.
_COOPERATIVE_NUMBERS = {
    "USW00023179": "046118",
    "USW00024213": "042910",
    "USW00024257": "047304",
    "USW00093193": "043257",
}


def tasman(downloads: Path, output: Path) -> None:
    """One Zarr store from a MATLAB file for each year."""
    with h5py.File(downloads / "lon_and_lat.mat") as grid:
        lat = xr.Variable("lat", grid["lat_used"][0], {"units": "degrees_north"})
        lon = xr.Variable("lon", grid["lon_used"][0], {"units": "degrees_east"})
    years = [_sea_temperature(path) for path in sorted(downloads.glob("sst_????.mat"))]
    sst = xr.concat(years, "time").assign_coords(lat=lat, lon=lon)
    sst.attrs = {"units": "degC", "long_name": "daily sea surface temperature"}
    title = "NOAA OISST v2 daily sea surface temperature, Tasman Sea"
    # NOAA publishes hundredths of a degree, so this packing only removes the noise of float32.
    packing = {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -32768, "chunks": (1000, 16, 16)}
    dataset = xr.Dataset({"sst": sst}, attrs={"title": title})
    dataset.to_zarr(output / "oisst_tasman.zarr", zarr_format=2, encoding={"sst": packing})


def _sea_temperature(path: Path) -> xr.DataArray:
    year = path.stem.removeprefix("sst_")
    days = pd.date_range(f"{year}-01-01", f"{year}-12-31")
    with h5py.File(path) as file:
        return xr.DataArray(file[path.stem][:], {"time": days}, ("time", "lat", "lon"))


def swiss(downloads: Path, output: Path) -> None:
    """Two tables from R's matrices, which name neither the years nor the columns of the rain."""
    objects = _r_objects(downloads / "rainfall.RData")
    stations = objects["coord"].to_pandas()
    # R calls them lon and lat, but they are kilometres of the Swiss grid.
    stations.columns = ["x", "y", "elevation"]
    stations.to_csv(output / "swiss_stations.csv", index_label="station")
    maxima = pd.DataFrame(objects["rain"].values, range(1962, 2009), stations.index)
    maxima.to_csv(output / "swiss_rain_maxima.csv", index_label="year")


def ushcn(downloads: Path, output: Path) -> None:
    """Three tables from R's objects."""
    objects = _r_objects(downloads / "USHCNTemp.RData")
    stations = objects["metadata"].rename(columns={"station.id": "station"})
    stations.to_csv(output / "ushcn_stations.csv", index=False)
    for key, name in {"maxima.summer": "summer_maxima", "minima.winter": "winter_minima"}.items():
        table = objects[key].to_pandas()
        table.to_csv(output / f"ushcn_{name}.csv", index_label="year", float_format="%g")


def _r_objects(path: Path) -> dict[str, Any]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Unknown encoding")  # Old files of R name none.
        return rdata.read_rda(path)


def california(downloads: Path, output: Path) -> None:
    """One NetCDF file from a GHCN-Daily file for each station."""
    paths = sorted(downloads.glob("US*.dly"))
    ids = [path.stem for path in paths]
    days = pd.date_range("1950-01-01", "2017-12-31")
    months = [np.array(path.read_bytes().splitlines(), "S269").view(_GHCN_MONTH) for path in paths]

    dataset = xr.Dataset(coords={"time": days, "station": ids})
    for name, units in {"prcp": "mm", "tmax": "degC"}.items():
        series = [_ghcn_days(each, name.upper()).reindex(days) for each in months]
        dataset[name] = ("time", "station"), np.stack(series, 1).astype("f4"), {"units": units}
        dataset[name].encoding = {"zlib": True, "complevel": 1}

    places = _ushcn_places(downloads / "ushcn-stations.txt", ids)
    dataset = dataset.assign_coords({key: ("station", places[key].tolist()) for key in places})
    dataset.attrs = {
        "source": "NOAA GHCN-Daily 3.25-upd-2018092718, USHCN stations in California",
        "comment": "Values that failed a quality check of NOAA are missing.",
    }
    dataset.to_netcdf(output / "california_daily.nc")


def _ghcn_days(months: np.ndarray, element: str) -> pd.Series:
    """The values of an element that passed NOAA's checks, in whole units and not in tenths."""
    months = months[months["element"] == element.encode()]
    since_1970 = 12 * (months["year"].astype(int) - 1970) + months["month"].astype(int) - 1
    dates = since_1970.astype("M8[M]").astype("M8[D]")[:, None] + np.arange(31)
    tenths = months["days"]["value"].astype(int)
    # Days that a month does not have are marked as missing too.
    valid = (tenths != _GHCN_MISSING) & (months["days"]["quality"] == b" ")
    return pd.Series(tenths[valid] / 10, dates[valid].astype("M8[ns]"))


def _ushcn_places(path: Path, ids: list[str]) -> pd.DataFrame:
    names, spans = list(_USHCN_COLUMNS), list(_USHCN_COLUMNS.values())
    table = pd.read_fwf(path, colspecs=spans, names=names, dtype={"id": str})
    numbers = [_COOPERATIVE_NUMBERS.get(each, each[-6:]) for each in ids]
    return table.set_index("id").loc[numbers]


def paris(downloads: Path, output: Path) -> None:
    """Both files as they are."""
    era5 = downloads / "IDF_ERA5_TX3x_year_1940-2024.nc"
    shutil.copyfile(era5, output / "era5_paris_tx3x.nc")
    shutil.copyfile(downloads / "gmst.dat", output / "gmst.dat")


def paris_models(downloads: Path, output: Path) -> None:
    """A folder of NetCDF files from each of two archives."""
    _unpack_netcdf(downloads / "Y-IDF-TX3x.tar.gz", output / "cmip6_paris" / "region")
    _unpack_netcdf(downloads / "X-GMST.tar.gz", output / "cmip6_paris" / "gmst")


def _unpack_netcdf(path: Path, folder: Path) -> None:
    folder.mkdir(parents=True)
    with tarfile.open(path) as archive:
        for member in archive:
            name = PurePosixPath(member.name).name
            # macOS has put a hidden "._model.nc", which is no NetCDF file, beside each model.
            is_model = name.endswith(".nc") and not name.startswith(".")
            if is_model and (content := archive.extractfile(member)):
                (folder / name).write_bytes(content.read())


def svalbard(downloads: Path, output: Path) -> None:
    """The file, with a name and a unit for its one variable."""
    rain = xr.load_dataarray(downloads / "Extremes_SV.nc").rename("rain")
    rain.attrs = {"units": "mm", "long_name": "autumn maximum of three-day precipitation"}
    rain.to_netcdf(output / "svalbard_ensemble.nc")
