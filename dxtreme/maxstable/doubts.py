"""What to distrust in a fit of a max-stable model."""

from typing import Any

import numpy as np

from dxtreme.cluster.plan import Plan
from dxtreme.doubts import Doubt
from dxtreme.inference.estimates import search_doubts
from dxtreme.kernels import status
from dxtreme.margins.site_status import count_statuses
from dxtreme.maxstable.field import Field
from dxtreme.maxstable.windows import MIN_PAIRS


def maxstable_doubts(fit: Any, field: Field | None = None, plan: Plan | None = None) -> list[Doubt]:
    """The doubts of a `MaxStableFit`, besides those of its margins and of its field.

    `field` and `plan` are given when the fit is made. A fit from a store of format 1, or one
    region of a fit, is checked without them.
    """
    return [*search_doubts(fit._dataset), *(_lopsided(field, plan) if field and plan else [])]


def local_doubts(fit: Any, field: Field | None = None, plan: Plan | None = None) -> list[Doubt]:
    """The same for a `LocalFit`."""
    counts = count_statuses(fit.status)
    faults = {
        f"have under {MIN_PAIRS} pairs (NaN; raise radius)": counts.get(status.TOO_FEW),
        "did not converge (NaN)": counts.get(status.NOT_CONVERGED),
        "ended on a bound": int(fit.on_bound.sum()),
    }
    found = "; ".join(f"{count:,} {fault}" for fault, count in faults.items() if count)
    total = fit.status.size - counts.get(status.NO_DATA, 0)
    finding = f"Of {total:,} windows, {found}."
    return [Doubt("windows", finding, "See .status and .on_bound.")] if found else []


def _lopsided(field: Field, plan: Plan) -> list[Doubt]:
    """A doubt where a few cells of an unweighted grid hold many of the pairs."""
    if field.site_weight is not None or plan.sites.metric != "sphere" or len(plan.sites.dims) != 2:
        return []
    counts = np.sort(plan.neighbours[plan.neighbours > 0])
    crowded = counts[len(counts) - len(counts) // 10 :].sum() / max(counts.sum(), 1)
    finding = (
        f"A tenth of the cells has {crowded:.0%} of the pairs, as happens toward a pole, and "
        "decides the estimate."
    )
    return [Doubt("uneven_pairs", finding, "Pass weights='area'.")] if crowded > 0.4 else []
