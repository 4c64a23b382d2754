"""The coverage of the 90% limits of a change, and of a synthesis, on simulated climate models.

Heat shifts by 2 degrees for each degree of warming, with scale 2 and shape -0.2. Rain scales by 7%
a degree, with a dispersion of 0.25 and shape 0.1. Warming grows with the square of time, and is
1.2 degrees in 2020. Each setting has 4,000 independent sites.

For the synthesis, 70 observed years join models of 170 years. Each model's slope differs from the
true one by a normal error of its own, and in one setting also by an error that all share. Models
are graded on the observed years, and those that pass are used.
"""

import warnings

import numpy as np
import xarray as xr

import dxtreme as dx

SITES = 4000
KINDS = {
    "heat": {"model": {"location": "1 + gmst"}, "slope": 2.0, "law": (30, 2, -0.2)},
    "rain": {"model": {"scaling": "gmst"}, "slope": 0.07, "law": (40, 10, 0.1)},
}


def warming(first, last):
    years = np.arange(first, last + 1)
    return xr.DataArray(1.2 * ((years - 1900).clip(0) / 120) ** 2, {"time": years}, name="gmst")


def simulate(rng, kind, gmst, slope, sites=SITES, **sizes):
    location, scale, shape = KINDS[kind]["law"]
    sizes = {"time": gmst.sizes["time"], **sizes, "site": sites}
    gumbel = xr.DataArray(
        rng.gumbel(size=tuple(sizes.values())), {"time": gmst["time"]}, tuple(sizes)
    )
    values = location + scale * np.expm1(shape * gumbel) / shape
    return values + slope * gmst if kind == "heat" else values * np.exp(slope * gmst)


def truth(kind, degrees):
    rise = KINDS[kind]["slope"] * degrees
    return rise if kind == "heat" else 100 * np.expm1(rise)


def covered(result, value):
    lower, upper = (result["change_limits"].isel(bound=k) for k in (0, 1))
    return 100 * float(((lower <= value) & (value <= upper)).sum() / lower.count())


def changes(rng):
    print("Coverage in % of the change of the 100-year level from 1.2 to 2 degrees")
    climates = {"base": {"gmst": 1.2}, "to": {"gmst": 2.0}}
    for kind, own in KINDS.items():
        for first, last, runs in (
            (1981, 2020, 1),
            (1951, 2020, 1),
            (1901, 2100, 1),
            (1901, 2100, 5),
        ):
            gmst = warming(first, last)
            maxima = simulate(rng, kind, gmst, own["slope"], **({"run": runs} if runs > 1 else {}))
            fit = dx.fit_gev(
                maxima, covariates=gmst, members="run" if runs > 1 else None, **own["model"]
            )
            rates = [
                covered(
                    fit.change(100, **climates, relative=kind == "rain", method=method),
                    truth(kind, 0.8),
                )
                for method in ("auto", "normal")
            ]
            setting = f"{kind}, {last - first + 1} years, {runs} runs"
            print(f"  {setting}: default {rates[0]:.1f}, normal {rates[1]:.1f}")
        gmst = warming(1901, 2100)
        windows = dx.warming_windows(
            simulate(rng, kind, gmst, own["slope"], run=5), gmst, [1.0, 2.0]
        )
        found = dx.fit_gev(windows, members="run").change(
            20, base={"gmst": 1}, to={"gmst": 2}, relative=kind == "rain"
        )
        print(f"  {kind}, windows of 5 runs, 20-year level: {covered(found, truth(kind, 1)):.1f}")


def syntheses(rng, sites=1000):
    print("Coverage in % of the change by 1.2 degrees: observations, models, synthesis")
    climates = {"base": {"gmst": 0.0}, "to": {"gmst": 1.2}}
    gmst = warming(1851, 2020)
    recent = {"time": slice(1951, None)}
    for kind, own in KINDS.items():
        for n_models, spread, shared in (
            (10, 0, 0),
            (5, 0.4, 0),
            (20, 0.4, 0),
            (20, 0.4, -0.5),
            (20, 0.1, -0.5),
        ):
            error = xr.DataArray(
                rng.normal(shared, spread, (n_models, sites)), dims=("model", "site")
            )
            models = simulate(rng, kind, gmst, own["slope"] * (1 + error), sites, model=n_models)
            observed = simulate(rng, kind, gmst.sel(recent), own["slope"], sites)
            fits = [
                dx.fit_gev(each, covariates=gmst, **own["model"])
                for each in (observed, models, models.sel(recent))
            ]
            found = [fit.change(50, **climates, relative=kind == "rain") for fit in fits[:2]]
            joined = dx.synthesise(*found, grades=dx.evaluate_models(fits[2], fits[0]))
            rates = [f"{covered(joined.isel(source=k), truth(kind, 1.2)):.1f}" for k in range(3)]
            setting = f"{kind}, {n_models} models, own errors {spread:.0%}, shared {shared:.0%}"
            print(f"  {setting}: {', '.join(rates)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    changes(np.random.default_rng(0))
    syntheses(np.random.default_rng(1))
