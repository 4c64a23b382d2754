"""The case study of Shang, Yan and Zhang (section 6), on other stations and years.

Daily rain at California stations, December to March, with NOAA's standardised SOI.

Results
-------
The data is NOAA's GHCN-Daily, 1950 to 2017. Of 54 stations, 50 can be fitted and 44 pass the
goodness-of-fit test. All 24 models and 1,000 replicates take 15 s.

                                                    two steps                    one step
    stations with an SOI effect at 5%               16 of 44                     9
    the same at a false discovery rate of 5%        6                            1
    median standard error of that effect, relative  0.60                         1
    range of the best model, km                     398 (90% limits 298 to 520)  532

                                                    paper
    stations with an SOI effect at 5%               22 against 14, of 35
    the same at a false discovery rate of 5%
    median standard error of that effect, relative  about 0.55
    range of the best model, km

The best model is the isotropic geometric Gaussian with exponential correlation. The next two are 8
and 11 behind in CLIC, and the best Schlather model 789. These are the 95% limits of the joint
50-year level of USC00046074 and USC00046826, in mm:

    SOI    two steps  one step
    -1     95 to 124  100 to 136
    -0.15  93 to 122  97 to 132
    1      89 to 119  92 to 128
"""

import itertools
import time
import warnings

import numpy as np
from common import DATA, row

import dxtreme as dx

WINTER, SOI_VALUES = (12, 1, 2, 3), [-1, -0.15, 1]
CORRELATIONS = {
    "exponential": ("powexp", 1),
    "Gaussian": ("powexp", 2),
    "Cauchy": ("cauchy", 1),
    "Matern": ("matern", 1),
}
SPACES = {
    "isotropic": {},
    "anisotropic": {"ratio": None, "angle": None},
    "with elevation": {"ratio": None, "angle": None, "elevation": None},
}


def candidates():
    kinds = itertools.product(
        (dx.Schlather, dx.GeometricGaussian), CORRELATIONS.items(), SPACES.items()
    )
    return {
        f"{family.__name__}, {name}, {space}": family(correlation=kind, smooth=smooth, **options)
        for family, (name, (kind, smooth)), (space, options) in kinds
    }


def closest_three(maxima):
    table = dx.extremal_coefficient(maxima, max_distance=np.inf)
    pairs = zip(table.station_1.values, table.station_2.values, strict=True)
    apart = dict(zip(pairs, table.distance.values, strict=True))
    trios = itertools.combinations(maxima.station.values, 3)
    return min(trios, key=lambda trio: max(apart[pair] for pair in itertools.combinations(trio, 2)))


def first_step(rain, soi):
    options = {"location": "1 + soi", "covariates": soi, "months": WINTER}
    return dx.fit_point_process(rain, quantile=0.98, per_block=True, **options)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dx.DxtremeWarning)
    soi = dx.read_index(DATA / "enso" / "soi.txt", column="standardized", name="soi")
    rain = (
        dx.open_dataset(DATA / "california_daily.nc")["prcp"].sel(time=slice("1951", None)).load()
    )
    tests = first_step(rain, soi).goodness_of_fit(999, seed=0)
    rain = rain.sel(station=tests.station[tests.pvalue > 0.01])
    print(
        "stations, fitted, passing at 1%:",
        tests.pvalue.size,
        int(tests.pvalue.count()),
        rain.station.size,
    )

    start = time.perf_counter()
    maxima, margins = dx.block_maxima(rain, months=WINTER), first_step(rain, soi)
    options = {"max_distance": np.inf}
    fits = {
        k: dx.fit_maxstable(maxima, m, margins=margins, **options) for k, m in candidates().items()
    }
    table = dx.compare(fits)
    two = dx.bootstrap(fits[table.index[0]], 1000)
    print(f"two-step fit, 24 models and 1,000 replicates: {time.perf_counter() - start:.0f} s")
    print(table.round(0).to_string(), two, sep="\n")

    gev = dx.fit_gev(maxima, location="1 + soi", covariates=soi)
    one = dx.fit_maxstable(maxima, candidates()[table.index[0]], margins=gev, joint=True, **options)
    print(one)
    for name, fit in (("two-step", margins), ("one-step", one.margins)):
        effect = fit.significance("location", "soi")
        counts = (int(x.sum()) for x in (effect.z < 0, effect.pvalue < 0.05, effect.significant))
        print(name, "negative, significant at 5%, and at a false discovery rate of 5%:", *counts)
    ratio = margins.stderr / one.margins.stderr
    for values in (ratio.location_coef.sel(location_term="soi"), ratio["shape"]):
        print(
            "quartiles of the ratio of errors", values.quantile([0.25, 0.5, 0.75]).values.round(2)
        )

    row("stations", "SOI", "one-step 95% limits, mm", "two-step")
    draws = [dx.bootstrap(fit, 5000, method="normal") for fit in (one, two.fit)]
    for pair in itertools.combinations(closest_three(maxima), 2):

        def level(fit, pair=pair):
            return fit.joint_return_level(50, [{"station": s} for s in pair], soi=SOI_VALUES)

        limits = [
            d.intervals(0.95, statistic=level, method="percentile", batched=True) for d in draws
        ]
        for value in SOI_VALUES:
            row(" & ".join(pair), value, *(x.sel(soi=value).values.round(0) for x in limits))
