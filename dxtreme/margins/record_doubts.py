"""What to distrust in a marginal fit because of the record that it was made from."""

from typing import Any

import xarray as xr

from dxtreme.data.coverage import coverage_doubts
from dxtreme.doubts import Doubt


def record_doubts(dataset: xr.Dataset, settings: dict[str, Any]) -> list[Doubt]:
    """The doubts that follow from the variables of a fit whose names start with ``site_``."""
    return coverage_doubts(dataset, takes_years=True)
