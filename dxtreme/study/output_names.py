"""Refusing an output whose name promises another format than it will have."""

import posixpath
import re

from dxtreme.errors import InputError
from dxtreme.io.store import Store

_FILE_SUFFIX = re.compile(
    r"""\.( nc[34]? | cdf | netcdf | h5 | hdf[45]? | he5 | grib[12]? | grb2? | tiff? | geotiff | asc
    | [ct]sv | txt | dat | (geo)?json | toml | xml | xlsx? | ods | parquet | feather | shp | gpkg
    | km[lz] | np[yz] | pkl | pickle | mat | rds | rdata | db | sqlite | zip | t?gz | tar
    | html? | pdf | md | docx | png | jpe?g | svg )""",
    re.VERBOSE,
)


def file_suffix(name: str) -> str:
    """The ending of a name if it stands for a well-known file format, and else nothing."""
    suffix = posixpath.splitext(name.rstrip("/"))[1].lower()
    return suffix if _FILE_SUFFIX.fullmatch(suffix) else ""


def check_store_name(output: Store) -> None:
    """Refuse to begin a Zarr folder under a name such as sst.nc. One that exists may go on."""
    if not (suffix := file_suffix(output.name)) or output.current().header() is not None:
        return
    store = output.name.rstrip("/")[: -len(suffix)].removesuffix(".zarr") + ".zarr"
    if suffix in (".html", ".htm", ".pdf", ".png"):
        later = f"a page: dxtreme report {store}"
    else:
        ending = suffix if suffix in (".csv", ".tif") else ".nc"
        later = f"a file: dxtreme export {store} {store.removesuffix('.zarr')}{ending}"
    raise InputError(
        f"The output is a Zarr store, which is a folder and no {suffix} file. Name it {store} "
        f"with --output (output.path). From that you can make {later}"
    )
