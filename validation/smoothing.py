"""Smoothed maps of the 100-year level against a known truth, and on held-out years of real data.

Usage: smoothing.py [records] [known|features|real]

Results
-------
`20 known` simulates 20 records of 40 x 40 cells and 45 years for each case. Each pair of figures is
for storms that are 1 and 3 cells wide. The error is the root mean square error of the map, as a
share of that of separate fits by L-moments. The width of the limits is a percentage of the true
level. Its mean is above its median because the limits widen at every hint of a heavier tail, and
some of those hints are chance. Shares are in percent, with one Monte Carlo standard error after
the ± sign.

    truth                                 error, narrow and wide storms  90% limits cover
    the same everywhere                   0.08, 0.23                     98.9 ± 0.5, 99.6 ± 0.3
    a rugged location and a smooth shape  0.30, 0.43                     96.9 ± 0.3, 95.9 ± 1.0
    a coast, at which everything jumps    0.34, 0.50                     96.1 ± 0.3, 95.0 ± 0.8
    nothing is smooth                     0.78, 0.77                     88.0 ± 0.4, 93.5 ± 0.4

    truth                                 their median width  their mean width
    the same everywhere                   10, 25              21, 37
    a rugged location and a smooth shape  29, 40              39, 52
    a coast, at which everything jumps    28, 38              40, 52
    nothing is smooth                     48, 60              60, 76

`60 features` puts one kind of feature on such a map, and looks at the level inside it. Each pair of
figures is for storms that are 1 and 2 cells wide.

    feature                                      bias, "auto"  it covers       "uniform" covers
    a patch of 29 cells with shape 0.3, among 0  -18, -35      92 ± 1, 74 ± 4  3, 0
    single cells, half as wet again              -3, -3        90 ± 2, 92 ± 2  1, 2
    a ridge, 30% wetter                          -6, -2        92 ± 1, 94 ± 1  32, 24
    a city of 9 cells, higher by one scale       0, 1          96 ± 1, 94 ± 2  82, 63
    a coast, where the scale jumps by half       0, -1         88 ± 1, 91 ± 1  62, 76
    the rugged half of a map                     0, 0          92, 96          87, 88
    a region that alone has a trend              -4, -5        90 ± 2, 87 ± 3  73, 73
    weak: a patch with shape 0.2, among 0.1      -16, -16      58 ± 5, 31 ± 5  0, 3
    weak: single cells, 15% wetter               -11, -5       70 ± 3, 94 ± 2  1, 6

Under the wider storms, the patch with shape 0.3 holds only a few independent records, so its
coverage varies much between maps. Over 400 maps, which include those 60, it is 82.6 ± 1.3, and the
manual gives that figure. The limits usually widen there, but the estimate mostly misses the patch.

`1 real` fits alternate years and scores the others by the quantile loss of the 50-year level. The
gain is the percentage by which smoothing lowers that loss, against separate fits. The last column
comes from `regional_analysis.py 20`, which scores 20 random halves of the years in the same way. It
gives how much higher our loss is than that of the index flood, and in brackets its standard
deviation between splits.

    network            gain over L-moments  gain over the likelihood  loss over the index flood's
    Swiss rain         10.2                 14.3                      +1.4 ± 1.2 (5.4)
    Californian rain   5.4                  8.9                       -1.1 ± 0.9 (4.0)
    German rain        26.1                 68.3                      -0.1 ± 1.0 (4.4)
    USHCN summer heat  0.8                  2.1                       -4.3 ± 0.5 (2.2)
    OISST              7.6                  16.3                      +3.5 ± 1.0 (4.5)

The index flood needs its regions to be chosen by hand, and takes no trend.
"""

import functools
import sys
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from common import DATA, quietly, repeat, row, square
from scipy.ndimage import gaussian_filter
from scipy.special import log_ndtr

import dxtreme as dx

SIDE, YEARS = 40, 45
LANDSCAPES = ("flat", "rugged", "coast", "nothing smooth")


@functools.cache
def truth(landscape, side=SIDE):
    """Location, scale and shape of simulated rain."""
    rng, (y, x) = np.random.default_rng(1), np.indices((side, side)) / (side - 1)
    if landscape == "flat":
        return 30 + 0 * x, 9 + 0 * x, 0.1 + 0 * x
    if landscape == "rugged":
        hills = gaussian_filter(rng.normal(size=x.shape), 1)
        location = 30 * np.exp(0.25 * hills / hills.std())
        return location, 0.3 * location, 0.02 + 0.16 * x
    if landscape == "coast":
        land = x > 0.5 + 0.15 * np.sin(7 * y)
        return np.where(land, 40, 25.0), np.where(land, 13, 6.0), np.where(land, 0.18, 0.0)
    location, scale = 30 * np.exp(0.25 * rng.normal(size=x.shape)), rng.uniform(4, 14, x.shape)
    return location, scale, rng.uniform(-0.15, 0.3, x.shape)


def quantile(log_z, location, scale, shape):
    shape = np.where(shape == 0, 1e-9, shape)
    return location + scale * np.expm1(shape * log_z) / shape


def gumbel_storms(seed, width, side=SIDE):
    """Standard Gumbel fields, whose storms are Gaussian bumps of `width` cells."""
    noise = np.random.default_rng(seed).normal(size=(YEARS, side + 24, side + 24))
    impulse = np.zeros((25, 25))
    impulse[12, 12] = 1
    normal = gaussian_filter(noise, (0, width, width))[:, 12:-12, 12:-12]
    normal /= np.linalg.norm(gaussian_filter(impulse, width))
    return -np.log(-log_ndtr(normal))


def labelled(values):
    coords = {"time": 1980 + np.arange(YEARS), **square(values.shape[-1]).coords}
    return xr.DataArray(values, coords, ("time", "y", "x"))


def record(seed, landscape, width, side=SIDE):
    return labelled(quantile(gumbel_storms(seed, width, side), *truth(landscape, side)))


class Feature(NamedTuple):
    """Where a map differs from even rain, and its parameters. `rise` is that of the location."""

    inside: np.ndarray
    location: Any = 30.0
    scale: Any = 9.0
    shape: Any = 0.1
    rise: Any = None


@functools.cache
def features():
    y, x = np.indices((SIDE, SIDE))
    rng = np.random.default_rng(2)
    patch = np.hypot(x - 12, y - 25) <= 3
    cells = (x % 16 == 10) & (y % 16 == 12)
    ridge = x == np.round(20 + 4 * np.sin(y / 6))
    city = np.hypot(x - 25, y - 14) <= 1.5
    inland = x - 20 - 5 * np.sin(y / 5)
    half = x >= 20
    rough = np.exp(half * rng.normal(size=(2, SIDE, SIDE)) * [[[0.2]], [[0.12]]])
    region = np.hypot(x - 24, y - 22) <= 6
    return {
        "a patch with shape 0.3, among 0": Feature(patch, shape=0.3 * patch),
        "single cells, half as wet again": Feature(cells, 30 + 15 * cells, 9 + 4.5 * cells),
        "a ridge, 30% wetter": Feature(ridge, 30 + 9 * ridge, 9 + 2.7 * ridge),
        "a city, higher by one scale": Feature(city, 30 + 9 * city),
        "a coast, where the scale jumps by half": Feature(
            abs(inland) <= 1.5, scale=9 + 4.5 * (inland > 0)
        ),
        "the rugged half of a map": Feature(half, 30 * rough[0], 9 * rough[0] * rough[1]),
        "a region that alone has a trend": Feature(region, rise=9.0 * region),
        "weak: a patch with shape 0.2, among 0.1": Feature(patch, shape=0.1 + 0.1 * patch),
        "weak: single cells, 15% wetter": Feature(cells, 30 + 4.5 * cells, 9 + 1.35 * cells),
    }


def feature_record(seed, name, width):
    """Maxima, the options of their fit, and their true 100-year level in the last year."""
    feature = features()[name]
    values = quantile(gumbel_storms(seed, width), feature.location, feature.scale, feature.shape)
    right = quantile(-np.log(-np.log1p(-0.01)), feature.location, feature.scale, feature.shape)
    if feature.rise is None:
        return labelled(values), {}, right
    values = values + np.linspace(0, 1, YEARS)[:, None, None] * feature.rise
    return labelled(values), {"location": "1 + year"}, right + feature.rise


def inside_feature(seed, name, width):
    """The bias and the coverage inside a feature and over the map, for "uniform" and "auto"."""
    maxima, options, right = feature_record(seed, name, width)
    inside = features()[name].inside
    at = {"year": 1979 + YEARS} if options else {}
    found = []
    for smoothing in ("uniform", "auto"):
        fit = dx.fit_gev(maxima, smoothing=smoothing, **options)
        bias = fit.return_level(100, at).values / right - 1
        lower, upper = fit.return_level_interval(100, at).transpose("bound", ...).values
        covered = (lower <= right) & (right <= upper)
        found.append([bias[inside].mean(), covered[inside].mean(), covered.mean()])
    return found


def known_truth(seed, landscape, width, side=SIDE):
    """Mean squared errors of the three fits; the coverage; and the median and mean width."""
    maxima = record(seed, landscape, width, side)
    right = quantile(-np.log(-np.log1p(-0.01)), *truth(landscape, side))
    fits = [dx.fit_gev(maxima, **o) for o in ({"smoothing": "auto"}, {"method": "lmoments"}, {})]
    lower, upper = fits[0].return_level_interval(100).transpose("bound", ...).values
    errors = [np.mean((fit.return_level(100).values - right) ** 2) for fit in fits]
    covered = (lower <= right) & (right <= upper)
    widths = (upper - lower) / right
    return *errors, covered.mean(), np.median(widths), widths.mean()


def real_networks():
    stations = dx.read_stations(DATA / "ushcn_summer_maxima.csv", DATA / "ushcn_stations.csv")
    rain = dx.open_dataset(DATA / "california_daily.nc")["prcp"].compute()
    german = dx.open_dataset(DATA / "dwd_south_germany_daily.nc")["pr"]
    sea = dx.open_dataset(DATA / "oisst_tasman.zarr")["sst"]
    return {
        "Swiss rain": dx.read_stations(DATA / "swiss_rain_maxima.csv", DATA / "swiss_stations.csv"),
        "Californian rain": dx.block_maxima(rain, start_month=7),
        "German rain": dx.block_maxima(german.compute()),
        "USHCN summer heat": stations,
        "OISST": dx.block_maxima(sea, start_month=7).compute(),
    }


def held_out_losses(maxima):
    """The quantile loss of the 50-year level on alternate years, for the three fits."""
    losses = np.zeros(3)
    for first in (0, 1):
        fitted, other = (maxima.isel(time=slice(k, None, 2)) for k in (first, 1 - first))
        fitted = fitted.drop_vars("block_end", errors="ignore")
        fitted = fitted.assign_coords(time=2000 + np.arange(fitted.sizes["time"]))
        options = {"smoothing": "auto"}, {"method": "lmoments"}, {}
        excess = xr.concat(
            [other - dx.fit_gev(fitted, **o).return_level(50) for o in options], "fit"
        )
        loss = (excess * (0.98 - (excess < 0))).where(excess.notnull().all("fit"))
        losses += loss.sum(other.dims).values
    return losses


if __name__ == "__main__":
    records = int(sys.argv[1]) if len(sys.argv) > 1 else 150
    chosen = sys.argv[2:] or ["known", "features", "real"]
    if "features" in chosen:
        row("feature", "storm width", "bias", "covers inside", "covers the map")
        for name in features():
            for width in (1, 2):
                found = 100 * repeat(inside_feature, records, name=name, width=width)
                cells = (f"{uniform:.0f}, {auto:.0f}" for uniform, auto in found.mean(axis=0).T)
                error = found[:, 1, 1].std(ddof=1) / records**0.5
                row(name, width, *cells, f"± {error:.0f}")
    if "known" in chosen:
        errors = "error over L-moments'", "over the likelihood's"
        row("truth", "storm width", *errors, "coverage", "median and mean width of the limits")
        for landscape in LANDSCAPES:
            for width in (1, 3):
                found = repeat(known_truth, records, landscape=landscape, width=width)
                ours, moments, likelihood, covered, median, mean = found.mean(axis=0)
                ratios = (f"{(ours / other) ** 0.5:.2f}" for other in (moments, likelihood))
                spread = found[:, 3].std(ddof=1) / records**0.5
                coverage = f"{100 * covered:.1f} ± {100 * spread:.1f}"
                row(landscape, width, *ratios, coverage, f"{100 * median:.0f}, {100 * mean:.0f}")
    if "real" in chosen:
        row("network", "gain over L-moments", "gain over the likelihood")
        for name, maxima in quietly(lambda _: real_networks(), 0).items():
            ours, *others = quietly(held_out_losses, maxima)
            row(name, *(f"{1 - ours / other:.1%}" for other in others))
