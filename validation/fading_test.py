"""Size and power of the test of fading dependence, in the design of Table 4 of Koh et al.

Usage: fading_test.py [repetitions]

Results
-------
Each case has 400 records. Persistent data carries 0.7 of each step over to the next. Student's data
has 3 degrees of freedom, and is max-stable only in the limit. Shares are in percent, with one Monte
Carlo standard error after the ± sign.

    data                      rejected at 5%
    logistic 0.1              5.5 ± 1.1
    logistic 0.5              6.8 ± 1.3
    logistic 0.9              5.2 ± 1.1
    logistic, persistent 0.5  7.5 ± 1.3
    normal 0.1                100.0 ± 0.0
    normal 0.5                100.0 ± 0.0
    normal 0.9                67.2 ± 2.3
    normal 0.99               15.0 ± 1.8
    normal, persistent 0.5    100.0 ± 0.0
    Student 0.5               11.8 ± 1.6
    Student 0.9               4.8 ± 1.1
"""

import sys

import numpy as np
from common import percent, repeat, row
from koh_test import sample
from scipy import signal

import dxtreme as dx

CASES = [
    *(("logistic", strength) for strength in (0.1, 0.5, 0.9)),
    ("logistic, persistent", 0.5),
    *(("normal", strength) for strength in (0.1, 0.5, 0.9, 0.99)),
    ("normal, persistent", 0.5),
    *(("Student", strength) for strength in (0.5, 0.9)),
]


def series(kind, strength, rng):
    data = sample("logistic" if "logistic" in kind else "normal", strength, rng)
    if kind == "Student":  # With 3 degrees of freedom.
        return data / np.sqrt(rng.chisquare(3, (len(data), 1, 1)))
    if kind == "normal, persistent":
        return data.copy(data=signal.lfilter([1], [1, -0.7], data.values, axis=0))
    if kind == "logistic, persistent":  # A moving maximum of max-stable fields is one too.
        return data.copy(data=np.max([0.7**k * np.roll(data.values, k, 0) for k in range(12)], 0))
    return data


def fading(seed, kind, strength):
    data = series(kind, strength, np.random.default_rng(seed))
    return float(dx.maxstability_test(data, block=240, statistic="fading").pvalue)


if __name__ == "__main__":
    row("data", "rejected at 5%")
    for kind, strength in CASES:
        found = repeat(
            fading, int(sys.argv[1]) if len(sys.argv) > 1 else 1000, kind=kind, strength=strength
        )
        row(f"{kind} {strength}", percent(found <= 0.05))
