"""Covariates, matched by date to blocks."""

from collections.abc import Collection
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import has_dates, time_dim
from dxtreme.data.blocks import Blocks, month_label, month_number, step_in_months
from dxtreme.errors import InputError

Covariates: TypeAlias = pd.Series | pd.DataFrame | xr.DataArray | xr.Dataset


def covariate_table(
    blocks: Blocks,
    covariates: Covariates | None,
    names: Collection[str],
    others: Collection[Any] = (),
) -> pd.DataFrame:
    """One row per block: year, month, dayofyear and those of `names` that `covariates` has.

    `others` are further names for an error to list.
    """
    table = blocks.table()
    given = _named_series(covariates)
    for name in sorted(names):
        if name in given and name in table:
            raise InputError(f"The covariate '{name}' always exists. Give yours another name.")
        if name not in given and name not in table:
            known = ", ".join(dict.fromkeys([*table, *given, *map(str, others)]))
            raise InputError(
                f"Unknown covariate '{name}'. There are: {known}. Pass others with covariates=."
            )
        if name in given:
            table[name] = _block_means(name, given[name], blocks)
    return table


def _named_series(covariates: Covariates | None) -> dict[str, xr.DataArray]:
    if covariates is None:
        return {}
    if isinstance(covariates, pd.Series | xr.DataArray):
        if covariates.name is None:
            raise InputError("The covariate has no name for formulas to use. Call rename on it.")
        is_series = isinstance(covariates, pd.Series)
        covariates = covariates.to_frame() if is_series else covariates.to_dataset()
    if isinstance(covariates, pd.DataFrame):
        index = covariates.index
        stamps = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
        covariates = xr.Dataset(
            {name: ("time", column.to_numpy()) for name, column in covariates.items()},
            {"time": stamps.to_numpy()},
        )
    if not isinstance(covariates, xr.Dataset):
        raise InputError(
            "covariates must be a Series, DataFrame, DataArray or Dataset indexed by date, "
            f"not {type(covariates).__name__}."
        )
    return {str(name): series for name, series in covariates.data_vars.items()}


def _block_means(name: str, series: xr.DataArray, blocks: Blocks) -> np.ndarray:
    if series.ndim != 1 or series.dtype.kind not in "fiub":
        raise InputError(
            f"The covariate '{name}' must be numbers along time alone, but it is {series.dtype} "
            f"along {series.dims}. Select or average the rest."
        )
    stamps = series[time_dim(series)]
    values = pd.Series(series.values.astype(float), month_number(stamps))
    monthly = values.where(np.isfinite(values)).groupby(level=0).mean()
    step = step_in_months(stamps)
    if not has_dates(stamps) or (step >= 12 and blocks.length < 12 and step % 12 == 0):
        means = _yearly(monthly, blocks, has_dates(stamps))
    else:
        means = _within_blocks(monthly, blocks, every_month=step <= 1)
    lacking = [month_label(start) for start in blocks.start[np.isnan(means)]]
    if lacking:
        shown = ", ".join(lacking[:6]) + (f", ... {lacking[-1]}" if len(lacking) > 6 else "")
        raise InputError(
            f"The covariate '{name}' is missing for {len(lacking)} blocks, starting {shown}. "
            "Extend it, or select the period that it covers."
        )
    return means


def _yearly(monthly: pd.Series, blocks: Blocks, dated: bool) -> np.ndarray:
    """One value a year goes to the blocks that start in it, unless each holds a date of its own."""
    if dated and not np.isnan(inside := _within_blocks(monthly, blocks, every_month=False)).any():
        return inside
    return monthly.set_axis(monthly.index // 12).reindex(blocks.start // 12).to_numpy()


def _within_blocks(monthly: pd.Series, blocks: Blocks, every_month: bool) -> np.ndarray:
    months = blocks.start[:, None] + np.arange(max(blocks.length, 1))
    values = pd.DataFrame(monthly.reindex(months.ravel()).to_numpy().reshape(months.shape))
    return values.mean(axis=1, skipna=not every_month).to_numpy()
