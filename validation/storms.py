"""Simulated storms against closed forms, against exact simulation, and against real records.

Usage: storms.py [closed] [real]

Results
-------
The closed forms are checked on 10,000 years at 40 x 40 cells with a ragged coast. The table has the
relative error of the rate at which a site exceeds the threshold, and of the rate at which two sites
so many cells apart exceed it together. The true chi of those pairs is in brackets. The errors hold
both the approximations and the noise of the simulation.

    model                       inland  edges, coasts  lag 1         lag 3         lag 10
    Brown-Resnick, range 2      +0.0%   -0.8%          -0.2% (0.62)  -0.2% (0.39)  -0.1% (0.11)
    Brown-Resnick, smooth 0.6   +0.0%   +0.1%          +0.3% (0.48)  +0.7% (0.33)  +2.4% (0.16)
    Brown-Resnick, smooth 1.7   -0.1%   +0.1%          -0.1% (0.83)  -0.1% (0.58)  -0.8% (0.12)
    Smith                       +0.1%   +0.2%          +0.1% (0.81)  +0.0% (0.48)  +1.6% (0.02)
    anisotropic, on the sphere  +0.6%   -0.2%          +0.6% (0.76)  +0.8% (0.56)  +1.7% (0.23)

On 26 x 26 cells, the share of the area over its 10-year level has the same distribution as in exact
simulation (p = 0.82). Its median, 0.9 and 0.99 quantiles are 0.070, 0.217 and 0.475, against 0.071,
0.214 and 0.501.

On real data, these are the shares of the sites that are extreme together.

    record      share    observed  simulated  90% of simulated records
    Swiss rain  typical  43%       49%        34% to 64%
    Swiss rain  largest  73%       88%        65% to 100%
    OISST       typical  28%       18%        14% to 25%
    OISST       largest  53%       39%        25% to 56%
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from common import DATA, row, square
from scipy import stats

import dxtreme as dx

sys.path.append(str(Path(__file__).parents[1] / "tests" / "storms"))
from known_fits import known_fit

RATE = -np.log1p(-1 / 5)
SPHERE = xr.Dataset(coords={"lat": 35 + np.arange(40) * 0.8, "lon": np.arange(40) * 1.0})
CASES = {
    "Brown-Resnick, range 2": (dx.BrownResnick(range=2, smooth=1), square(40)),
    "Brown-Resnick, smooth 0.6": (dx.BrownResnick(range=1, smooth=0.6), square(40)),
    "Brown-Resnick, smooth 1.7": (dx.BrownResnick(range=4, smooth=1.7), square(40)),
    "Smith": (dx.Smith(range=3), square(40)),
    "anisotropic, on the sphere": (
        dx.BrownResnick(range=250, smooth=1.2, ratio=0.5, angle=0.6),
        SPHERE,
    ),
}


def coast(sites):
    y, x = np.indices(shape := tuple(sites.sizes.values()))
    return xr.DataArray(x < 0.8 * shape[1] + 4 * np.sin(y / 3), sites.coords)


def site_and_pair_errors(model, sites, years, lags=(1, 3, 10)):
    """Relative errors of the rate inland and on the border, and of joint rates at some lags."""
    land = coast(sites)
    fit = known_fit(model, sites, land)
    table = fit.storms(years).to_matrix() > 0
    column = np.where(land, np.cumsum(land.values).reshape(land.shape) - 1, -1)
    padded = np.pad(land.values, 1)
    inland = padded[2:, 1:-1] & padded[:-2, 1:-1] & padded[1:-1, 2:] & padded[1:-1, :-2]
    rate = np.asarray(table.sum(axis=0)).ravel() / years / RATE - 1
    errors = [rate[column[land.values & side]].mean() for side in (inland, ~inland)]
    table, (rows, columns) = table.tocsc(), land.dims
    for lag in lags:
        both = (column[:, lag:] >= 0) & (column[:, :-lag] >= 0)
        joint = table[:, column[:, lag:][both]].multiply(table[:, column[:, :-lag][both]]).sum()
        origins = ({rows: y, columns: land[columns].item(0)} for y in land[rows].values.tolist())
        chi = np.array(
            [2 - fit.extremal_coefficient_map(o).values[k, lag] for k, o in enumerate(origins)]
        )
        expected = chi @ both.sum(axis=1)
        errors.append((joint / years / RATE / expected - 1, expected / both.sum()))
    return errors


def against_exact_simulation(years):
    """Quantiles of the share over the 10-year level: of storms, of exact fields; and a p-value."""
    model, sites = dx.BrownResnick(range=2, smooth=1), square(26)
    ours = known_fit(model, sites).storms(years).area_share(10).values
    exact = (dx.simulate(model, sites, years, seed=0) > -1 / np.log(0.9)).mean(["x", "y"]).values
    ours, levels = np.round(ours * 676) / 676, [0.5, 0.9, 0.99]
    return np.quantile(ours, levels), np.quantile(exact, levels), stats.ks_2samp(ours, exact).pvalue


def real_fits():
    rain = dx.read_stations(DATA / "swiss_rain_maxima.csv", DATA / "swiss_stations.csv")
    sea = dx.block_maxima(
        dx.open_dataset(DATA / "oisst_tasman.zarr")["sst"], start_month=7
    ).compute()
    trend = dx.fit_gev(sea, location="1 + year")
    yield "Swiss rain", dx.fit_maxstable(rain, dx.BrownResnick()), {}
    yield "OISST", dx.fit_maxstable(sea, dx.BrownResnick(), margins=trend), {"year": 2015}


if __name__ == "__main__":
    warnings.simplefilter("ignore", dx.DxtremeWarning)
    if "real" not in sys.argv:
        row("model", "inland", "edges and coasts", "lag 1", "lag 3", "lag 10")
        for name, (model, sites) in CASES.items():
            inland, border, *pairs = site_and_pair_errors(model, sites, 10_000)
            row(
                name,
                f"{inland:+.1%}",
                f"{border:+.1%}",
                *(f"{e:+.1%} ({chi:.2f})" for e, chi in pairs),
            )
        ours, exact, pvalue = against_exact_simulation(10_000)
        row("quantiles of the share", ours.round(3), exact.round(3), f"p = {pvalue:.2f}")
    if "closed" not in sys.argv:
        row("record", "share", "observed", "simulated", "90% of simulated records", "doubt")
        for name, fit, at in real_fits():
            doubt = "areas_overstated" in [each.code for each in fit.storms(1, **at).doubts]
            for kind, own in fit.check_areas(n=400).groupby("statistic"):
                shares = (f"{own[k].item():.0%}" for k in ("observed", "simulated"))
                row(
                    name,
                    kind,
                    *shares,
                    "{:.0%} to {:.0%}".format(*own["simulated_limits"].values.ravel()),
                    doubt,
                )
