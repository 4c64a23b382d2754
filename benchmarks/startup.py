"""How long `--help`, first-use compilation and the demo take."""

import os
import subprocess
import sys
import tempfile

from common import once, report, seconds

FIRST_USE = """
import numpy as np, xarray as xr, dxtreme as dx
rng = np.random.default_rng(0)
values = rng.gumbel(size=(40, 1, 1)) + rng.random((40, 4, 4))
maxima = xr.DataArray(values, {"y": range(4), "x": range(4)}, ("time", "y", "x"))
dx.bootstrap(dx.fit_maxstable(maxima, dx.BrownResnick(smooth=1)), 2)
"""


def python(*arguments, cache=None):
    environment = os.environ | ({"NUMBA_CACHE_DIR": cache} if cache else {})
    subprocess.run(
        [sys.executable, *arguments],
        env=environment,
        cwd=tempfile.gettempdir(),
        check=True,
        capture_output=True,
    )


if __name__ == "__main__":
    report("dxtreme --help, s", seconds(lambda: python("-m", "dxtreme", "--help")), at_most=0.5)
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (once(lambda: python("-c", FIRST_USE, cache=cache)) for _ in range(2))
    report("compiling the kernels of the main job, s", cold - warm, at_most=30)
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (once(lambda: python("-m", "dxtreme", "demo", cache=cache)) for _ in range(2))
    report("dxtreme demo with nothing compiled, s", cold, at_most=60)
    report("dxtreme demo again, s", warm, at_most=10)
