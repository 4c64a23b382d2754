"""What all simulations share: the seed of a month or a climate, and limits on their size."""

import hashlib
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dxtreme.errors import InputError, check_integer, check_seed

#: More draws than this would take days even where none of them is kept.
MAX_DRAWS = 10**9
_GIGABYTE = 10**9
# A value has 8 bytes, and is held twice while the pieces of a result are joined.
_BYTES_PER_VALUE = 16


def seed_at(seed: int | None, at: Mapping[str, Any]) -> int:
    """The seed of a simulation at given covariates. Without any, it is `seed` itself.

    Users add up the simulations of several months or climates. With the same random numbers, those
    would have their extremes in the same years and places.
    """
    seed = check_seed(seed)
    if not at:
        return seed
    values = {name: _plain(value) for name, value in at.items()}
    text = json.dumps([seed, values], sort_keys=True, default=str)
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:7])


def _plain(value: Any) -> Any:
    """A covariate in one spelling, since a study file gives 2020.0 where Python gives 2020."""
    values = np.asarray(value)
    if values.dtype.kind in "biuf":
        values = values.astype(float) + 0.0  # Adding turns -0.0 into 0.0.
    return values.tolist()


def check_draws(n: Any, minimum: int, *shape: int) -> None:
    """Refuse a number of draws that is absurd, or whose result would not fit in memory.

    `shape` is that of the values that are kept of each draw.
    """
    check_integer("n", n, minimum)
    if n > MAX_DRAWS:
        raise InputError(f"n can be at most {MAX_DRAWS:,}, not {n:,}. Lower it.")
    n_values = int(n) * math.prod(map(int, shape))
    check_memory(n_values, f"{n:,} draws", "Lower n.")


def check_memory(n_values: float, subject: str, advice: str) -> None:
    """Refuse to bring more values into this process than its memory holds."""
    needed = _BYTES_PER_VALUE * n_values
    if needed < _GIGABYTE:
        return
    # It knows the limits of containers and batch jobs, but is slow to import.
    from distributed.system import memory_limit

    available = memory_limit()
    if needed > available:
        raise InputError(
            f"{subject} need about {needed / _GIGABYTE:,.0f} GB of memory, and this process has "
            f"{available / _GIGABYTE:,.0f} GB. {advice}"
        )
