"""The analysis of Simpson and Wadsworth (section 4), on 54 cells of NOAA's OISST off Tasmania.

January to March, 1982 to 2016, in blocks of 5 days.

Results
-------
In the non-separable model `eta` ends on its bound of 1, much as in the paper, but CLIC prefers the
separable one by 70. The periods in docs/validation.md are those of the non-separable model. Five
neighbouring sites never exceeded together for 7 days in the record. Fitted chi is within 0.06 of
the empirical values at the 0.95 quantile, and within 0.11 at 0.975.

The table counts the points, of the 270 in a block, that exceed the 0.975 quantile. The likelihood
fits events as seen from an exceedance. The record's many tiny events hold few of the exceedances,
but weigh as much as any in a mean over events.

              mean size  size seen from an exceedance  share with at most 5 points
    fitted    44         78                            0.07
    observed  22         72                            0.35
"""

import warnings

import numpy as np
import xarray as xr
from common import DATA, row

import dxtreme as dx

QUANTILE, DAYS = 0.961, [1, 3, 7, 14, 21]


def cells():
    sst = dx.open_dataset(DATA / "oisst_tasman.zarr")["sst"]
    return sst.isel(lat=slice(0, 27, 3), lon=slice(15, 32, 3)).load()


def five_sites(sst):
    """A cell in the middle, and its four neighbours."""
    centre = (4, 3), (3, 3), (5, 3), (4, 2), (4, 4)
    return [{"lat": float(sst.lat[i]), "lon": float(sst.lon[j])} for i, j in centre]


def spells(boot, **options):
    def period(fit):
        return fit.spell_return_period(DAYS, quantile=QUANTILE, n=20_000, seed=0, **options)

    found = boot.fit.spell_return_period(DAYS, quantile=QUANTILE, seed=0, **options)
    limits = boot.intervals(0.95, statistic=period)
    print(f"{float(found.clusters_per_year):.2f} clusters a year")
    row("days", "fitted, years", "95% limits", "empirical")
    for each, bounds in zip(found, limits.values, strict=True):
        row(int(each.days), f"{float(each):.1f}", bounds.round(1), f"{float(each.empirical):.1f}")


def exceeding(fit, quantile):
    """The points of a block that exceed, given that one does: by the model, and as counted."""
    level, laplace = -np.log(2 * (1 - quantile)), fit.to_laplace()
    days = laplace.where(laplace.time.dt.dayofyear <= 90, drop=True).values
    counts = xr.DataArray((days > level).reshape(-1, 5 * days[0].size).sum(axis=1), dims="event")

    def moments(n):
        return xr.concat([n, n**2, n <= 5], "moment")

    fitted = fit.expectation(
        lambda x: moments((x > level).sum(x.dims[1:])), quantile=quantile, seed=0, batched=True
    )
    row(quantile, "mean size", "size seen from an exceedance", "share with at most 5 points")
    for name, found in {
        "fitted": fitted,
        "observed": moments(counts[counts > 0]).mean("event"),
    }.items():
        mean, square, small = found.values
        row(name, f"{mean:.0f}", f"{square / mean:.0f}", f"{small:.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dx.DxtremeWarning)
    sst, tilted = cells(), {"ratio": None, "angle": None}
    models = {
        "separable": dx.ConditionalModel(separable=True, **tilted),
        "non-separable": dx.ConditionalModel(**tilted),
    }
    fits = {k: dx.fit_conditional(sst, m, months=(1, 2, 3)) for k, m in models.items()}
    print(dx.compare(fits), *fits.values(), sep="\n")
    fit = fits["non-separable"]
    for quantile in (0.95, 0.975):
        check = fit.check_chi(quantile, lags=[0, 2, 4], bins=4)[["empirical", "fitted"]]
        print(quantile, check.reset_coords(drop=True).to_dataframe().unstack().round(2), sep="\n")
        exceeding(fit, quantile)
    boot = dx.bootstrap(fit, 100)
    print(boot)
    spells(boot)
    spells(boot, sites=five_sites(sst))
