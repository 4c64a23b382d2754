"""Years whose extreme is zero get a probability of their own."""

import numpy as np
import pytest
import xarray as xr
from samples import codes, gev_series, gumbel_field, raised
from scipy import optimize, stats

import dxtreme as dx


def with_zeros(values, share, seed=1):
    return values.where(np.random.default_rng(seed).random(values.shape) > share, 0.0)


SNOW = with_zeros(gev_series(120, 3, 40, 8, 0.1), 0.4)


def law_of_the_rest(values, site):
    positive = values[:, site].where(values[:, site] > 0)
    location, scale, shape = (float(v) for v in dx.fit_gev(positive).params.values())
    return stats.genextreme(-shape, location, scale), float((values[:, site] == 0).mean())


def test_levels_and_periods_are_those_of_the_mixture():
    fit = dx.fit_gev(SNOW, zeros=True)
    for site in range(3):
        law, p = law_of_the_rest(SNOW, site)
        assert fit.zero_probability[site] == pytest.approx(p)
        assert fit.return_level(50)[site] == pytest.approx(law.isf(0.02 / (1 - p)))
        assert fit.return_period(45)[site] == pytest.approx(1 / ((1 - p) * law.sf(45)))
    assert (fit.return_level(1.2) == 0).all()


def test_low_flows_reach_zero_and_no_further():
    flows = with_zeros(60 - gev_series(200, 2, 20, 6, -0.3), 0.05)
    fit = dx.fit_gev(flows, minima=True, zeros=True)
    np.testing.assert_allclose(fit.return_period(0), 1 / (flows == 0).mean("time"))
    assert (fit.return_level(100) == 0).all() and (fit.return_level(5) > 0).all()
    assert (fit.return_level_interval(100) >= 0).all()


def test_the_correction_says_so_and_can_be_turned_off():
    assert raised(dx.fit_gev, SNOW) == ["zeros"]
    assert not dx.fit_gev(SNOW, zeros=True).doubts
    with pytest.warns(dx.DxtremeWarning):
        plain = dx.fit_gev(SNOW, zeros=None)
    assert (plain.zero_probability == 0).all() and "zeros" not in codes(plain)
    degrees = (gev_series(80, 4, 2, 2, -0.1)).round()  # Here zero is one value among others.
    assert (dx.fit_gev(degrees).zero_probability == 0).all()


def test_limits_profile_the_chance_of_a_zero_too():
    values = SNOW[:, 0]
    y, n_zeros = values.values[values.values > 0], int((values == 0).sum())
    fit = dx.fit_gev(values, zeros=True)

    def deficit(x, level):
        p, scale, shape = x
        location = level - stats.genextreme.isf(0.02 / (1 - p), -shape, 0, scale)
        counts = n_zeros * np.log(p) + len(y) * np.log1p(-p)
        return -stats.genextreme.logpdf(y, -shape, location, scale).sum() - counts

    start = [n_zeros / len(values), fit.params["scale"].item(), fit.params["shape"].item()]
    top = deficit(start, fit.return_level(50).item())
    for limit in fit.return_level_interval(50).values:
        found = optimize.minimize(deficit, start, (limit,), "Nelder-Mead")
        assert 2 * (found.fun - top) == pytest.approx(stats.chi2.ppf(0.9, 1), abs=0.03)


@pytest.mark.parametrize("method", ["resample", "normal"])
def test_replicates_have_their_own_chance_of_a_zero(method, tmp_path):
    boot = dx.bootstrap(dx.fit_gev(SNOW, zeros=True), 300, method=method, store=tmp_path / "b.zarr")
    p, each = boot.fit.zero_probability, boot.apply(lambda f: f.zero_probability, batched=True)
    np.testing.assert_allclose(each.std("replicate"), (p * (1 - p) / 120) ** 0.5, rtol=0.15)
    xr.testing.assert_allclose(
        dx.load(tmp_path / "b.zarr").fit.return_level(9), boot.fit.return_level(9)
    )


@pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
def test_a_field_with_zeros_is_standardised_and_simulated_with_them():
    field = gumbel_field(ny=3, nx=3, n=400)
    field = field.where(field > 24, 0.0)
    fit = dx.fit_maxstable(field, dx.BrownResnick(smooth=1))
    uniform = np.exp(-1 / fit.margins.to_frechet())
    assert float(uniform.mean()) == pytest.approx(0.5, abs=0.01)
    simulated = fit.simulate(4000, seed=0)
    assert float((simulated == 0).mean()) == pytest.approx(float((field == 0).mean()), abs=0.02)
    with pytest.raises(dx.InputError, match="joint=False"):
        dx.fit_maxstable(field, dx.BrownResnick(smooth=1), joint=True)


@pytest.mark.parametrize("residue", [-7e-25, 1e-17, [3e-9, -2e-9, 0.0]])
@pytest.mark.parametrize("minima", [False, True])
def test_residues_of_rounding_are_zeros(residue, minima):
    rng = np.random.default_rng(1)
    values = np.where(rng.random(60) < 0.4, 0, rng.gamma(2, 0.05, 60))
    snow = xr.DataArray(values, {"time": range(1961, 2021)})
    unpacked = snow.where(snow > 0, np.resize(residue, 60))
    exact, found = (dx.fit_gev(each, zeros=True, minima=minima) for each in (snow, unpacked))
    xr.testing.assert_allclose(found.params, exact.params)
    xr.testing.assert_allclose(found.return_level_interval(2), exact.return_level_interval(2))
    xr.testing.assert_allclose(found.to_frechet(unpacked), exact.to_frechet(snow))
