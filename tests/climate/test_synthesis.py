"""Grades and syntheses, against the stored values of the peer and on real models."""

import json

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import nothing_computed

import dxtreme as dx

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
GROUPS = {"obs_synth": "observations", "model_synth": "models", "synth": "synthesis"}


def as_result(rows, dim, name="change", units="degC"):
    table = np.array(rows, float)
    values = xr.DataArray(table[:, 0], dims=dim, attrs={"units": units})
    limits = xr.DataArray(table[:, 1:], dims=(dim, "bound"))
    return xr.Dataset({name: values, f"{name}_limits": limits}, attrs={"confidence": 0.95})


def stored_inputs(case):
    name = "probability_ratio" if case["type"] == "PR" else "change"
    units = "%" if case["type"] == "rel" else "degC"

    def result(rows, dim):
        return as_result(
            [[row[k] for k in ("est", "lower", "upper")] for row in rows], dim, name, units
        )

    observed = result(case["observations"], "dataset") if case["observations"] else None
    return name, observed, result(case["models"], "model")


@pytest.fixture
def cases(reference_dir):
    return json.loads((reference_dir / "synthesis.json").read_text())


@pytest.mark.parametrize("k", range(9))
def test_the_stored_syntheses(cases, k):
    name, observed, models = stored_inputs(cases[k])
    found = dx.synthesise(observed, models)
    rows = [row for row in cases[k]["result"]["rows"] if row["group"] in GROUPS]
    assert rows
    for row in rows:
        own = found.sel(source=GROUPS[row["group"]])
        expected = row["est"], row["lower"], row["upper"]
        # The peer stops its search for the spread early. In the third case that leaves an error of
        # 2.4e-7 in a limit that lies near 0, so there the tolerance is taken of the estimate.
        near_zero = 1e-6 * row["est"] if k == 2 else 0
        values = [own[name], *own[f"{name}_limits"]]
        np.testing.assert_allclose(values, expected, rtol=1e-6, atol=near_zero)


def test_the_spread_is_not_capped_where_the_peers_is(cases):
    _, _, models = stored_inputs(cases[9])
    found = dx.synthesise(None, models)
    spread = found["change_spread"].item()
    gap = models["change"] - found["change"].sel(source="synthesis")
    error = abs(models["change_limits"] - models["change"]) / 1.96
    toward_mean = error[:, 0].where(gap > 0, error[:, 1])
    assert spread > 5
    assert (gap**2 / (toward_mean**2 + spread**2)).sum() == pytest.approx(3)


def test_a_lazy_map_has_the_synthesis_of_each_site_without_its_missing_models(cases):
    _, observed, models = stored_inputs(cases[6])
    kept = xr.DataArray(np.random.default_rng(0).random((29, 5)) < 0.6, dims=("model", "x"))
    with nothing_computed():
        found = dx.synthesise(observed, models.where(kept).chunk(model=7, x=2))
    (found,) = dask.compute(found)
    for x in range(5):
        expected = dx.synthesise(observed, models.isel(model=kept[:, x].values))
        xr.testing.assert_allclose(found.isel(x=x).compute(), expected)


def codes(caught):
    return [each.message.doubt.code for each in caught]


def test_infinite_ratios_are_marked_and_zeros_mirror_them(cases):
    name, observed, models = stored_inputs(cases[8])
    with pytest.warns(dx.DxtremeWarning) as caught:
        found = dx.synthesise(observed, models)
    assert codes(caught) == ["unreliable_ratio"] and found["ratio_unreliable"]
    inverse = [
        (1 / each).isel(bound=[1, 0]).assign_attrs(each.attrs) for each in (observed, models)
    ]
    mirrored = dx.synthesise(*inverse)
    np.testing.assert_allclose(mirrored[name], 1 / found[name])
    np.testing.assert_allclose(mirrored[f"{name}_limits"][:, ::-1], 1 / found[f"{name}_limits"])
    assert not dx.synthesise(*stored_inputs(cases[4])[1:])["ratio_unreliable"]


def test_without_a_model_that_passes_the_observations_stand_alone_with_a_doubt():
    observed = as_result([[2, 1, 3]], "dataset")
    models = as_result([[1, 0, 2], [1.5, 1, 2]], "model")
    grades = xr.Dataset({"grade": ("model", ["bad", "unknown"])})
    with pytest.warns(dx.DxtremeWarning) as caught:
        found = dx.synthesise(observed, models, grades=grades).sel(source="synthesis")
    assert codes(caught) == ["no_model"]
    np.testing.assert_allclose(found["change_limits"], [1, 3])


def test_results_that_cannot_be_joined_are_refused():
    observed = as_result([[2, 1, 3]], "dataset")
    models = as_result([[1, 0, 2], [1.5, 1, 2]], "model", units="K")
    assert dx.synthesise(observed, models)["n_models"] == 2
    with pytest.raises(dx.InputError, match="in degC, but that of the models in %"):
        dx.synthesise(observed, as_result([[1, 0, 2]], "model", units="%"))
    with pytest.raises(dx.InputError, match="does not say the confidence"):
        dx.synthesise(observed, models.drop_attrs())
    with pytest.raises(dx.InputError, match="different sites"):
        dx.synthesise(observed.expand_dims(x=[0, 1]), models.expand_dims(x=[1, 2]))


@pytest.fixture
def paris(data_dir):
    table = pd.read_csv(data_dir / "cmip6_paris" / "models.csv", index_col=["year", "model"])
    models = table[["tx3x", "gmst"]].to_xarray()
    return models.assign(
        tx3x=models["tx3x"] - 273.15, gmst=models["gmst"] - models["gmst"].sel(year=2019)
    )


def fitted(models, first, last):
    years = models.sel(year=slice(first, last))
    return dx.fit_gev(years["tx3x"], location="1 + gmst", covariates=years["gmst"])


@pytest.mark.parametrize("window", ["eval", "attr", "proj"])
def test_the_stored_fits_of_all_models(paris, reference_dir, window):
    stored = pd.read_csv(reference_dir / "paris_models.csv").query("window == @window")
    stored = stored.set_index("model").to_xarray()
    assert stored.sizes["model"] == 30
    fit = fitted(paris.sel(model=stored["model"]), stored["first"][0], stored["last"][0])
    np.testing.assert_allclose(fit.loglik, stored["loglik"], atol=1e-3)
    np.testing.assert_allclose(fit.params["shape"], stored["shape"], atol=2e-3)
    base, to = (0, 0.8) if window == "proj" else (-1.2, 0)
    change = fit.change(50, base={"gmst": base}, to={"gmst": to})["change"]
    np.testing.assert_allclose(change, stored["change"], atol=0.01)


def test_the_jump_of_one_model_raises_a_doubt_at_that_model(paris):
    doubt = [each for each in fitted(paris, 1850, 2019).doubts if each.code == "step"][-1]
    assert doubt.sites["model"][doubt.sites].values.tolist() == ["NorESM2-LM"]
    assert "1950" in doubt.finding and "NorESM2-LM" in doubt.finding


def test_grades_follow_the_rule_on_real_models(paris, data_dir):
    table = pd.read_csv(data_dir / "cmip6_paris" / "observed.csv", index_col=["year", "dataset"])
    observed = fitted(table.to_xarray(), 1940, 2019)
    era5 = fitted(table.to_xarray().sel(dataset="ERA5"), 1940, 2019)
    models = fitted(paris, 1940, 2019)
    found = dx.evaluate_models(models, era5)

    def interval(fit, name):
        value, error = fit.params[name].values, fit.stderr[name].values
        if name == "scale":
            return value * np.exp(-1.96 * error / value), value * np.exp(1.96 * error / value)
        return value - 1.96 * error, value + 1.96 * error

    ranks = []
    for name in ("scale", "shape"):
        (low, high), (lowest, highest) = interval(models, name), interval(era5, name)
        shared = np.minimum(high, highest) - np.maximum(low, lowest)
        rank = np.where(shared >= 0.05 * np.minimum(high - low, highest - lowest), 1, 2)
        ranks.append(
            np.where((lowest <= models.params[name]) & (models.params[name] <= highest), 0, rank)
        )
    expected = np.array(["good", "reasonable", "bad"])[np.max(ranks, axis=0)]
    assert found["grade"].values.tolist() == expected.tolist()
    assert len(set(expected)) == 3
    assert (dx.evaluate_models(models, observed)["passed"] >= found["passed"]).all()
    with pytest.warns(dx.DxtremeWarning) as caught:
        dx.evaluate_models(fitted(paris, 1850, 2100), era5)
    assert "other_years" in codes(caught)


def test_rain_is_graded_by_its_dispersion_whatever_its_bias_and_grid():
    rng = np.random.default_rng(0)
    years = np.arange(1901, 2021)
    gmst = xr.DataArray(np.linspace(0, 1, len(years)), {"time": years}, name="gmst")
    record = xr.DataArray(rng.gumbel(40, 10, len(years)), {"time": years})

    def fit(values, lon):
        grid = values.expand_dims(lat=[45.0, 46.0], lon=lon)
        return dx.fit_gev(grid, scaling="gmst", covariates=gmst)

    models = {"dry": fit(record / 3, [4.0, 6.0]), "tame": fit(record + 100, [4.5, 5.5, 6.5])}
    found = dx.evaluate_models(models, fit(record, [5.1, 5.2, 30.0]))
    expected = [["good", "good", "unknown"], ["bad", "bad", "unknown"]]
    assert found["grade"].sel(lat=45).values.tolist() == expected


@pytest.mark.parametrize(("slope", "scale", "pinned"), [(3, 1, True), (0.5, 2.5, False)])
def test_a_ratio_that_only_repeats_the_observed_period_is_marked(slope, scale, pinned):
    """Simulated cold. With a strong trend, the event used to come in most years."""
    rng = np.random.default_rng(0)
    gmst = xr.DataArray(np.linspace(0, 1.2, 75), {"time": np.arange(1950, 2025)}, name="gmst")
    climates = {"factual": {"gmst": 1.2}, "counterfactual": {"gmst": 0}}

    def fit(**sizes):
        noise = xr.DataArray(rng.gumbel(size=(75, *sizes.values())), dims=("time", *sizes))
        return dx.fit_gev(
            slope * gmst - scale * noise, location="1 + gmst", covariates=gmst, minima=True
        )

    observed = dx.attribute(fit(site=40), **climates, level=1.2 * slope - 2.25 * scale)
    models = dx.attribute(fit(site=40, model=6), **climates, period=observed["return_period"])
    share = dx.synthesise(observed, models)["ratio_unreliable"].mean()
    assert share == 1 if pinned else share < 0.1


def test_answers_to_different_questions_are_not_joined_silently():
    gmst = xr.DataArray(np.linspace(0, 3, 120), {"time": np.arange(1901, 2021)}, name="gmst")
    noise = xr.DataArray(np.random.default_rng(0).gumbel(size=(120, 3)), dims=("time", "model"))
    fit = dx.fit_gev(gmst + noise, location="1 + gmst", covariates=gmst)
    models = fit.change(50, base={"gmst": 1}, to={"gmst": 3})
    observed = fit.change(50, base={"gmst": 0}, to={"gmst": 1}).isel(model=0)
    with pytest.warns(
        dx.DxtremeWarning, match="change in gmst is 1 for the observations"
    ) as caught:
        dx.synthesise(observed, models)
    assert codes(caught) == ["other_question"]
    with pytest.raises(dx.InputError, match="others about maxima"):
        dx.synthesise(observed.assign_attrs(minima=1), models)
    with pytest.raises(dx.InputError, match="differ in confidence"):
        dx.join_models({"a": observed, "b": observed.assign_attrs(confidence=0.5)})
    level = fit.return_level([10, 100], gmst=1).isel(model=0)
    with pytest.raises(dx.InputError, match="change is that of 50"):
        dx.apply_change(level, dx.summarise_models(models))
    several = fit.change([10, 100], base={"gmst": 1}, to={"gmst": 3}).isel(model=0)
    with pytest.raises(dx.InputError, match="does not say its own"):
        dx.apply_change(level.isel(period=0, drop=True), several)
    assert not dx.apply_change(level.sel(period=100), several)["return_level"].dims
