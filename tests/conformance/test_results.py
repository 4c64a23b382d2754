"""What every fit offers."""

import html
import pickle
import warnings
from typing import Generic

import numpy as np
import pytest
from family_cases import (
    CASES,
    assert_same_fit,
    every_case,
    every_case_with_errors,
    for_cases,
)

import dxtreme as dx
from dxtreme.families import FAMILIES
from dxtreme.inference.results import Fit, estimate_of
from dxtreme.margins.results import MarginFit
from dxtreme.maxstable.pairwise_fit import PairwiseFit

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")

SQUARE = ("coefficient", "coefficient2")


def estimated(values, fit):
    """The values of the parameters that are not fixed, in order along a last axis."""
    sites = [dim for dim in fit.covariance.dims if dim not in SQUARE]
    shape = [fit.covariance.sizes[dim] for dim in sites]
    free = [name for name, p in fit.params.items() if p.attrs.get("comment") != "fixed"]
    columns = [values[name].transpose(*sites, ...).values.reshape(*shape, -1) for name in free]
    return np.concatenate(columns, axis=-1)


def test_every_family_has_a_case():
    assert {case.result for case in CASES} == {family.result for family in FAMILIES.values()}


def uncertain(fit):
    """All coefficients but the threshold of a Pareto fit, which is given."""
    return fit.covariance["coefficient"].values != "threshold"


@every_case
def test_the_class_is_flat_and_holds_one_estimate(case):
    shared = [base for base in (MarginFit, PairwiseFit) if isinstance(case.fit, base)]
    assert type(case.fit).__mro__ == (case.result, *shared, Fit, Generic, object)
    assert list(vars(case.fit)) == ["_estimate"]


@every_case
def test_errors_are_laid_out_like_the_parameters(case):
    params, stderr = case.fit.params, case.fit.stderr
    assert {k: v.sizes for k, v in stderr.items()} == {k: v.sizes for k, v in params.items()}
    assert np.isfinite(estimated(params, case.fit)).all()
    errors = estimated(stderr, case.fit)[..., uncertain(case.fit)]
    assert (errors > 0).all() if case.has_errors else np.isnan(errors).all()


@every_case_with_errors
def test_the_covariance_has_the_squared_errors_on_its_diagonal(case):
    covariance, errors = case.fit.covariance, estimated(case.fit.stderr, case.fit)
    assert covariance.dims[-2:] == SQUARE
    own = uncertain(case.fit)
    covariance, errors = covariance.isel(dict.fromkeys(SQUARE, own)), errors[..., own]
    correlation = covariance.values / (errors[..., None] * errors[..., None, :])
    np.testing.assert_allclose(np.diagonal(correlation, axis1=-2, axis2=-1), 1)
    np.testing.assert_allclose(correlation, correlation.mT, atol=1e-9)
    assert np.linalg.eigvalsh(correlation).min() > 0


@every_case
def test_the_summary_has_a_row_for_each_coefficient(case):
    fit, table = case.fit, case.fit.summary()
    values, errors = estimated(fit.params, fit), estimated(fit.stderr, fit)
    assert list(table.index) == fit.covariance["coefficient"].values.tolist()
    if values.ndim > 1:
        sites = tuple(range(values.ndim - 1))
        spread = [*np.quantile(values, [0.05, 0.5, 0.95], sites), np.median(errors, sites)]
        np.testing.assert_allclose(table.T, spread)
    else:
        np.testing.assert_allclose(table[["estimate", "stderr"]].T, [values, errors])
        half = fit.summary(0.5)
        ends = [table["lower"], half["lower"], values, half["upper"], table["upper"]]
        assert (np.diff(ends, axis=0) > 0).all()
    with pytest.raises(dx.InputError, match="between 0 and 1"):
        fit.summary(90)


@every_case
def test_each_doubt_is_raised_once_and_shown(case):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always", dx.DxtremeWarning)
        fit = case.fit_to(
            case.data.isel(time=slice(int(case.data.sizes["time"] * case.short_share)))
        )
        case.quantity(fit)
    raised = [w.message.doubt for w in heard if w.category is dx.DxtremeWarning]
    # The quantity is for a year long after this short record. That doubt is not the fit's own.
    raised = [doubt for doubt in raised if doubt.code != "extrapolation"]
    assert "short_record" in {doubt.code for doubt in fit.doubts}
    assert sorted(map(repr, raised)) == sorted(map(repr, fit.doubts))
    assert all(str(doubt) in repr(fit) for doubt in fit.doubts)


@every_case
def test_text_and_html_name_every_coefficient(case):
    text, page = repr(case.fit), case.fit._repr_html_()
    assert html.escape(text.splitlines()[0]) in page
    assert all(name in text and name in page for name in case.fit.summary().index)


@for_cases(lambda case: issubclass(case.result, MarginFit))
def test_margins_give_limits_periods_and_the_frechet_scale(case):
    fit = case.fit
    at = {"year": 2000} if "year" in estimate_of(fit).covariates else {}
    level = fit.return_level(50, at)
    np.testing.assert_allclose(fit.return_period(level, at), 50)
    limits = fit.return_level_interval(50, at)
    assert ((limits.sel(bound="lower") < level) & (level < limits.sel(bound="upper"))).all()
    # On the unit Frechet scale, 1 / z is exponential with mean 1.
    rate = 1 / fit.to_frechet()
    assert abs(rate.mean() - 1) < 3 / rate.sizes["time"] ** 0.5


@every_case
def test_a_fit_can_be_pickled(case):
    assert_same_fit(case, pickle.loads(pickle.dumps(case.fit)))
