"""The stored return levels, as the terminal and the report both show them."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.inference.results import estimate_of
from dxtreme.io.store import Store
from dxtreme.study.common.levels import LEVELS, level_group
from dxtreme.study.common.text import BOUNDS, in_words, number
from dxtreme.study.settings import CONFIDENCE

_QUANTILES = {"5% of sites": 0.05, "median": 0.5, "95% of sites": 0.95}


@dataclass(frozen=True)
class LevelMaps:
    """The levels of the whole year and their change, each with its limits where it has some."""

    level: xr.DataArray
    limits: xr.DataArray | None
    change: xr.DataArray | None
    change_limits: xr.DataArray | None
    #: The dimensions of the sites.
    sites: tuple[Any, ...]
    covariates: list[str]
    #: Whether the group also holds the levels of each month or season.
    seasonal: bool

    @classmethod
    def of(cls, store: Store, margins: Any) -> Self:
        """Read the stored levels. For a fit saved without them, compute them without limits."""
        group = store.read(LEVELS) if store.has(LEVELS) else level_group(margins)
        seasonal = "annual_return_level" in group
        names = ["return_level", "limits", "change", "change_limits"]
        arrays: Any = (group.get(f"annual_{name}" if seasonal else name) for name in names)
        held: list[Any] = [x if x is None else x.compute() for x in arrays]
        level, limits, change, change_limits = held
        sites = estimate_of(margins).site_dims
        return cls(
            level, limits, change, change_limits, sites, estimate_of(margins).covariates, seasonal
        )

    @property
    def units(self) -> str:
        """The units of the data, or an empty text."""
        return str(self.level.attrs.get("units", ""))

    @property
    def main_case(self) -> dict[str, int]:
        """The position of the 100-year level, or else the longest period, in the last year."""
        periods = self.level["period"].values
        case = {str(dim): -1 for dim in self.level.dims if dim not in self.sites}
        return case | {"period": int(np.where(periods == 100, np.inf, periods).argmax())}

    def when(self, values: xr.DataArray) -> str:
        """The year and the covariates of one map in brackets, or nothing if there are none."""
        names = dict.fromkeys(["year", *self.covariates] if self.covariates else [])
        single = (k for k in names if k in values.coords and not values[k].ndim)
        return in_words({name: float(values[name]) for name in single})

    def table(self) -> pd.DataFrame:
        """A row of text for each period and year: a site's values, or quantiles over the sites."""
        rows = {}
        for values, limits in self._maps(self.level, self.limits):
            rows[f"{float(values['period']):g}-year level{self.when(values)}"] = _row(
                values, limits
            )
        for values, limits in self._maps(self.change, self.change_limits):
            label = f"{float(values['period']):g}-year change {values.attrs['span']}"
            rows[label + self.when(values)] = _row(values, limits)
        return pd.DataFrame.from_dict(rows, orient="index")

    def notes(self) -> list[str]:
        """How the limits were found, or why there are none."""
        if self.seasonal:
            return [
                "These are the levels of the whole year, which have no limits. Those of each "
                f"month or season are in the group '{LEVELS}'."
            ]
        if self.limits is None:
            return ["No limits were stored."]
        confidence = self.limits.attrs.get("confidence", CONFIDENCE)
        method = self.limits.attrs.get("method", "profile likelihood")
        other = method if self.change_limits is None else self.change_limits.attrs["method"]
        note = f"The {confidence:.0%} limits come from the {method}"
        return [
            f"{note}." if other == method else f"{note}, and those of the change from the {other}."
        ]

    def _maps(self, values: Any, limits: Any) -> Iterator[tuple[xr.DataArray, Any]]:
        if values is None:
            return
        dims = sorted((d for d in values.dims if d not in self.sites), key=lambda d: d != "period")
        for index in itertools.product(*(range(values.sizes[dim]) for dim in dims)):
            case = dict(zip(dims, index, strict=True))
            yield values.isel(case), None if limits is None else limits.isel(case)


def site_quantile(values: xr.DataArray, share: float = 0.5) -> float:
    """A quantile over the sites that have a value. As one site's value, it may be infinite."""
    known = values.values[~np.isnan(values.values)]
    return float(np.quantile(known, share, method="nearest")) if known.size else np.nan


def _row(values: xr.DataArray, limits: xr.DataArray | None) -> dict[str, str]:
    many = values.size > 1
    shares = _QUANTILES if many else {"estimate": 0.5}
    row = {title: site_quantile(values, share) for title, share in shares.items()}
    if limits is not None:
        row |= {"median " * many + b: site_quantile(limits.sel(bound=b)) for b in BOUNDS}
    return {title: "none" if np.isnan(value) else number(value) for title, value in row.items()}
