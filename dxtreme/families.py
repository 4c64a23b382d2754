"""The one table of model families, and of the other results that a store can hold."""

from collections.abc import Callable
from typing import Any

from dxtreme.conditional.fit import CONDITIONAL
from dxtreme.conditional.result import ConditionalFit
from dxtreme.events.fit import EVENTS
from dxtreme.events.result import EventFit
from dxtreme.heatwaves.fit import HEATWAVES
from dxtreme.heatwaves.result import HeatwaveFit
from dxtreme.inference.family import Family
from dxtreme.inference.resampling.result import Bootstrap
from dxtreme.io.store import Store
from dxtreme.margins.families import MARGINS
from dxtreme.margins.results import GevFit, GpdFit, PointProcessFit, PooledFit
from dxtreme.maxstable.diagnostics.stability import (
    MAXSTABILITY,
    MaxStabilityTest,
    read_stability_test,
)
from dxtreme.maxstable.family import MAXSTABLE
from dxtreme.maxstable.local import LOCAL, LocalFit
from dxtreme.maxstable.result import MaxStableFit
from dxtreme.storms.result import Storms, read_storms
from dxtreme.storms.stored import STORMS

#: By the name that marks each in a store.
FAMILIES: dict[str, Family] = {
    family.name: family for family in (*MARGINS, MAXSTABLE, LOCAL, CONDITIONAL, HEATWAVES, EVENTS)
}
#: By their group in a store, the readers of the results that are neither fits nor bootstraps.
OTHER_RESULTS: dict[str, Callable[[Store], Any]] = {
    MAXSTABILITY: read_stability_test,
    STORMS: read_storms,
}
#: What `dxtreme.load` can return.
SavedResult = (
    GevFit
    | PooledFit
    | PointProcessFit
    | GpdFit
    | MaxStableFit
    | LocalFit
    | ConditionalFit
    | HeatwaveFit
    | EventFit
    | Bootstrap
    | MaxStabilityTest
    | Storms
)
