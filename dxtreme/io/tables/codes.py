"""Masking the codes for missing values in a table, and saying which were guessed."""

import numpy as np

from dxtreme.data.missing import is_customary, judge_codes
from dxtreme.doubts import Doubt
from dxtreme.io.tables.delimited import Table


def without_codes(values: np.ndarray, table: Table, *, expected: bool = False) -> np.ndarray:
    """Values along (time, series), with NaN for the named codes and for those that are certain.

    Doubts go to the table. Where codes such as -99.9 are `expected`, those raise none.
    """
    codes = table.dialect.missing
    values = np.where(codes.found_in(values), np.nan, values)
    if not codes.guess:
        return values
    suspected, certain = judge_codes(values)
    masked = certain.copy()
    if expected:
        masked[certain] = ~is_customary(values[certain])
    if masked.any():
        found, flag = _listed(values[masked])
        finding = (
            f"{table.path}: {_values(masked)} such as {found[0]} count as missing"
            f"{_stations(masked)}, since they lie far outside the rest of the record."
        )
        advice = (
            f"Confirm that with missing=[{', '.join(found)}] ({flag}), or pass missing=[] "
            "(--missing none) to take every number as it stands."
        )
        table.doubts.append(Doubt("missing_code_masked", finding, advice))
    if (kept := suspected & ~certain).any():
        found, flag = _listed(values[kept])
        finding = (
            f"{table.path}: {_values(kept)} such as {found[0]}{_stations(kept)} look like a "
            "code for missing values, and lie outside the rest of the record. They were kept."
        )
        advice = (
            f"If they are codes, pass missing=[{', '.join(found)}] ({flag}). "
            "If they are real, pass missing=[] (--missing none)."
        )
        table.doubts.append(Doubt("suspected_missing_code", finding, advice))
    return np.where(certain, np.nan, values)


def _listed(codes: np.ndarray) -> tuple[list[str], str]:
    """The distinct codes as text, and the command's flag that names them."""
    found = [f"{code:.10g}" for code in np.unique(codes)[:8]]
    return found, f"--missing={','.join(found)}"


def _stations(flagged: np.ndarray) -> str:
    total = flagged.shape[1]
    return f" at {flagged.any(axis=0).sum():,} of {total:,} stations" if total > 1 else ""


def _values(flagged: np.ndarray) -> str:
    return f"{flagged.sum():,} values" if flagged.sum() > 1 else "Values"
