"""Programs written against what the second release added, on simulated data."""

import functools

import numpy as np
import programs
import xarray as xr
from programs import data, numbers
from samples import grid

import dxtreme as dx

WARM, COOL = {"year": 2020}, {"year": 1990}
#: By name, the tables of a study beyond its data, its output and its cluster.
STUDIES = {
    "attribution": """margins.location = "1 + year"
dependence.model = "none"
attribution = {period = 20, cooler = 30}
""",
    "candidates": """dependence.candidates = {rough = {smooth = 1}, gentle = {smooth = 1.5}}
bootstrap.n = 2
diagnostics = {bins = 2, distances = [1, 2]}
storms = {years = 40, damage = [[25, 0], [45, 1]]}
""",
    # It is stopped when its replicates are still checkpoints.
    "stopped": """dependence.model = "Smith"
bootstrap.n = 3
""",
}


def ensemble():
    values = np.random.default_rng(1).gumbel(30, 5, (30, 4, 2)).round(5)
    return xr.DataArray(values, {"time": range(1991, 2021), "member": range(4), "x": [0.0, 1.0]})


def with_zeros():
    maxima = data("maxima")
    return maxima.where(np.random.default_rng(2).random(maxima.shape) > 0.3, 0)


def warming():
    return xr.DataArray(np.linspace(0, 1, 40), {"time": 1981 + np.arange(40)}, name="gmst")


#: By name: the data, the fit, and a quantity that users read off it.
FITS = {
    "smoothed": (
        functools.partial(data, "maxima"),
        lambda d: dx.fit_gev(d, smoothing=2.0),
        lambda f: f.return_level(50),
    ),
    "members": (
        ensemble,
        lambda d: dx.fit_gev(d, location="1 + year", members="member"),
        lambda f: f.return_level_interval(50, year=2000),
    ),
    "zeros": (with_zeros, dx.fit_gev, lambda f: f.return_level(5)),
    "scaling": (
        functools.partial(data, "maxima"),
        lambda d: dx.fit_gev(d, scaling="gmst", covariates=warming()),
        lambda f: f.return_level(50, gmst=0.5),
    ),
}


def answers(name, boot):
    """What users read off a fit and its bootstrap."""
    fit = boot.fit
    found = {"params": fit.params, "stderr": fit.stderr, "replicates": boot.replicates}
    found["quantity"] = FITS[name][2](fit)
    return {key: numbers(value) for key, value in found.items()}


def storms(store=None, **at):
    """An event set. Those at covariates have since been given other random numbers."""
    # Uneven sites, since a simulation on a regular grid can differ between processors.
    maxima = data("maxima").assign_coords(x=[0.0, 1.1, 1.9, 3.2])
    margins = dx.fit_gev(maxima, location="1 + year" if at else "1")
    fit = dx.fit_maxstable(maxima, dx.BrownResnick(range=2, smooth=1), margins=margins, stderr=None)
    return fit.storms(40, seed=1, store=store, **at)


def storm_answers(events):
    return {"maxima": np.nan_to_num(numbers(events.maxima)).tolist()}


def summaries():
    """The methods that store nothing."""
    trend = dx.fit_gev(data("maxima").isel(y=0), location="1 + year")
    attribution = dx.attribute(trend, factual=WARM, counterfactual=COOL, period=20)
    found = {
        "ratio": attribution["probability_ratio"],
        "window": dx.block_maxima(data("rain"), window=3),
        "simulated": dx.simulate(dx.ExtremalT(range=2, smooth=1, dof=3), grid(1, 3), 2, seed=1),
    }
    return {key: numbers(value) for key, value in found.items()}


def write_study(folder, name):
    """Write the file of a study, whose input `programs.write_study` makes, and return its name."""
    programs.write_study(folder)
    places = f'data.path = "maxima.zarr"\noutput.path = "{name}.zarr"\ncluster.workers = 1\n'
    (folder / f"{name}.toml").write_text(places + STUDIES[name], encoding="utf-8")
    return f"{name}.toml"
