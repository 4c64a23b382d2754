"""How much of each block a site observed, which turns a count of exceedances into a rate."""

from dataclasses import dataclass

import numpy as np

from dxtreme.data.time.blocking import whole_steps
from dxtreme.data.time.coverage import COVERAGE, site_coverage
from dxtreme.margins.sitewise import Arrays
from dxtreme.margins.thresholds.exceedance_records import joined

#: The per-site results of `Exposure`, beside the share of each block.
EXPOSURE = COVERAGE | {"site_years": float, "site_rate_bias": float}


@dataclass(frozen=True)
class Exposure:
    """Finds each block's share from the arrays "count", "months" and "records" of some sites."""

    #: Along (block, calendar month), the steps of a complete record.
    steps: np.ndarray
    #: The same for the blocks that were counted, which include incomplete ones at the ends.
    counted_steps: np.ndarray
    #: For each of those, the position of the block that takes its values.
    host: np.ndarray
    per_year: int
    #: The number and the calendar month of each step.
    step: np.ndarray
    month: np.ndarray

    def __call__(self, data: Arrays) -> dict[str, np.ndarray]:
        found = site_coverage(data["count"], data["months"], self.counted_steps)
        n_sites, n_blocks = len(data["count"]), len(self.steps)
        cell = (n_blocks * np.arange(n_sites)[:, None] + self.host).ravel()
        count = np.bincount(cell, data["count"].ravel(), n_sites * n_blocks).reshape(-1, n_blocks)
        share = count / whole_steps(self.steps.sum(axis=1))
        # A site's year consists of the months that it observes. The others are no gaps.
        if self.per_year == 1 and (seasonal := found["site_months"] > 0).any():
            full = whole_steps(found["season"][seasonal] @ self.steps.T)
            share[seasonal] = np.minimum(
                count[seasonal] / full, np.bincount(self.host, None, full.shape[1])
            )
        return {name: found[name] for name in COVERAGE} | {
            "share": share,
            "site_years": share.sum(axis=1) / self.per_year,
            "site_rate_bias": self._rate_bias(data["records"], found["season"], found["years"]),
        }

    def _rate_bias(self, records: np.ndarray, season: np.ndarray, years: np.ndarray) -> np.ndarray:
        """The pooled rate over the sum of the rates of the months, each over its own years."""
        table, site = joined(records)
        month = self.month[self._position(table[2].astype(self.step.dtype))]
        counts = np.bincount(12 * site + month, minlength=years.size).reshape(years.shape) * season
        with np.errstate(all="ignore"):
            pooled = counts.sum(axis=1) * season.sum(axis=1) / (years * season).sum(axis=1)
            return pooled / (counts / np.maximum(years, 1)).sum(axis=1)

    def _position(self, step: np.ndarray) -> np.ndarray:
        unbroken = self.step.dtype.kind == "i" and (np.diff(self.step) == 1).all()
        return step - self.step[0] if unbroken else np.searchsorted(self.step, step)
