"""Arrays that hold a table for each site, with a column for each of its exceedances."""

import itertools

import numpy as np
from dask.sizeof import sizeof


class Records(np.ndarray):
    """Such an array, marked so that Dask knows its size.

    Dask counts only the pointers of an array of objects. It would then move these between workers
    as if that cost nothing, and overlook the memory that they take.
    """


@sizeof.register(Records)
def _bytes_of(records: Records) -> int:
    return sum(getattr(record, "nbytes", 0) for record in records.ravel().tolist())


def split_records(table: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """An object array of the runs of a table's columns."""
    records = np.empty(len(starts) - 1, object)
    for k, (first, last) in enumerate(itertools.pairwise(starts.tolist())):
        records[k] = table[:, first:last]
    return records


def joined_records(records: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `split_records`."""
    each = records.ravel().tolist()
    table = np.ascontiguousarray(np.concatenate(each, axis=1))
    return table, np.cumsum([0, *(record.shape[1] for record in each)])
