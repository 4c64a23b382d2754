"""Refusing an output whose name promises another format than it will have."""

import posixpath

from dxtreme.errors import InputError
from dxtreme.io.store import Store

_FILE_SUFFIXES = frozenset(
    [
        ".nc",
        ".nc3",
        ".nc4",
        ".cdf",
        ".netcdf",
        ".h5",
        ".hdf",
        ".hdf4",
        ".hdf5",
        ".he5",
        ".grib",
        ".grb",
        ".grib1",
        ".grib2",
        ".grb2",
        ".tif",
        ".tiff",
        ".geotiff",
        ".asc",
        ".csv",
        ".tsv",
        ".txt",
        ".dat",
        ".json",
        ".geojson",
        ".toml",
        ".xml",
        ".xls",
        ".xlsx",
        ".ods",
        ".parquet",
        ".feather",
        ".shp",
        ".gpkg",
        ".kml",
        ".kmz",
        ".npy",
        ".npz",
        ".pkl",
        ".pickle",
        ".mat",
        ".rds",
        ".rdata",
        ".db",
        ".sqlite",
        ".zip",
        ".gz",
        ".tar",
        ".tgz",
        ".html",
        ".htm",
        ".pdf",
        ".md",
        ".docx",
        ".png",
        ".jpg",
        ".jpeg",
        ".svg",
    ]
)


def file_suffix(name: str) -> str:
    """The ending of a name if it stands for a well-known file format, and else nothing."""
    suffix = posixpath.splitext(name.rstrip("/"))[1].lower()
    return suffix if suffix in _FILE_SUFFIXES else ""


def check_store_name(output: Store, daily: bool) -> None:
    """Refuse to begin a Zarr folder under a name such as sst.nc. One that exists may go on."""
    if not (suffix := file_suffix(output.name)) or output.current().header() is not None:
        return
    store = output.name.rstrip("/")[: -len(suffix)].removesuffix(".zarr") + ".zarr"
    estimates = f"dxtreme.load({store!r}{'' if daily else ', group=' + repr('margins')}).params"
    if suffix in (".html", ".htm", ".pdf", ".png"):
        later = f"a page: dxtreme report {store}"
    elif suffix in (".csv", ".tsv", ".txt", ".xls", ".xlsx"):
        later = f"a table, in Python: {estimates}.to_dataframe().to_csv('estimates.csv')"
    else:
        later = f"a NetCDF file, in Python: {estimates}.to_netcdf('estimates.nc')"
    raise InputError(
        f"The output is a Zarr store, which is a folder and no {suffix} file. Name it {store} "
        f"with --output (output.path). From that you can make {later}"
    )
