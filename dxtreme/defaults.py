"""Defaults that several functions, the study file and the command have in common.

This module imports nothing, so the command can show them in its help at once.
"""

#: Of every interval, unless another is asked for.
CONFIDENCE = 0.9
#: Of every test.
SIGNIFICANCE = 0.05

#: A block has a maximum only if this share of its time steps was observed.
MIN_COVERAGE = 0.9
#: A site is fitted or ranked only if it has so many values.
MIN_N = 10

#: The quantile above which a day is extreme, in the models of daily values.
DAILY_QUANTILE = 0.95
#: The months of a season of heat waves.
SUMMER = (6, 7, 8)

#: The return periods whose levels a study stores, in years.
RETURN_PERIODS = (10, 100)
