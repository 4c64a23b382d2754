import numpy as np
import pytest
import xarray as xr
from samples import contents, simulated_heat, simulated_summers

import dxtreme as dx

SEA = """
[conditional]
days = 3
parameters = { separable = true, beta = 0.5 }
candidates = { full = {}, fixed_mean = { mu = 3.0 } }
checks = { quantiles = [0.95, 0.97], bins = 2, origin = { x = 1, y = 1 } }
[conditional.spells]
days = [2, 4]
n = 5000
joint = { pair = [{ x = 0, y = 0 }, { x = 1, y = 0 }] }
[bootstrap]
n = 4
"""
HEAT = """
[heatwaves]
parameters = { weights = "markov", below = "1 + center(year)" }
spells = { days = [2, 4], quantiles = [0.95, 0.98], years = [1981, 2010], n = 200 }
checks = { quantiles = [0.99], at = { year = [1981, 2010] }, n = 20 }
"""


@pytest.fixture
def study(tmp_path):
    def write(data, text):
        if not (tmp_path / "data.zarr").exists():
            data.to_zarr(tmp_path / "data.zarr", zarr_format=2)
        path = tmp_path / "study.toml"
        path.write_text(f'data.path = "data.zarr"\noutput.path = "out.zarr"\n{text}')
        return path

    return write


@pytest.fixture(scope="module")
def sea():
    return simulated_summers(3, 3, years=20)


@pytest.fixture(scope="module")
def heat():
    return simulated_heat(dx.HeatwaveModel(weights="markov", alpha=0.4, gamma=0.6), 30, sites=2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The estimate of")
def test_a_conditional_study_gives_the_results_of_the_library(
    sea, study, command, scheduler, tmp_path
):
    code, printed, errors = command("run", study(sea, SEA), "--scheduler", scheduler)
    assert code == 0 and "20-day blocks" in printed and "one site" in printed, errors
    out, model = tmp_path / "out.zarr", dx.ConditionalModel(separable=True, beta=0.5)
    fit, tree = dx.fit_conditional(sea, model, days=3), xr.open_datatree(out, engine="zarr")
    xr.testing.assert_allclose(dx.load(out).params, fit.params, rtol=1e-4)
    assert tree["comparison"]["model"].values.tolist() == ["full", "fixed_mean"]
    np.testing.assert_allclose(
        tree["spells"]["return_period"].sel(sites="one site", quantile=0.95),
        fit.spell_return_period([2, 4], quantile=0.95, n=5000, seed=0),
        rtol=0.01,
    )
    np.testing.assert_allclose(
        tree["chi"]["empirical"].sel(quantile=0.97), fit.check_chi(0.97, bins=2)["empirical"]
    )
    assert tree["spells"]["return_period_limits"].notnull().all() and "events" in tree
    assert command("report", tmp_path / "study.toml")[0] == 0
    assert (tmp_path / "out.html").read_text().count("<figure") == 5
    before = contents(out)
    assert command("run", study(sea, SEA), "--scheduler", scheduler)[0] == 0
    assert contents(out) == before


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains mix poorly")
@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("chains = 2\ndraws = 20\nwarmup = 10", {"chains": 2, "draws": 20, "warmup": 10}),
        ('method = "pairwise"\n[bootstrap]\nn = 5', {"method": "pairwise"}),
    ],
)
def test_a_heatwave_study_gives_the_results_of_the_library(
    heat, study, command, scheduler, tmp_path, text, options
):
    code, printed, errors = command("run", study(heat, HEAT + text), "--scheduler", scheduler)
    assert code == 0 and "ratio_upper" in printed, errors
    model = dx.HeatwaveModel(weights="markov", below="1 + center(year)")
    fit = dx.fit_heatwaves(heat, model, seed=0, **options)
    xr.testing.assert_allclose(dx.load(tmp_path / "out.zarr").params, fit.params)
    tree = xr.open_datatree(tmp_path / "out.zarr", engine="zarr")
    ratio = fit.probability_ratio([2, 4], years=(1981, 2010), quantile=[0.95, 0.98])
    np.testing.assert_allclose(tree["spells"]["ratio"], ratio)
    assert {"serial", "quantiles"} < set(tree) and ("posterior_checks" in tree) == ("draws" in text)
    assert command("report", tmp_path / "out.zarr")[0] == 0
    assert "changed by a factor" in (tmp_path / "out.html").read_text()
    (heat + 1).to_zarr(tmp_path / "data.zarr", mode="w", zarr_format=2)
    code, _, errors = command("run", study(heat, HEAT + text), "--scheduler", scheduler)
    assert code == 2 and "the values of 'tmax' differ" in errors


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[conditional]\n[maxima]\nblock = 'month'", "study of its own"),
        ("[conditional]\n[heatwaves]", "study of its own"),
        ("[conditional]\nparameters.lamda_s = 1", "Did you mean 'lambda_s'"),
        ("[conditional]\ndays = 95", "days"),
        ("[conditional.spells]\ndays = [3]\nquantiles = [0.9]", "below the fitted"),
        ("[conditional.checks]\norigin = { x = 50, y = 50 }", "nearest"),
        ("[conditional]\n[bootstrap]\nn = 9\nblock = '2D'", "shorter than days"),
        ("[heatwaves]\n[bootstrap]\nn = 9", "own intervals"),
        ("[heatwaves]\nmax_sites = 3", "pairwise"),
        ("[heatwaves.spells]\ndays = [15]", "limit of 14"),
        ("[heatwaves]\ntrends = 'year'\nspells.days = [3]", "which are ['year']"),
        ("[bootstrap]\nn = 9\nblock = '20D'\n[maxima]\nmonths = [6, 7, 8]", "block"),
    ],
)
def test_mistakes_are_named_before_any_work(sea, study, command, monkeypatch, text, message):
    monkeypatch.setattr("dxtreme.study.run.connect", lambda *_: pytest.fail("work began"))
    code, _, errors = command("run", study(sea, text))
    assert code == 2 and message in errors, errors
