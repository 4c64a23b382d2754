"""Event sets against real records, against years that were not fitted, and against a known truth.

Usage: event_sets.py [records] [halves] [sea] [truth] [coupling]

Results
-------
Each real record is fitted with two windows, and 4,000 years go through `check_events`. The tables
have simulated over observed values, at the 1- and the 5-year level. A star marks one outside the
90% band of the observed value.

    record                events a year  sites hit   chi, near
    Californian rain, 1D  1.04, 1.03     1.01, 0.97  0.97, 0.93
    Californian rain, 3D  1.03, 1.04     1.02, 0.98  0.99, 0.94
    German rain, 1D       1.00, 0.93     1.01, 0.94  0.99, 0.90
    German rain, 3D       1.03, 0.93     0.97, 0.93  0.97, 0.91
    Californian heat, 1D  1.09*, 1.15*   0.94, 0.92  0.94, 0.87
    Californian heat, 3D  1.07*, 1.09    0.96, 0.96  0.96, 0.91
    OISST, 3D             0.98, 0.99     1.00, 0.98  0.99, 0.97
    OISST, 30D            0.91, 1.05     1.05, 1.06  0.99, 1.03

    record                chi, far    average loss  20-year loss of an event, of a year
    Californian rain, 1D  1.23, 1.35  1.01          0.92, 0.88
    Californian rain, 3D  1.11, 1.26  1.03          1.01, 0.99
    German rain, 1D       1.11, 1.10  0.98          1.08*, 0.89
    German rain, 3D       1.04, 0.94  0.98          1.12*, 0.88
    Californian heat, 1D  0.96, 1.13  1.05          0.97, 0.92
    Californian heat, 3D  1.01, 0.99  1.03          0.88, 0.93
    OISST, 3D             0.98, 0.91  0.95          0.97, 0.96
    OISST, 30D            1.01, 1.09  1.05          1.02, 1.46

In Germany the band of the 20-year event's loss ends at the largest event of those 20 years. Two
thirds of the marine heat waves of OISST go on from the window before, even at 30 days.

The study "halves" fits every other year with a window of three days, and tests on the rest. The
band allows only for the noise of the tested half. The fitted half has as much, so more values fall
outside it. Ten German years are too few for losses.

    record                        events a year  sites hit   chi, near
    Californian rain, even years  1.02, 1.02     1.03, 1.09  1.06, 1.08
    Californian rain, odd years   1.10*, 1.00    0.96, 0.89  0.91, 0.85
    German rain, even years       1.20*, 1.23*   0.98, 0.93  0.89, 0.78
    German rain, odd years        0.89, 0.79*    1.10, 1.03  1.11, 1.46*
    Californian heat, even years  1.15*, 1.15    0.97, 1.06  0.93, 0.88
    Californian heat, odd years   1.02, 1.20*    0.99, 0.95  0.99, 1.00

    record                        chi, far     average loss  20-year loss of an event, of a year
    Californian rain, even years  1.35*, 1.12  1.22          1.18, 1.30
    Californian rain, odd years   0.88, 1.18   0.96          0.93, 0.96
    German rain, even years       1.14, 1.54   1.45*         1.54*, 2.26*
    German rain, odd years        1.06, 0.75   1.01          1.30*, 0.72
    Californian heat, even years  0.93, 1.31   1.14          0.96, 1.08
    Californian heat, odd years   1.04, 0.82   1.06          0.84, 0.91

For a known truth, the script simulates 40 years of daily fields on 8 x 8 cells, 40 times over.
These are the 200-year losses of the fitted events over the true ones: the median, and the range
that holds 90% of the fits.

    dependence of the fields  loss of one event    loss of a year
    fades for rarer events    0.96 (0.75 to 1.33)  0.98 (0.75 to 1.36)
    does not fade             0.96 (0.58 to 1.57)  0.98 (0.64 to 1.46)
"""

import sys
import warnings

import numpy as np
import xarray as xr
from common import DATA, repeat, row, square
from scipy import ndimage, signal, special

import dxtreme as dx
from dxtreme.events import stretching


def records():
    california = dx.open_dataset(DATA / "california_daily.nc").load()
    germany = dx.open_dataset(DATA / "dwd_south_germany_daily.nc")["pr"].load()
    yield "Californian rain", california["prcp"], 7
    yield "German rain", germany, 1
    yield "Californian heat", california["tmax"], 1


def cells(check):
    """Simulated over observed. A star marks a value outside the observed 90% band."""

    def cell(name, **where):
        observed, simulated = check[name].sel(where).values
        lower, upper = check[f"{name}_limits"].sel(where).values
        return f"{simulated / observed:.2f}{'' if lower <= simulated <= upper else '*'}"

    at_levels = ("events", "share", "chi_near", "chi_far")
    found = [", ".join(cell(name, level=level) for level in (1, 5)) for name in at_levels]
    losses = [cell(name, period=20) for name in ("largest_event", "yearly_total")]
    return [*found, cell("average_annual_loss"), ", ".join(losses)]


def against_records():
    for name, daily, start_month in records():
        for window in ("1D", "3D"):
            model = dx.fit_events(daily, window=window, start_month=start_month)
            row(f"{name}, {window}", *cells(model.storms(4000, period=0.5).check_events(daily)))


def against_other_half():
    """Every other year is fitted, so that both halves have the same climate."""
    for name, daily, start_month in records():
        year = daily["time"].dt.year - (daily["time"].dt.month < start_month)
        for parity in (0, 1):
            model = dx.fit_events(daily.where(year % 2 == parity), start_month=start_month)
            check = model.storms(4000, period=0.5).check_events(daily.where(year % 2 != parity))
            row(f"{name}, {('even', 'odd')[parity]} years", *cells(check))


def marine_heat_waves():
    sst = dx.open_dataset(DATA / "oisst_tasman.zarr")["sst"].load()
    for window in ("3D", "30D"):
        model = dx.fit_events(sst, window=window, start_month=7)
        check = model.storms(2000, period=0.5).check_events(sst)
        codes = {doubt.code for doubt in model.doubts} & {"short_window"}
        row(f"OISST, {window}", *cells(check), f"{model.params['continuation']:.2f}", *codes)


def simulated_fields(rng, years, fades, side=8, days=120):
    """Seasons of daily fields with exponential margins, along (time, y, x).

    A Gaussian field's events shrink as they get rarer. Those of Student's field do not.
    """
    noise = rng.standard_normal((years * days, side + 12, side + 12), np.float32)
    smooth = ndimage.gaussian_filter(noise, (0, 2, 2))[:, 6:-6, 6:-6]
    scores = signal.lfilter([0.91**0.5], [1, -0.3], smooth / smooth.std(), axis=0)
    if fades:
        return -10 * special.log_ndtr(-scores)
    scaled = scores / np.sqrt(rng.chisquare(4, (len(scores), 1, 1)) / 4)
    # Student's tail with four degrees of freedom has a closed form.
    sine = scaled / np.sqrt(4 + scaled**2)
    return -10 * np.log((1 - sine) ** 2 * (2 + sine) / 4)


def damage(values):
    """It begins at the 2-year level."""
    return np.clip((values - 55) / 50, 0, 1)


def true_losses(fades, years=20_000):
    """The 200-year losses of one day and of the year, from the fields themselves."""
    rng = np.random.default_rng(10**6)
    pieces = [
        damage(simulated_fields(rng, 500, fades)).sum(axis=(1, 2)) for _ in range(years // 500)
    ]
    daily = np.concatenate(pieces).reshape(years, -1)
    return np.quantile([daily.max(axis=1), daily.sum(axis=1)], 1 - 1 / 200, axis=1)


def fitted_losses(seed, fades, coupling=stretching.COUPLING):
    stretching.COUPLING = coupling
    values = simulated_fields(np.random.default_rng(seed), 40, fades)
    days = xr.date_range("1981", "2020-12-31", calendar="noleap", use_cftime=True)
    daily = xr.DataArray(values, {"time": days[days.dayofyear <= 120], **square(8).coords})
    model = dx.fit_events(daily, window="1D", months=[1, 2, 3, 4], smoothing="uniform")
    years = model.storms(4000).year_losses(1.0, damage)
    return [float(years[name].quantile(1 - 1 / 200)) for name in ("largest_event", "yearly_total")]


def against_truth(couplings=(stretching.COUPLING,), repetitions=40):
    """Estimate over truth: the median, and the 5% and 95% points."""
    for fades in (True, False):
        truth = true_losses(fades)
        for coupling in couplings:
            ratios = repeat(fitted_losses, repetitions, fades=fades, coupling=coupling) / truth
            spread = np.quantile(ratios, [0.5, 0.05, 0.95], axis=0).T
            texts = ("{:.2f} ({:.2f} to {:.2f})".format(*each) for each in spread)
            row("fading" if fades else "not fading", coupling, *texts)


STUDIES = {
    "records": against_records,
    "halves": against_other_half,
    "sea": marine_heat_waves,
    "truth": against_truth,
    "coupling": lambda: against_truth((0.0, 0.7, 0.9)),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", dx.DxtremeWarning)
    for study in sys.argv[1:] or list(STUDIES)[:-1]:
        STUDIES[study]()
