"""Event sets against real records, against years that were not fitted, and against a known truth.

Usage: event_sets.py [records] [halves] [sea] [truth] [coupling]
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
