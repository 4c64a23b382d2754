"""Numbers, names and tables in the words of a report, which has no names from the code."""

import math
import re
from typing import Any

import pandas as pd
import xarray as xr

from dxtreme.data.units import written
from dxtreme.loading import Contents
from dxtreme.report.section import Listing, climate_of
from dxtreme.study.analyses.risk import site_quantile
from dxtreme.study.rounding import rounded, rounded_table
from dxtreme.study.text import short_label
from dxtreme.study.trends import described

_MANY_SITES = 20
_MAX_ROWS = 200
# Names from the code that occur in titles and columns: a pattern, and the words for it.
_PLAIN = {
    r"\ba \w+Fit\b": "the fit",
    r" at \(([^()]*: \d+)\)$": "",
    r"BrownResnick": "Brown-Resnick",
    r"ExtremalT": "Extremal-t",
    r"GeometricGaussian": "Geometric Gaussian",
    r"\bmle\b": "maximum likelihood",
    r"\blmoments\b": "L-moments",
    r"\bmcmc\b": "MCMC",
    r"\bmargins gev\b": "GEV margins",
    r"\bmargins logistic\b": "generalised logistic margins",
    r"\bmargins pearson3\b": "Pearson III margins",
    r"\bmargins logpearson3\b": "log-Pearson III margins",
    r"\bmargins gpd\b": "Pareto margins",
    r"\bmargins point_process\b": "point-process margins",
    r"\bmargins ranks\b": "margins from ranks",
    r"\bmargins frechet\b": "unit Fréchet margins",
    r"(\b|_)stderr\b": " standard error",
    r"\bloglik\b": "log-likelihood",
    r"\bclic\b|_clic\b": " CLIC",
    r"^n_": "number of ",
    r"^r_hat$": "R-hat",
    r"^ess$": "effective draws",
    r"(?<=[a-z])_(?=[a-z])": " ",
    r"^See \..*": "",
    r" +": " ",
}


def plain(text: str) -> str:
    """A title, note or column name of a result, without the names that the code uses."""
    for pattern, words in _PLAIN.items():
        text = re.sub(pattern, words, text)
    return text.strip()


def amount(value: float, units: str, reach: float = math.nan, digits: int = 4) -> str:
    """A number with its units as people write them. `reach` and `digits` are those of `rounded`."""
    return with_units(rounded(value, reach, digits), units)


def with_units(text: str, units: str) -> str:
    """A number that is already rounded, with its units."""
    return f"{_with_symbols(text)} {written(units)}".rstrip().replace(" %", "%")


def _with_symbols(text: str) -> str:
    return {"inf": "∞", "-inf": "-∞", "nan": ""}.get(text, text)


def spread(
    values: xr.DataArray, units: str | None = None, reach: float = math.nan, digits: int = 2
) -> str:
    """Describe one value in words, or a map by its median and range. It is rounded by `amount`."""
    known = int(values.count())
    if not known:
        return "unknown"
    if units is None:
        units = str(values.attrs.get("units", ""))

    def quantile(share: float) -> str:
        return amount(site_quantile(values, share), units, reach, digits)

    if known == 1:
        return quantile(0.5)
    if known >= _MANY_SITES:
        extent = f"{quantile(0.05)} to {quantile(0.95)} at nine sites in ten"
    else:
        extent = f"{quantile(0)} to {quantile(1)} over all sites"
    return f"{quantile(0.5)} at the median site, and {extent}"


def listing(found: Contents, result: Any) -> Listing:
    """The title, table and notes of a fit, test or bootstrap."""
    result = result.compute() if hasattr(result, "compute") else result
    title, table, notes = described(result, climate_of(found), found.confidence)
    return plain(title), table, list(filter(None, map(plain, notes)))


def cells(table: pd.DataFrame | None) -> list[list[str]]:
    """The header and the rows as text, for the template to escape."""
    if table is None:
        return []
    flat = rounded_table(table.head(_MAX_ROWS)).reset_index()
    header = ["" if name == "index" else plain(str(name)) for name in flat]
    rows = [
        [_with_symbols(str(short_label(value))) for value in row]
        for row in flat.itertuples(index=False)
    ]
    if len(table) > _MAX_ROWS:
        rows.append([f"{len(table) - _MAX_ROWS:,} more rows"])
    return [header, *rows]
