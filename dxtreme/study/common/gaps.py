"""The doubt about a table whose fitted values are far from its empirical ones."""

from collections.abc import Iterator

from dxtreme.doubts import Doubt
from dxtreme.io.store import Store

_LARGE_GAP = 0.1


def large_gap(store: Store, group: str, code: str, what: str) -> Iterator[Doubt]:
    """A doubt if the group's measure of dependence departs from the data's."""
    if not store.has(group):
        return
    table = store.read(group)
    if (gap := float(abs(table["empirical"] - table["fitted"]).max())) > _LARGE_GAP:
        yield Doubt(
            code,
            f"The fitted {what} is up to {gap:.2f} from the empirical one.",
            f"See in the group '{group}' where, and do not use the fit there.",
        )
