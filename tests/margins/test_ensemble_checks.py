"""Whether the members of an ensemble are independent, and like an observed record."""

import numpy as np
import pytest
import xarray as xr
from ensemble_samples import simulated_ensemble
from scipy import stats

import dxtreme as dx


def test_the_correlation_is_that_of_friedmans_test():
    ensemble = simulated_ensemble(shared=0.3).isel(site=0)
    found = dx.member_independence(ensemble, "member", detrend=False)
    pairs = stats.spearmanr(ensemble.values).statistic[np.triu_indices(10, 1)]
    assert float(found.correlation) == pytest.approx(pairs.mean())
    assert float(found.effective_members) == pytest.approx(10 / (1 + 9 * pairs.mean()))
    chi2 = stats.friedmanchisquare(*ensemble.values).statistic
    ratio = 9 * chi2 / (10 * 29 - chi2)  # Iman and Davenport's form.
    assert float(found.pvalue) == pytest.approx(stats.f.sf(ratio, 29, 29 * 9))


def test_a_trend_and_gaps_are_no_dependence_but_shared_years_are():
    ensemble = simulated_ensemble(sites=300)
    ensemble = (ensemble + ensemble.year).where((ensemble.year > 1990) | (ensemble.member < 4))
    found = dx.member_independence(ensemble, "member")
    assert stats.kstest(found.pvalue, "uniform").pvalue > 0.01
    assert dx.member_independence(ensemble, "member", detrend=False).significant.mean() > 0.2
    assert dx.member_independence(simulated_ensemble(20, shared=0.4), "member").significant.all()


def test_one_more_member_is_faithful_and_a_biased_record_is_not():
    every = simulated_ensemble(sites=300, members=6, shared=0.2)
    ensemble, observed = every.isel(member=slice(5)), every.isel(member=5, drop=True)
    found = dx.ensemble_fidelity(ensemble, observed, "member", n=199)
    assert ((found.pvalue <= 0.05).mean("site") < 0.09).all()
    first = observed.values[:, 0]
    moments = first.mean(), first.std(ddof=1), stats.skew(first), 3 + stats.kurtosis(first)
    np.testing.assert_allclose(found.observed[0], moments)
    wetter = dx.ensemble_fidelity(ensemble[..., :20], observed[:, :20] + 12, "member", n=199)
    above = (wetter.observed > wetter.ensemble_limits.sel(bound="upper"))[:, 0]
    assert wetter.significant.sel(statistic="mean").mean() > 0.9 and above.mean() > 0.9


def test_records_are_matched_by_year_and_site_in_any_chunks():
    every = simulated_ensemble(sites=4).assign_coords(site=list("abcd"))
    ensemble, observed = every[:, 1:].copy(), every[5:, 0].drop_vars("member")
    ensemble[:20, :3], observed[8:, 3] = np.nan, np.nan
    expected = dx.ensemble_fidelity(ensemble[5:], observed, "member", n=99)
    assert expected.pvalue.notnull().all("statistic").values.tolist() == [True] * 3 + [False]
    dated = observed.rename(year="time").assign_coords(
        time=xr.date_range("1986", "2010", freq="YS")
    )
    lazy = ensemble[5:].chunk(member=4, site=3)
    xr.testing.assert_equal(
        dx.ensemble_fidelity(lazy, dated[::-1, ::-1].T, "member", n=99), expected
    )
    longer = dx.ensemble_fidelity(ensemble, observed, "member", n=99)
    xr.testing.assert_equal(longer.observed, expected.observed)
    xr.testing.assert_equal(*(dx.member_independence(x, "member") for x in (lazy, ensemble[5:])))


def test_the_members_at_svalbard_are_independent(data_dir):
    rain = dx.open_dataset(data_dir / "svalbard_ensemble.nc")["rain"]
    found = dx.member_independence(rain, "ensemble")
    assert found.pvalue.dims == ("leadtime",)
    assert (abs(found.correlation) < 0.03).all()


def test_bad_input_names_the_cure():
    ensemble = simulated_ensemble(sites=2).assign_attrs(units="mm")
    observed = ensemble.isel(member=0, drop=True)
    monthly = ensemble.assign_coords(year=xr.date_range("2000", periods=30, freq="MS"))
    for arguments, message in [
        ((ensemble, observed, "run"), "There are: member, site"),
        ((ensemble, observed, "year"), "other than time"),
        ((ensemble[:, :1], observed, "member"), "one member"),
        ((monthly, observed, "member"), "several blocks a year"),
        ((ensemble, observed[:9], "member"), "share 9 years"),
        ((ensemble, observed.assign_attrs(units="m"), "member"), "units m and mm"),
        ((ensemble, observed[:, :1], "member"), "not on the sites"),
        ((ensemble, ensemble, "member"), "not on the sites"),
    ]:
        with pytest.raises(dx.InputError, match=message):
            dx.ensemble_fidelity(*arguments)
