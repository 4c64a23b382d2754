import dask
import numpy as np
import oracles
import pytest
import xarray as xr
from samples import frechet_field, gev_series, gumbel_field, tiles_of

import dxtreme as dx
from dxtreme.inference.results import estimate_of


def resample(data, seed, b, years=1):
    """Replicate b as a copy of the data, with the times that it drew."""
    year = data.time.dt.year.values if data.time.dtype.kind == "M" else data.time.values
    unit = (year - year[0]) // years
    drawn = np.random.default_rng([seed, b]).integers(unit.max() + 1, size=unit.max() + 1)
    rows = np.concatenate([np.flatnonzero(unit == u) for u in drawn])
    times = (
        xr.date_range("1900", periods=len(rows), freq="MS")
        if data.time.dtype.kind == "M"
        else np.arange(len(rows))
    )
    return data[rows].assign_coords(time=times), rows


@pytest.fixture(scope="module")
def boot():
    return dx.bootstrap(dx.fit_maxstable(gumbel_field(), dx.BrownResnick()), 60, seed=3)


# A copy of a resample repeats its years, which the checks take for faults of the record.
@pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
@pytest.mark.parametrize("margins", ["gev", "ranks", "frechet", "lmoments"])
@pytest.mark.parametrize("monthly", [False, True])
def test_a_replicate_is_a_fit_to_resampled_data(margins, monthly):
    data = frechet_field(4, 4, 12 * 41 if monthly else 41)
    data = data if margins == "frechet" else np.log(data)
    data = (
        data.assign_coords(time=xr.date_range("1980", periods=len(data), freq="MS"))
        if monthly
        else data
    )
    data[2:5, 1, 1] = np.nan

    def fit(values):
        chosen = dx.fit_gev(values, method=margins) if margins == "lmoments" else margins
        return dx.fit_maxstable(values, dx.BrownResnick(), margins=chosen, max_distance=2)

    replicates = dx.bootstrap(fit(data), 3, block=2, seed=7).replicates
    for b in range(3):
        expected = fit(resample(data, 7, b, 2)[0]).params
        xr.testing.assert_allclose(replicates.sel(replicate=b, drop=True), expected, rtol=2e-5)


@pytest.mark.parametrize("chunks", [None, {"site": 2}])
def test_margin_replicates_keep_each_value_with_its_covariates(chunks):
    data = gev_series(60, 3)
    fit = dx.fit_gev(data.chunk(chunks) if chunks else data, location="1 + year")
    boot = dx.bootstrap(fit, 27, seed=2)
    copy, rows = resample(data, 2, 26)
    original_year = copy.time.copy(data=data.time.values[rows]).rename("when")
    expected = dx.fit_gev(copy, location="1 + when", covariates=original_year).params
    for name in expected:
        np.testing.assert_allclose(boot.replicates[name][26], expected[name], rtol=1e-6)
    limits = boot.intervals(statistic=lambda f: f.return_level(50, year=2000))
    assert limits.dims == ("site", "bound") and (limits[:, 0] < limits[:, 1]).all()
    assert (boot.failed == 0).all()


def test_margin_criterion_of_one_series():
    data = gev_series(shape=0)[:, 0]
    boot = dx.bootstrap(dx.fit_gev(data, shape=0), 10)
    logliks = [oracles.gev_loglik(data, *row) for row in boot.replicates.to_array().values.T]
    assert boot.clic == pytest.approx(2 * boot.fit.loglik - 4 * np.mean(logliks))


def test_intervals_and_bias_correction_follow_their_definitions(boot):
    length, smooth = boot.replicates["range"].values, boot.replicates.smooth.values
    model = boot.fit.model
    np.testing.assert_allclose(
        boot.intervals(0.8, method="percentile")["range"], np.quantile(length, [0.1, 0.9])
    )
    basic = boot.intervals(0.8)
    np.testing.assert_allclose(basic["range"], model.range**2 / np.quantile(length, [0.9, 0.1]))
    upper_first = np.quantile(smooth, [0.9, 0.1])
    odds = (model.smooth / (2 - model.smooth)) ** 2 / (upper_first / (2 - upper_first))
    np.testing.assert_allclose(basic.smooth, 2 * odds / (1 + odds))
    assert basic.ratio.values.tolist() == [1, 1] and basic.bound.values.tolist() == [
        "lower",
        "upper",
    ]
    assert boot.bias_corrected()["range"] == pytest.approx(
        model.range**2 / np.exp(np.log(length).mean())
    )


def test_statistics_on_their_own_scale(boot):
    def odds(theta):
        return (theta - 1) / (2 - theta)

    thetas = [
        dx.BrownResnick(range=r, smooth=s).extremal_coefficient(2)
        for r, s, *_ in boot.replicates.to_array().values.T
    ]
    found = boot.intervals(
        statistic=lambda f: f.model.extremal_coefficient(2), transform="extremal_coefficient"
    )
    expected = odds(boot.fit.model.extremal_coefficient(2)) ** 2 / odds(
        np.quantile(thetas, [0.95, 0.05])
    )
    np.testing.assert_allclose(odds(found), expected)
    curve = boot.intervals(
        statistic=lambda f: f.extremal_coefficient([1, 2]), transform="extremal_coefficient"
    )
    np.testing.assert_allclose(curve.sel(distance=2), found)


def test_criterion_uses_the_original_data_and_margins(boot):
    z = boot.fit.margins.to_frechet()
    logliks = [
        dx.pairwise_loglik(
            z, dx.BrownResnick(range=r, smooth=s), max_distance=boot.fit.max_distance
        )
        for r, s, *_ in boot.replicates.to_array().values.T
    ]
    assert boot.clic == pytest.approx(2 * boot.fit.loglik - 4 * np.mean(logliks), rel=1e-12)


def test_replicates_ignore_how_the_work_is_shared(boot):
    for budget in ("1GiB", "100kB"):
        with tiles_of(4000), dask.config.set({"dxtreme.worker-budget": budget}):
            other = dx.bootstrap(
                dx.fit_maxstable(gumbel_field().chunk(x=3), dx.BrownResnick()), 7, seed=3
            )
        xr.testing.assert_allclose(
            other.replicates, boot.replicates.isel(replicate=slice(7)), rtol=1e-9
        )


def test_replicates_stay_on_the_estimates_branch():
    data = frechet_field(7, 7, 60, ratio=0.6, angle=np.pi / 2)
    fit = dx.fit_maxstable(data, dx.BrownResnick(ratio=None, angle=None), margins="frechet")
    angles = dx.bootstrap(fit, 40).replicates.angle
    assert abs(angles - fit.params.angle).max() < 0.4 and (abs(angles) > np.pi / 2).any()


@pytest.mark.filterwarnings("ignore:.*ended on a bound")
def test_failed_replicates_are_counted_and_left_as_nan():
    # Only two years tell range from smooth, and some resamples miss both.
    data = frechet_field(1, 3, 30, range=3)
    data[2:, 0, 2] = np.nan
    fit = dx.fit_maxstable(data, dx.BrownResnick(), margins="frechet")
    missed = np.array([not np.isin([0, 1], resample(data, 0, b)[1]).any() for b in range(40)])
    with pytest.warns(dx.DxtremeWarning, match=f"^{missed.sum()} of 40 replicates failed"):
        boot = dx.bootstrap(fit, 40)
    np.testing.assert_array_equal(boot.replicates["range"].isnull(), missed)
    assert boot.failed == missed.sum() > 0 and "failed" in repr(boot)
    limits = boot.intervals(statistic=lambda f: f.model.range, method="percentile")
    np.testing.assert_allclose(limits, np.nanquantile(boot.replicates["range"], [0.05, 0.95]))


def test_failures_of_margins_are_counted_per_site():
    data = gev_series(40, 3)
    data[11:, 1], data[:, 2] = np.nan, np.nan
    with pytest.warns(dx.DxtremeWarning, match="replicates failed, in 1 fits"):
        boot = dx.bootstrap(dx.fit_gev(data, shape=0), 30)
    short = sum((resample(data, 0, b)[1] < 11).sum() < 10 for b in range(30))
    assert boot.failed.values.tolist() == [0, short, 0]


def test_intervals_at_a_bound_are_percentile_intervals():
    from dxtreme.inference.formulas.parameters import EXPONENT
    from dxtreme.inference.limits import corrected, interval

    replicates = np.minimum(np.linspace(1.8, 2.1, 31), 2)
    for estimate in (1.95, 2.0):
        found = interval(np.array(estimate), replicates, EXPONENT, 0.9, True)
        np.testing.assert_allclose(found, np.quantile(replicates, [0.05, 0.95]))
        assert 1.95 < corrected(np.array(estimate), replicates, EXPONENT) <= 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda b: dx.bootstrap(b.fit, 1), "n must be a whole number"),
        (lambda b: dx.bootstrap(b.fit, block="20D"), "number of years"),
        (lambda b: dx.bootstrap(b.fit, block=30), "too few to resample"),
        (lambda b: dx.bootstrap(b.fit, seed=None), "seed must be"),
        (lambda b: dx.bootstrap(b), "result of a fit_"),
        (lambda b: b.intervals(90), "between 0 and 1"),
        (lambda b: b.intervals(method="bca"), "'basic', 'percentile'"),
        (lambda b: b.intervals(transform="log"), "goes with statistic"),
        (
            lambda b: b.intervals(statistic=lambda f: -1.0, transform="log"),
            "needs a statistic from 0",
        ),
        (
            lambda b: dx.bootstrap(
                dx.fit_maxstable(
                    gumbel_field()[5:], estimate_of(b.fit).model, margins=b.fit.margins
                )
            ),
            "fitted to other maxima",
        ),
    ],
)
def test_bad_calls_name_the_cure(boot, call, message):
    with pytest.raises(ValueError, match=message):
        call(boot)


def test_a_thinned_start_changes_neither_replicates_nor_criterion(monkeypatch):
    fit = dx.fit_maxstable(gumbel_field(ny=30, nx=30), dx.BrownResnick())
    exact = dx.bootstrap(fit, 8)
    monkeypatch.setattr("dxtreme.maxstable.fitting.likelihood.MIN_TERMS", 0)
    thinned = dx.bootstrap(fit, 8)
    xr.testing.assert_allclose(thinned.replicates, exact.replicates, rtol=1e-4)
    # The penalty, which is the only part that thinning touches.
    penalties = [boot.clic + 2 * fit.loglik for boot in (thinned, exact)]
    assert penalties[0] == pytest.approx(penalties[1], rel=0.01) and thinned.clic != exact.clic
