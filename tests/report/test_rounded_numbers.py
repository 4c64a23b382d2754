import numpy as np
import pandas as pd
import pytest

from dxtreme.study.rounding import rounded_table, rounded_to_limits, significant


@pytest.mark.parametrize(
    ("numbers", "expected"),
    [
        ((23.4971, 22.7951, 24.2847), "23.5 22.8 24.3"),
        ((101325.26, 101301.4, 101351.9), "101,325 101,301 101,352"),
        ((5742344.0, 4038614.0, 7375040.0), "5,700,000 4,000,000 7,400,000"),
        ((1.2345e-4, 1.01e-4, 1.62e-4), "0.000123 0.000101 0.000162"),
        ((1.2345e-8, 1.01e-8, 1.62e-8), "1.23e-08 1.01e-08 1.62e-08"),
        # A wild upper limit does not wipe out the estimate.
        ((84.516, 62.749, 1.2345e6), "85 63 1,230,000"),
        ((84.516, 62.749, np.inf), "85 63 inf"),
        # The side of zero on which a limit lies stays visible.
        ((1.52, 0.021, 3.1), "1.5 0.02 3.1"),
        ((1.52, -1e-9, 3.1), "1.5 0.0 3.1"),
        # An estimate on the edge of its domain.
        ((2.0, 1.6432, 2.0), "2.00 1.64 2.00"),
        ((312.4567, np.nan, np.nan), "312.5 nan nan"),
    ],
)
def test_a_value_keeps_the_digits_that_its_limits_support(numbers, expected):
    assert " ".join(rounded_to_limits(*numbers)) == expected


def test_rounding_moves_no_number_by_more_than_a_tenth_of_the_way_to_a_limit():
    rng = np.random.default_rng(0)
    for _ in range(2000):
        estimate = rng.normal() * 10 ** rng.uniform(-8, 9)
        below, above = abs(estimate) * 10 ** rng.uniform(-4, 1, 2)
        exact = np.array([estimate, estimate - below, estimate + above])
        shown = [float(text.replace(",", "")) for text in rounded_to_limits(*exact)]
        assert (abs(shown - exact) <= 0.1001 * np.array([min(below, above), below, above])).all()


def test_significant_digits():
    values = 0.0, 0.5, 0.50123, 9.97, 1234567.0, -0.012345
    assert [significant(x, 2) for x in values] == ["0", "0.5", "0.50", "10", "1,200,000", "-0.012"]


def test_each_row_of_a_table_is_rounded_by_its_own_error():
    columns = {"estimate": [305.5123, 0.053423, 1.23456], "stderr": [0.52, 0.0111, np.nan]}
    table = rounded_table(pd.DataFrame(columns | {"ess": [1234.6] * 3}))
    expected = [["305.5", "0.5", "1,235"], ["0.053", "0.011", "1,235"], ["1.23", "", "1,235"]]
    assert table.to_numpy().tolist() == expected
