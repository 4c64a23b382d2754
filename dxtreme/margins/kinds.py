"""The kinds of marginal fit by name, as stored results give them."""

from typing import Any

from dxtreme.io.store import Store
from dxtreme.margins.gev.result import GevFit
from dxtreme.margins.margin_fit import MarginFit
from dxtreme.margins.pooling.fit import PooledFit
from dxtreme.margins.thresholds.result import GpdFit, PointProcessFit

KINDS: dict[str, Any] = {
    kind.__name__: kind for kind in (GevFit, GpdFit, PointProcessFit, PooledFit)
}


def load_margins(store: Store) -> MarginFit:
    """The marginal fit of a store, whatever its kind."""
    return KINDS[store.attrs(MarginFit._group)["kind"]]._load(store)
