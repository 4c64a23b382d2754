"""Koh et al.'s workflow on real data: monthly maxima of sea temperature in the Tasman Sea.

Results
-------
The bootstrap criterion chooses a seasonal range, without ENSO.

    range                 bootstrap criterion, less the best
    seasonal              0
    constant              28,995
    linear in ENSO        37,477
    2 x 4 spline in both  37,698

The range is 120 km in February (90% limits 101 to 147) and 94 km in August (82 to 111). The test
rejects 28 of 432 windows and months at 5%, most often in August and September. The fitted extremal
coefficient is still within 0.04 of the empirical one there.
docs/max-stability.md says how a seasonal series affects the test.
"""

import sys
import tempfile
from pathlib import Path

import xarray as xr
from common import DATA

from dxtreme.cli import app

STUDY = f"""
data = {{ path = "{DATA}/oisst_tasman.zarr", var = "sst" }}
covariates.enso = {{ path = "{DATA}/enso/ersst5.nino.mth.91-20.ascii", column = "NINO3.4 ANOM" }}
maxima.block = "month"
test.window = 5
bootstrap = {{ n = 200, block = 2 }}
diagnostics.at = {{ enso = [-1, 0, 1], month = [2, 5, 8, 11] }}
validation.strata = {{ el_nino = "enso > 0.5", neutral = "abs(enso) < 0.2" }}
output.path = "out.zarr"

[dependence]
parameters = {{ ratio = "estimate", angle = "estimate" }}

[dependence.candidates]
constant = {{}}
season = {{ range = "0 + cyclic(month, 5)" }}
enso = {{ range = "1 + enso" }}
2x4 = {{ range = "1 + radial(enso, 2):cyclic(month, 4)" }}
"""

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "study.toml").write_text(STUDY)
        app(["run", f"{folder}/study.toml", *sys.argv[1:]], standalone_mode=False)
        result = xr.open_datatree(f"{folder}/out.zarr", engine="zarr")
        print((result["maxstability/pvalue"] <= 0.05).sum("window").to_pandas())
        print(result["surface/range"].to_series().unstack().round(1))
