"""Each doubt of a max-stable or local fit is raised on its fault, and its advice cures it."""

import numpy as np
import pytest
import xarray as xr
from samples import codes, frechet_field, grid, gumbel_field, only_doubt, raised

import dxtreme as dx

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
MODEL = dx.BrownResnick()


def ranked(maxima, model=MODEL, **options):
    return dx.fit_maxstable(maxima, model, margins="ranks", **options)


def monthly(fields):
    return fields.assign_coords(time=xr.date_range("1980", periods=len(fields), freq="MS"))


@pytest.mark.parametrize("margins", ["gev", "ranks"])
def test_sound_maxima_raise_no_doubt(margins):
    assert dx.fit_maxstable(gumbel_field(), MODEL, margins=margins).doubts == []
    assert dx.fit_local(gumbel_field(), MODEL, radius=4, margins=margins).doubts == []


def test_a_family_that_cannot_reach_independence_departs_from_weak_dependence():
    weak = gumbel_field(n=80, range=0.7, smooth=1)
    with pytest.warns(dx.DxtremeWarning, match="departs from the empirical") as heard:
        fit = ranked(weak, dx.Schlather(smooth=1))
    assert [warning.message.doubt for warning in heard] == fit.doubts
    assert "overstates" in only_doubt(fit, "dependence_misfit").finding
    check = fit.validate(weak)
    assert (check.empirical - check.fitted).max() > 0.08
    assert "dependence_misfit" not in codes(ranked(weak))


def test_a_wrong_fixed_range_departs_until_it_is_freed():
    maxima, short = gumbel_field(), dx.BrownResnick(range=0.6)
    fits = ranked(maxima, short), dx.fit_local(maxima, short, radius=4, margins="ranks")
    for fit in fits:
        assert "understates" in only_doubt(fit, "dependence_misfit").finding


def test_a_misfit_names_its_region():
    halves = gumbel_field(n=80), gumbel_field(n=80, range=0.4, seed=1)
    maxima = xr.concat([halves[0], halves[1].assign_coords(x=halves[1].x + 7)], "x")
    regions = xr.where(maxima.x < 7, "west", "east")
    fit = ranked(maxima, dx.BrownResnick(range=2.5, smooth=1.1, ratio=None), regions=regions)
    doubt = only_doubt(fit, "dependence_misfit")
    assert "(east)" in doubt.finding and (doubt.sites == (maxima.x >= 7)).all()
    assert "dependence_misfit" not in codes(ranked(maxima, regions=regions))


def test_dependence_fades_in_a_gaussian_field_and_not_in_a_max_stable_one():
    y, x = np.indices((10, 10)).reshape(2, -1)
    root = np.linalg.cholesky(np.exp(-np.hypot(x[:, None] - x, y[:, None] - y) / 5))
    stable = gumbel_field(ny=10, nx=10, n=200)
    normal = np.random.default_rng(0).normal(size=(200, 100)) @ root.T
    fit = ranked(stable.copy(data=normal.reshape(stable.shape)), max_distance=3)
    assert "overstates" in only_doubt(fit, "dependence_fades").finding
    assert ranked(stable, max_distance=3).doubts == []


def test_a_common_trend_passes_for_dependence_until_the_margins_have_it():
    sound = gumbel_field(n=60)
    maxima = sound + 0.2 * (sound.time - 1960)
    fit = ranked(maxima)
    assert 'location="1 + year"' in only_doubt(fit, "trend").advice
    cured = dx.fit_maxstable(maxima, MODEL, margins=dx.fit_gev(maxima, location="1 + year"))
    assert cured.doubts == []
    assert fit.params["range"] > 2 * cured.params["range"]


def test_a_short_record_is_doubted_once():
    short = gumbel_field(n=12)
    assert "12 years" in only_doubt(ranked(short), "short_record").finding
    margins = dx.fit_gev(short)
    assert only_doubt(dx.fit_maxstable(short, MODEL, margins=margins), "short_record")


def test_persistent_months_shrink_standard_errors_and_the_bootstrap_allows_for_it():
    sound = monthly(frechet_field(ny=4, nx=4, n=360))
    lasting = sound.copy(data=sound.values[::4].repeat(4, axis=0))
    model = dx.BrownResnick(smooth=1.1)
    assert dx.fit_maxstable(sound, model, margins="frechet").doubts == []
    fit = dx.fit_maxstable(lasting, model, margins="frechet")
    assert only_doubt(fit, "persistent_blocks")
    # Four copies of each field make the true error twice the one that takes them as independent.
    spread = dx.bootstrap(fit, 60, seed=0).replicates["range"].std()
    assert 1.4 < spread / fit.stderr["range"] < 2.8


def test_cells_near_a_pole_need_weights():
    cap = xr.Dataset(coords={"lat": np.arange(0, 90, 4.0), "lon": np.arange(0, 360, 10.0)})
    maxima = dx.simulate(dx.BrownResnick(range=800, smooth=1), cap, 20, seed=0)
    options = {"margins": "frechet", "max_distance": 700}
    assert only_doubt(dx.fit_maxstable(maxima, MODEL, **options), "uneven_pairs")
    assert "uneven_pairs" not in codes(dx.fit_maxstable(maxima, MODEL, weights="area", **options))


def test_constant_sites_are_left_out_and_masked_ones_are_no_doubt():
    maxima = gumbel_field()
    assert only_doubt(ranked(maxima.where(maxima.x > 0, 3.0)), "sites_left_out").finding[0] == "6"
    assert ranked(maxima.where(maxima.x > 0)).doubts == []


@pytest.mark.parametrize("spoil", [lambda x: 5 * (x / 5).round(), lambda x: x.clip(27)])
def test_heavy_ties_are_doubted_and_light_ones_are_not(spoil):
    maxima = gumbel_field()
    assert only_doubt(ranked(spoil(maxima)), "tied_maxima")
    assert ranked(maxima.round()).doubts == []
    with pytest.warns(dx.DxtremeWarning, match="heavily tied"):
        dx.extremal_coefficient(spoil(maxima))


def test_an_estimate_on_a_bound_is_cured_by_fixing_it():
    storms = dx.simulate(dx.Smith(range=2), grid(5, 5), 60, seed=0)
    assert "nugget" in only_doubt(ranked(storms, dx.Schlather(nugget=None)), "on_bound").finding
    assert "on_bound" not in codes(ranked(storms, dx.Schlather(smooth=2)))


def test_one_distance_cannot_give_two_parameters():
    maxima = gumbel_field()
    assert "flat" in only_doubt(ranked(maxima, max_distance=1), "not_converged").finding
    assert ranked(maxima, dx.BrownResnick(smooth=1), max_distance=1).doubts == []
    assert ranked(maxima, max_distance=2).doubts == []


def test_a_region_without_pairs_is_cured_by_a_longer_reach():
    maxima = gumbel_field()
    corners = xr.where(maxima.x.isin([0, 6]) & maxima.y.isin([0, 5]), "corners", "rest")
    assert (
        "corners" in only_doubt(ranked(maxima, regions=corners, max_distance=3), "no_pairs").finding
    )
    assert "no_pairs" not in codes(ranked(maxima, regions=corners, max_distance=8))


def test_windows_with_few_pairs_are_cured_by_a_larger_radius():
    fit = dx.fit_local(gumbel_field(), dx.BrownResnick(smooth=1), radius=1, margins="ranks")
    assert f"{int((fit.status == 2).sum())} have under" in only_doubt(fit, "windows").finding
    assert (fit.status == 2).any()
    assert not dx.fit_local(gumbel_field(), dx.BrownResnick(smooth=1), radius=3).doubts


def test_a_parameter_on_a_bound_has_no_profile_limits():
    fields = dx.simulate(dx.Schlather(range=4, smooth=1.9), grid(4, 4), 100, seed=0)
    # This curve is much rougher than the data already, so no nugget is of any use.
    fit = dx.fit_maxstable(fields, dx.Schlather(smooth=0.5, nugget=None), margins="frechet")
    assert fit.on_bound == ("nugget",)
    assert raised(fit.profile_intervals) == ["limits_not_found"]
    limits = fit.profile_intervals()
    assert limits["nugget"].isnull().all()
    assert limits["range"].notnull().all()


def test_a_window_with_fewer_extreme_times_than_sites_is_untested():
    series = dx.simulate(dx.BrownResnick(range=3, smooth=1), grid(2, 2), 600, seed=0)
    options = {"block": 20, "n": 19, "seed": 0}
    test = dx.maxstability_test(series, quantile=0.995, **options)  # That leaves three times.
    assert codes(test) == ["untested_windows"]
    assert test.pvalue.isnull()
    assert dx.maxstability_test(series, quantile=0.9, **options).doubts == []
