"""Which samples there are, who made them, and which files they come from."""

import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from importlib import resources
from pathlib import Path, PurePosixPath

from dxtreme.samples import conversion


@dataclass(frozen=True)
class Sample:
    """A set of public data."""

    content: str
    makers: str
    #: The size of the download.
    megabytes: float
    #: The files or folders that `convert` writes.
    outputs: tuple[str, ...]
    convert: Callable[[Path, Path], None]


@dataclass(frozen=True)
class Pin:
    """A file of a GitHub repository, as it was in one commit."""

    repository: str
    commit: str
    path: str
    sha256: str

    @property
    def name(self) -> str:
        return PurePosixPath(self.path).name

    def address(self, server: str) -> str:
        return f"{server.rstrip('/')}/{self.repository}/{self.commit}/{self.path}"


SAMPLES = {
    "tasman": Sample(
        content="daily sea temperature in the Tasman Sea, 1982 to 2016",
        makers="NOAA (OISST version 2)",
        megabytes=29,
        outputs=("oisst_tasman.zarr",),
        convert=conversion.tasman,
    ),
    "swiss": Sample(
        content="summer maxima of daily rain at 79 gauges around Zurich, 1962 to 2008",
        makers="the R package SpatialExtremes by Mathieu Ribatet (data set rainfall)",
        megabytes=0.01,
        outputs=("swiss_rain_maxima.csv", "swiss_stations.csv"),
        convert=conversion.swiss,
    ),
    "california": Sample(
        content="daily rain and highest temperature at 54 Californian stations, 1950 to 2017",
        makers="NOAA (GHCN-Daily and USHCN)",
        megabytes=106,
        outputs=("california_daily.nc",),
        convert=conversion.california,
    ),
    "paris": Sample(
        content="each year's hottest three days around Paris, and the global mean temperature",
        makers="the Copernicus Climate Change Service (ERA5) and NASA (GISTEMP)",
        megabytes=0.08,
        outputs=("era5_paris_tx3x.nc", "gmst.dat"),
        convert=conversion.paris,
    ),
    "paris-models": Sample(
        content="the hottest three days around Paris and the global temperature in climate models",
        makers="the modelling centres of CMIP6 that the files name",
        megabytes=1.7,
        outputs=("cmip6_paris",),
        convert=conversion.paris_models,
    ),
    "ushcn": Sample(
        content="summer maxima and winter minima of temperature at 424 US stations, 1911 to 2010",
        makers="NOAA (USHCN) and the R package SpatialExtremes (data set USHCNTemp)",
        megabytes=0.1,
        outputs=("ushcn_summer_maxima.csv", "ushcn_winter_minima.csv", "ushcn_stations.csv"),
        convert=conversion.ushcn,
    ),
    "svalbard": Sample(
        content="autumn maxima of three-day rain on Svalbard in 100 forecasts a year, 1981 to 2015",
        makers="ECMWF (SEAS5) and Kelder et al. (2020)",
        megabytes=0.04,
        outputs=("svalbard_ensemble.nc",),
        convert=conversion.svalbard,
    ),
}


def pins_of(name: str) -> list[Pin]:
    """The source files of a sample."""
    text = resources.files("dxtreme.samples").joinpath("pins.toml").read_text("utf-8")
    pins = []
    for source, files in tomllib.loads(text)[name].items():
        repository, commit = source.rsplit("/", 1)
        pins += [Pin(repository, commit, path, sha256) for path, sha256 in files.items()]
    return pins


def credit(name: str) -> str:
    """What a sample holds, and whom to credit for it."""
    sample = SAMPLES[name]
    repositories = dict.fromkeys(pin.repository for pin in pins_of(name))
    return (
        f"{name} ({sample.megabytes:g} MB): {sample.content}.\n"
        f"Please credit {sample.makers}.\n"
        f"The copy comes from {' and '.join(repositories)} on GitHub."
    )
