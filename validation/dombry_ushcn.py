"""The case study of Dombry, Ribatet and Stoev (section 6), on its own 424 USHCN stations.

Areas are in millions of km2, within the stations' convex hull.

Results
-------
Changes are of the mean cell area, with bootstrap limits.

                                                                    summer maxima     winter minima
    median cell area, million km², of a domain of 8.5               1.32              2.18
    stations with a probability over 0.3 around the record station  3                 70
    change after 1950, %                                            -38 (-65 to -12)  19 (-9 to 50)
    change after 1975, %                                            -21 (-52 to 14)   43 (4 to 79)
    in El Nino years, %                                             -47 (-82 to 4)    -6 (-53 to 42)
    in La Nina years, %                                             -53 (-92 to -14)  -3 (-57 to 44)
"""

import numpy as np
from common import DATA, nino34, row

import dxtreme as dx

PERIODS = {
    "1951 against before": {"early": "year <= 1950", "late": "year > 1950"},
    "1976 against before": {"early": "year <= 1975", "late": "year > 1975"},
}
PHASES = {"neutral": "abs(enso) <= 0.5", "El Nino": "enso > 0.5", "La Nina": "enso < -0.5"}


def seasonal_index(winter):
    """The mean of December to February under the year of its January, or of June to August."""
    index = nino34()
    year = index.index.year + winter * (index.index.month == 12)
    inside = index.index.month.isin((12, 1, 2) if winter else (6, 7, 8))
    return index[inside].groupby(year[inside]).mean().loc[1951:2010]


def show(season, name, table):
    base = float(table.area[0].mean())
    for k in range(1, table.sizes["stratum"]):
        change, limits = (
            100 * table.mean_anomaly[k].item() / base,
            100 * table.mean_limits[k].values / base,
        )
        shares = (f"{100 * float(x.mean()):.0f}%" for x in (table.lower[k] > 0, table.upper[k] < 0))
        label = name or f"{table.stratum[k].item()} ({table.n_blocks[k].item()} years)"
        row(season, label, f"{change:+.0f}% ({limits[0]:+.0f} to {limits[1]:+.0f})", *shares)


if __name__ == "__main__":
    results = {}
    for season, file, minima in (
        ("summer", "summer_maxima", False),
        ("winter", "winter_minima", True),
    ):
        data = results[season] = dx.read_stations(
            DATA / f"ushcn_{file}.csv", DATA / "ushcn_stations.csv"
        )
        record = data.station[(-data if minima else data).max("time").argmax("station")].item()
        around = dx.concurrence_probability(data, origin={"station": record}, minima=minima).p
        print(
            season,
            "stations with p > 0.3 around the record station",
            record,
            int((around > 0.3).sum()),
        )
        for interpolation in ("nearest", "spline"):
            area = dx.concurrence_area(data, minima=minima, interpolation=interpolation)
            print(
                interpolation,
                np.quantile(area / 1e6, [0.05, 0.5, 0.95]).round(2),
                f"of {area.domain_area / 1e6:.1f}",
            )
    row("season", "contrast", "mean area, with 90% limits", "stations larger", "smaller")
    for season, data in results.items():
        options = {"minima": season == "winter", "min_n": 6}
        for name, strata in PERIODS.items():
            show(season, name, dx.concurrence_contrast(data, strata, **options))
        enso = seasonal_index(season == "winter")
        show(
            season,
            "",
            dx.concurrence_contrast(data.sel(time=enso.index), PHASES, covariates=enso, **options),
        )
