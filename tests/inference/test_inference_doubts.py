"""The doubts of formulas, replicates and comparisons. Data is simulated."""

from samples import expecting, gev_series, raised

import dxtreme as dx


def test_a_term_that_repeats_another_is_in_doubt():
    maxima = gev_series(50)
    assert raised(dx.fit_gev, maxima, location="1 + year") == []
    assert raised(dx.fit_gev, maxima, location="1 + year + I(2 * year)") == ["aliased_terms"]


def test_a_spline_is_in_doubt_beyond_its_record():
    fit = dx.fit_gev(gev_series(50), location="1 + bs(year, df=3)", shape=0.1)
    assert raised(fit.at, year=[1950, 1999]) == []
    assert raised(fit.at, year=2005) == ["extrapolated_spline"]


@expecting("trend")
def test_replicates_with_too_few_years_are_in_doubt():
    maxima = gev_series(40, 2)
    assert raised(dx.bootstrap, dx.fit_gev(maxima, shape=0), 30) == []
    maxima[11:, 1] = float("nan")  # About half of the resamples draw under ten of these years.
    assert raised(dx.bootstrap, dx.fit_gev(maxima, shape=0), 30) == ["failed_replicates"]


def test_a_comparison_of_a_bootstrap_with_a_fit_is_in_doubt():
    maxima = gev_series(50)
    gev = dx.fit_gev(maxima)
    gumbel = dx.fit_gev(maxima, shape=0)
    assert raised(dx.compare, {"gev": gev, "gumbel": gumbel}) == []
    assert raised(dx.compare, {"gev": gev, "gumbel": dx.bootstrap(gumbel, 5)}) == ["mixed_criteria"]
