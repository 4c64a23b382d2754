"""What fit_local gains by starting each window from the sums of the one before it.

On the machine of docs/performance.md, 625 windows of radius 6 take 3% longer without that.
"""

import warnings
from unittest import mock

from common import koh_field, once, report

import dxtreme as dx
from dxtreme.maxstable.local import WindowFitter

if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*windows")
    field = koh_field()

    def fit(radius=6):
        dx.fit_local(field, dx.BrownResnick(), radius=radius, margins="frechet")

    fit(2)
    report("625 windows of radius 6, 444 times, s", reusing := once(fit))
    with mock.patch.object(WindowFitter, "_updated", return_value=None):
        report("without reusing sums, times that", once(fit) / reusing)
