"""The model behind the times that `inspect` predicts."""

import numpy as np
import pytest

from dxtreme.study.cost import Workload, conditional_seconds, heatwave_seconds

CORES = [*range(1, 300), 500, 1000, 5000]


@pytest.mark.parametrize("replicates", [0, 7, 200])
@pytest.mark.parametrize(("sites", "tiles"), [(100, 1), (25_000, 16), (1_000_000, 256)])
def test_more_cores_are_never_slower(sites, tiles, replicates):
    work = Workload(180 * sites, 20, sites, 1.3 * sites, 45, 1, 60 * sites, tiles, replicates)
    for seconds in (
        work.seconds,
        lambda n: conditional_seconds(sites, 3000, 50, 0.95, replicates, n),
        lambda n: heatwave_seconds(sites, 3000, "kernel", False, 1 + replicates, n),
    ):
        assert (np.diff([seconds(n) for n in CORES]) <= 0).all()
