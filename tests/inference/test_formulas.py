import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import daily_series, gev_series

import dxtreme as dx
from dxtreme.data.covariates import covariate_table
from dxtreme.data.time.blocks import Blocks
from dxtreme.inference.formulas.design import Design

TABLE = pd.DataFrame({"x": np.linspace(1, 3, 60), "month": np.arange(60) % 12 + 1.0})


@pytest.mark.parametrize(
    "formula",
    [
        "open(year)",
        "I(eval(year))",
        "np.log(year)",
        "I(year.real)",
        "I(year[0])",
        "I(__import__)",
        "{year}",
        "`year`",
        "Q('year')",
        "y ~ year",
        "I(9**9**9)",
        "poly(year, 100000)",
        "cr(year, df=print(1))",
        "bs(year, _state=1)",
        "I([x for x in year])",
        "I(lambda: 1)",
        "year # comment",
        "",
        "year" + " + year" * 100,
    ],
)
def test_anything_undocumented_is_refused_unevaluated(formula, monkeypatch):
    monkeypatch.setattr("formulaic.model_matrix", lambda *_, **__: pytest.fail("evaluated"))
    with pytest.raises(ValueError, match="Cannot use the formula"):
        dx.fit_gev(gev_series(), location=formula)


@pytest.mark.parametrize(
    "formula", ["year**2", "year^2", "year - 2000", "year / 10", "2 * year", "1 + year + 5"]
)
def test_arithmetic_between_terms_points_to_I(formula):
    with pytest.raises(ValueError, match=r"Write I\("):
        dx.fit_gev(gev_series(), location=formula)


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("x - 1", 1),
        ("x * month", 4),
        ("log(x) + sqrt(x) + exp(x) + abs(x - 2) + I(x > 2) + log10(month)", 7),
        ("center(x) + sin(pi * month / 6)", 3),
        ("bs(x, df=5)", 6),
        ("cr(x, df=4)", 4),
        ("cc(month, df=4, lower_bound=0.5, upper_bound=12.5)", 4),
        ("poly(x, 2)", 3),
        ("C(month)", 12),
        ("radial(x, 3):cyclic(month, 4)", 10),
    ],
)
def test_a_design_keeps_its_knots_for_new_rows(formula, columns):
    design = Design(formula, TABLE)
    assert len(design.terms) == columns
    np.testing.assert_allclose(design.matrix(TABLE[7:9]), design.fitted_matrix[7:9], atol=1e-12)


def test_kohs_bases():
    knots = np.linspace(*np.quantile(TABLE.x, [0.1, 0.9]), 3)
    expected = np.abs(TABLE[["x"]].to_numpy() - knots) ** 3
    np.testing.assert_allclose(Design("0 + radial(x, 3)", TABLE).fitted_matrix, expected)
    rows = Design("0 + cyclic(month, 4)", TABLE).matrix(
        pd.DataFrame({"month": [0.5, 4.5, 12.5, 2.5]})
    )
    np.testing.assert_allclose(48 * rows, [[32, 8, 8], [8, 32, 8], [32, 8, 8], [23, 23, 2]])


def test_aliased_columns_and_extrapolation_are_announced():
    with pytest.warns(dx.DxtremeWarning, match=r"dropped: I\(2 \* year\)"):
        dx.fit_gev(gev_series(), location="year + I(2 * year)")
    fit = dx.fit_gev(gev_series(), location="bs(year, df=4)")
    with pytest.warns(dx.DxtremeWarning, match="from 1950 to 1999"):
        assert fit.return_level(10, year=2001).notnull()
    with pytest.raises(ValueError, match="not finite at"):
        dx.fit_gev(gev_series(), location="log(year - 1960)")


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_covariates_are_averaged_over_each_block(calendar):
    winters = Blocks.of(
        dx.block_maxima(daily_series(end="2003-12-01", calendar=calendar), months=(12, 1, 2))
    )
    index = pd.Series(np.arange(60.0), pd.date_range("2000", periods=60, freq="ME"), name="soi")
    array = xr.DataArray(index.to_numpy(), {"time": index.index}, name="soi")
    for form in (index, index.to_period().to_frame(), array, array.to_dataset()):
        assert covariate_table(winters, form, ["soi"]).soi.tolist() == [12, 24, 36]
    yearly = pd.Series([5.0, 6, 7], [2000, 2001, 2002], name="soi")
    assert covariate_table(winters, yearly, ["soi"]).soi.tolist() == [5, 6, 7]
    with pytest.raises(ValueError, match="missing for 1 blocks, starting 2002-12"):
        covariate_table(winters, index[:37], ["soi"])
