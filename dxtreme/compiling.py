"""Small simulated analyses, which are run only so that their kernels are compiled and kept."""

import sys
import warnings
from collections.abc import Callable

import dask
import numpy as np
import xarray as xr
from dask.system import CPU_COUNT

import dxtreme as dx
from dxtreme.data.time.blocks import Blocks
from dxtreme.kernels.ahead import start_compiler
from dxtreme.kernels.cache import writable_folder
from dxtreme.margins.checks.statistics import site_statistics
from dxtreme.margins.estimators import MaximaEstimator


def _maxima(side: int = 3) -> xr.DataArray:
    rng = np.random.default_rng(0)
    values = rng.gumbel(20, 4, (40, 1, 1)) + rng.gumbel(10, 3, (40, side, side))
    return xr.DataArray(values, {"time": range(1981, 2021), "y": range(side), "x": range(side)})


def _daily(dtype: str = "f4") -> xr.DataArray:
    rng = np.random.default_rng(0)
    days = xr.date_range("2001", "2020-12-31")
    values = rng.exponential(5, (len(days), 1, 1)) + rng.exponential(2, (len(days), 2, 2))
    return xr.DataArray(values.astype(dtype), {"time": days, "y": range(2), "x": range(2)})


def _checks() -> None:
    """What follows a quick fit, without waiting for that."""
    maxima = _maxima()
    data = {"maxima": maxima.values.reshape(40, -1).T}
    coef = np.tile([30.0, 1.5, 0.1], (len(data["maxima"]), 1, 1))
    site_statistics(data, MaximaEstimator.stationary(40), coef, Blocks.of(maxima))


def _hard_sites() -> None:
    dx.fit_gev(_maxima(), method="lmoments")


def _levels() -> None:
    dx.fit_gev(_maxima()).return_level_interval(100)


def _trends() -> None:
    fit = dx.fit_gev(_maxima(), location="1 + year")
    fit.return_level_interval(100, year=2020)
    dx.attribute(fit, factual={"year": 2020}, counterfactual={"year": 1981}, period=20)
    fit.significance("location", "year")


def _pairs() -> None:
    """The kernels of a fit of dependence, without waiting for those of the margins."""
    for side in (3, 50):  # A large fit has a kernel of its own.
        dx.fit_maxstable(_maxima(side) / 30, dx.BrownResnick(), margins="frechet")


def _dependence() -> None:
    fit = dx.fit_maxstable(_maxima(), dx.BrownResnick())
    dx.bootstrap(fit, 2)
    fit.simulate(2)
    fit.storms(10).catalogue.load()
    dx.fit_maxstable(_maxima(), dx.BrownResnick(range="1 + year"))
    dx.fit_maxstable(_maxima(), dx.ExtremalT(dof=3))
    wide = dx.fit_maxstable(_maxima(26), dx.BrownResnick(range=2, smooth=1), stderr=None)
    wide.storms(2).catalogue.load()


def _maps() -> None:
    dx.fit_gev(_maxima(6), smoothing="auto").return_level_interval(100)
    dx.extremal_coefficient(_maxima())
    dx.concurrence_probability(_maxima())
    dx.maxstability_test(_daily(), n=20)


def _thresholds() -> None:
    for dtype in ("f4", "f8"):
        dx.block_maxima(_daily(dtype))
        dx.fit_point_process(_daily(dtype), quantile=0.98).return_level_interval(100)
    dx.fit_gpd(_daily(), quantile=0.98, run_length=2).return_level_interval(100)


def _events() -> None:
    dx.fit_events(_daily()).storms(10).catalogue.load()


def _spells() -> None:
    dx.fit_conditional(_daily(), dx.ConditionalModel(separable=True, beta=0.5), days=3)
    dx.fit_heatwaves(_daily(), dx.HeatwaveModel(weights="markov"), months=[7], method="pairwise")


#: The longest come first.
JOBS: dict[str, Callable[[], None]] = {
    "spells": _spells,
    "trends": _trends,
    "dependence": _dependence,
    "events": _events,
    "thresholds": _thresholds,
    "pairs": _pairs,
    "maps": _maps,
    "hard sites": _hard_sites,
    "checks": _checks,
    "levels": _levels,
}


def compile_all(processes: int | None = None) -> str:
    """Run every job, shared among some processes. Returns what to tell the user."""
    folder = writable_folder()
    if folder is None:
        raise dx.StorageError(
            "No folder can keep the kernels. Set NUMBA_CACHE_DIR to one that can."
        )
    count = min(processes or CPU_COUNT, len(JOBS))
    running = [start_compiler(list(JOBS)[k::count]) for k in range(count)]
    try:
        codes = [process.wait() for process in running]
    finally:
        for process in running:
            process.kill()
    if any(codes):
        raise dx.StorageError("Some kernels could not be compiled. The reason stands above.")
    return f"The kernels for this kind of processor are in {folder}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    dask.config.set(scheduler="synchronous")
    for name in sys.argv[1:]:
        JOBS[name]()
