"""Load an event set into CLIMADA and Oasis, and set their losses against ours.

Usage: loss_models.py PYTHON_WITH_CLIMADA FOLDER_WITH_THE_PROGRAMS_OF_OASISLMF

The storms are fitted to the Californian rain. The values at risk are invented.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from common import DATA, row

import dxtreme as dx

YEARS = 1000
CURVE = [0, 100, 400], [0, 0, 0.5]
EDGES = np.arange(100, 405, 5)
#: The recipe of the manual.
IN_CLIMADA = f"""
import numpy as np, pandas as pd
from climada.engine import ImpactCalc
from climada.entity import Exposures, ImpactFunc, ImpactFuncSet
from climada.hazard import Hazard

hazard = Hazard.from_hdf5("rain.h5")
hazard.check()
exposures = Exposures(pd.read_csv("risks.csv").assign(impf_RF=1))
curve = ImpactFunc("RF", 1, np.array({CURVE[0]}), np.array({CURVE[1]}), np.ones(3))
impact = ImpactCalc(exposures, ImpactFuncSet([curve]), hazard).impact()
np.savez("impact.npz", loss=impact.at_event, average=impact.aai_agg,
         by_year=list(impact.impact_per_year(year_range=[1, {YEARS}]).values()))
"""


def compare(program, storms, terms, by_event, by_year, average):
    """The largest differences, as shares of the largest loss."""
    ours = storms.loss(**terms).values
    total = storms.year_losses(**terms)["yearly_total"].values
    gaps = np.abs(by_event - ours).max() / ours.max(), np.abs(by_year - total).max() / total.max()
    row(
        program,
        len(ours),
        *(f"{gap:.0e}" for gap in gaps),
        f"{average:,.1f}",
        f"{total.mean():,.1f}",
    )


def in_climada(python, folder, storms, value):
    storms.to_climada(folder / "rain.h5", hazard_type="RF")
    terms = {"exposure": value, "deductible": 0.01 * value, "limit": 0.3 * value}
    columns = {"latitude": value["lat"], "longitude": value["lon"], "value": value}
    columns |= {"deductible": terms["deductible"], "cover": terms["limit"]}
    pd.DataFrame(columns).to_csv(folder / "risks.csv", index=False)
    subprocess.run([python, "-c", IN_CLIMADA], cwd=folder, check=True)
    found = np.load(folder / "impact.npz")
    terms["damage"] = lambda rain: np.interp(rain, *CURVE)
    compare("CLIMADA", storms, terms, found["loss"], found["by_year"], found["average"])


def in_oasis(programs, folder, storms, value):
    """Each intensity bin leads to one damage bin, which holds one fraction."""
    storms.to_oasis(folder, bins=EDGES)
    bins = pd.read_csv(folder / "intensity_bin_dict.csv")
    number = bins["bin_index"]
    fraction = np.interp(bins["interpolation"], *CURVE)
    item = np.arange(1, value.size + 1)
    tables = {
        "damage_bin_dict": {"bin_index": np.arange(len(bins) + 1) + 1}
        | dict.fromkeys(("bin_from", "bin_to", "interpolation"), (0, *fraction))
        | {"damage_type": 1},
        "vulnerability": {
            "vulnerability_id": 1,
            "intensity_bin_id": number,
            "damage_bin_id": number + 1,
            "probability": 1,
        },
        "items": {
            "item_id": item,
            "coverage_id": item,
            "areaperil_id": item,
            "vulnerability_id": 1,
            "group_id": item,
        },
        "coverages": {"coverage_id": item, "tiv": value.values},
        "correlations": {
            "item_id": item,
            "peril_correlation_group": 1,
            "damage_correlation_value": 0,
        }
        | {"hazard_group_id": item, "hazard_correlation_value": 0, "source_item_id": item},
        "gul_summary_map": {"loc_id": item, "item_id": item, "building_id": 1},
        "gulsummaryxref": {"item_id": item, "summary_id": 1, "summaryset_id": 1},
    }
    for name, columns in tables.items():
        pd.DataFrame(columns).to_csv(folder / f"{name}.csv", index=False)
    steps = f"""
        mkdir -p static input work/summaries
        csvtobin footprint -i footprint.csv -o static/footprint.bin -x static/footprint.idx \\
            -m {len(bins)} -n
        csvtobin damagebin -i damage_bin_dict.csv -o static/damage_bin_dict.bin
        csvtobin vulnerability -i vulnerability.csv -o static/vulnerability.bin -d {len(bins) + 1}
        csvtobin eve -i events.csv -o input/events.bin
        csvtobin occurrence -i occurrence.csv -o input/occurrence.bin -P {YEARS}
        csvtobin items -i items.csv -o input/items.bin
        csvtobin correlations -i correlations.csv -o input/correlations.bin
        cp gul_summary_map.csv input
        csvtobin coverages -i coverages.csv -o input/coverages.bin
        csvtobin gul_summary_xref -i gulsummaryxref.csv -o input/gulsummaryxref.bin
        evepy 1 1 | modelpy | gulpy -S 1 -L 0 -a 0 | summarypy -t gul -1 work/summaries/P1.bin
        eltpy -i work/summaries/P1.bin -s elt.csv
        pltpy -i work/summaries/P1.bin -s plt.csv
        aalpy -K summaries -a aal.csv
    """
    script = f'set -eo pipefail; PATH="{programs}:$PATH"{steps}'
    subprocess.run(["bash", "-c", script], cwd=folder, check=True)

    def mean_losses(name, key, count):
        table = pd.read_csv(folder / f"{name}.csv").query("SampleId == -1")
        return np.bincount(table[key] - 1, table["Loss"], count)

    def damage(rain):
        return np.append(0, fraction)[np.searchsorted(EDGES[:-1], rain, "right")]

    by_event = mean_losses("elt", "EventId", storms.catalogue.sizes["storm"])
    average = pd.read_csv(folder / "aal.csv")["MeanLoss"].iloc[0]
    terms = {"exposure": value, "damage": damage}
    compare("Oasis", storms, terms, by_event, mean_losses("plt", "Period", YEARS), average)


if __name__ == "__main__":
    rain = dx.open_dataset(DATA / "california_daily.nc")["prcp"].load()
    storms = dx.fit_events(rain, start_month=7).storms(YEARS, period=1 / 3).persist()
    stations = rain.isel(time=0, drop=True)
    value = xr.DataArray(
        np.random.default_rng(0).integers(1, 100, stations.size) * 1e4,
        stations.coords,
        stations.dims,
    )
    for program, place in zip((in_climada, in_oasis), sys.argv[1:], strict=True):
        with tempfile.TemporaryDirectory() as folder:
            program(place, Path(folder), storms, value)
