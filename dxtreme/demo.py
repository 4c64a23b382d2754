"""The main job on a simulated daily grid whose truth is known."""

import os
import tempfile

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.defaults import CONFIDENCE
from dxtreme.kernels.ahead import expect_margins
from dxtreme.margins.distributions.gev import GEV
from dxtreme.maxstable.models import BrownResnick
from dxtreme.maxstable.simulation import simulate
from dxtreme.report.page import write_report
from dxtreme.study.analyses.dependence import dependence_table
from dxtreme.study.analysis import Outcome
from dxtreme.study.run import describe, run_study, summarise
from dxtreme.study.study_files import make_study
from dxtreme.study.text import as_text

_DEPENDENCE = {"range": 80.0, "smooth": 1.2}
_MARGINS = {"location": 40.0, "scale": 10.0, "shape": 0.1}
_SIDE = 12
_YEARS = 60
# It rains on every fifth day of a year.
_WET_DAYS = 73
_REPLICATES = 200


def run_demo(output: str | None, overwrite: bool) -> tuple[str, list[Outcome]]:
    """Simulate and fit. Returns the summary with truth beside estimate, and the outcome."""
    expect_margins()
    with tempfile.TemporaryDirectory(prefix="dxtreme-demo-") as folder:
        source = os.path.join(folder, "simulated.zarr")
        _daily_rain().chunk(time=3650).to_zarr(source, zarr_format=2)
        tables = {
            "data": {"path": source},
            "bootstrap": {"n": _REPLICATES},
            "output": {"path": output or os.path.join(folder, "demo.zarr")},
        }
        # Starting a cluster would take longer than all of this work.
        (outcome,) = run_study(make_study(tables, "demo"), overwrite=overwrite, here=True)

        summary = summarise([outcome]) if output else describe(outcome)
        comparison = as_text(_comparison(outcome))
        report = write_report(outcome.store.location, None if output else _page())
    lines = [
        f"Simulated daily rain on a {_SIDE} x {_SIDE} grid, {_YEARS} years",
        summary,
        "",
        f"Truth beside estimate, with {CONFIDENCE:.0%} intervals; margins are cell medians",
        comparison,
        "",
        f"The report is {report}",
    ]
    return "\n".join(lines), [outcome]


def _page() -> str:
    """Where the report goes when no result is kept."""
    here = "." if os.access(".", os.W_OK) else tempfile.mkdtemp(prefix="dxtreme-")
    return os.path.join(here, "dxtreme-demo.html")


def _daily_rain() -> xr.DataArray:
    """Simulated rain whose yearly maxima have exactly the margins and the dependence above."""
    steps = 0.25 * np.arange(_SIDE)
    grid = xr.Dataset(coords={"lat": 45 + steps, "lon": 5 + steps})
    days = pd.date_range("1961-01-01", f"{1960 + _YEARS}-12-31")
    frechet = simulate(BrownResnick(**_DEPENDENCE), grid, _YEARS * _WET_DAYS, seed=0)
    # The maximum of n max-stable fields has the distribution of one of them times n.
    log_frechet = np.log(frechet.values / _WET_DAYS)
    wet = GEV.from_log_frechet(log_frechet, *map(np.array, _MARGINS.values()))

    rain = np.zeros((len(days), _SIDE, _SIDE), "f4")
    rain[days.dayofyear % 5 == 0] = np.maximum(wet, 0)
    daily = xr.DataArray(rain, {"time": days, **grid.coords}, frechet.dims, "rain")
    return daily.assign_attrs(long_name="simulated daily rain", units="mm")


def _comparison(outcome: Outcome) -> pd.DataFrame:
    medians = {name: float(outcome.fit.margins.params[name].median()) for name in _MARGINS}
    table = pd.concat([dependence_table(outcome), pd.DataFrame({"estimate": medians})])
    table.insert(0, "truth", pd.Series(_DEPENDENCE | _MARGINS))
    return table
