"""The answer depends on the values and their labels, and not on how they are held."""

import numpy as np
import pytest
import xarray as xr
from family_cases import (
    assert_same_fit,
    every_case,
    every_optimised_case,
    for_cases,
)
from samples import nothing_computed

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")


def assert_same_quantity(found, right, rtol):
    assert np.isfinite(right).all()
    found = found.sel({dim: right[dim] for dim in right.indexes}).transpose(*right.dims)
    np.testing.assert_allclose(found, right, rtol=rtol)


def in_chunks(data):
    return data.chunk({dim: size // 3 + 1 for dim, size in data.sizes.items()})


@every_case
def test_chunks_change_nothing(case):
    fit = case.fit_to(in_chunks(case.data))
    xr.testing.assert_allclose(fit.params.compute(), case.fit.params, rtol=1e-8)
    xr.testing.assert_allclose(fit.stderr.compute(), case.fit.stderr, rtol=1e-6)
    assert fit.doubts == case.fit.doubts


@for_cases(lambda case: case.is_lazy)
def test_a_lazy_fit_waits_to_be_computed(case):
    with nothing_computed():
        fit = case.fit_to(in_chunks(case.data))
        assert fit.params.chunks and fit.stderr.chunks and fit.covariance.chunks
        assert "compute()" in repr(fit)
    assert_same_fit(case, fit.compute())
    assert_same_fit(case, fit.persist().compute())
    assert fit.summary().equals(case.fit.summary())


@every_optimised_case
def test_the_order_of_axes_and_of_sites_changes_nothing(case):
    turned = case.data.transpose(*case.data.dims[::-1]).isel(x=slice(None, None, -1))
    assert_same_quantity(case.quantity(case.fit_to(turned)), case.quantity(case.fit), 1e-6)


@every_optimised_case
def test_levels_follow_the_unit_and_dependence_ignores_it(case):
    origin = 0 if case.has_origin else 273
    other = (1e-3 * case.data + origin).assign_attrs(units="m")
    found = case.quantity(case.fit_to(other))
    if case.is_level:
        assert found.attrs["units"] == "m"
        found = (found - origin) / 1e-3
    assert_same_quantity(found, case.quantity(case.fit), 1e-5)


@every_optimised_case
def test_missing_years_and_empty_sites_are_as_if_absent(case):
    data, time = case.data, case.data["time"]
    year = time if time.dtype.kind == "i" else time.dt.year
    kept = year < year[-1].item()
    padded = data.where(kept).reindex(x=[*data["x"].values, data["x"].values[-1] + 1])
    right = case.quantity(case.fit_to(data.sel(time=kept)))
    assert_same_quantity(case.quantity(case.fit_to(padded)), right, 1e-5)
