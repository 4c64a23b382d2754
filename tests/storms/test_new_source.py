"""The source of storms in docs/contributing.md gets all that the page promises."""

import doctest
import re
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import genextreme

import dxtreme as dx
from dxtreme.export.files import export_group
from dxtreme.inference.results import estimate_of
from dxtreme.io.store import Store
from dxtreme.storms.margins import StormMargins
from dxtreme.storms.result import storms_of
from dxtreme.storms.source import Batch, Part, StormSettings

PAGE = (Path(__file__).parents[2] / "docs" / "contributing.md").read_text()
SECTION = PAGE.split("## Adding a source of storms")[1].split("\n## ")[0]


def block(language):
    return re.search(rf"```{language}\n(.*?)```", SECTION, re.DOTALL)[1]


_names = {}
exec(block("python"), _names)
Discs = _names["Discs"]


def simulated_maxima(seed):
    """Their distribution differs from site to site, and one site has none."""
    values = np.random.default_rng(seed).gumbel(30, 5, (80, 3, 4)) + np.arange(4)
    values[:, 0, 0] = np.nan
    time = xr.date_range("1941", periods=80, freq="YS")
    return xr.DataArray(values, {"time": time, "y": range(3), "x": range(4)})


@pytest.fixture(scope="module")
def fit():
    return dx.fit_gev(simulated_maxima(seed=1))


def discs(fit, years, radius=1.5):
    margins = StormMargins.of(estimate_of(fit), {})
    return Discs(margins, StormSettings.checked(years, 5, 0, {}), radius)


def damage(values):
    return np.clip((values - 45) / 30, 0, 1)


def test_the_page_shows_the_true_output():
    names = {"dx": dx, "np": np, "xr": xr, "Discs": Discs}
    example = doctest.DocTestParser().get_doctest(block("pycon"), names, "example", None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed


def test_each_site_keeps_its_return_levels_and_pairs_share_as_discs_do(fit):
    years = 20_000
    storms = storms_of(discs(fit, years)).persist()
    maxima = storms.maxima.compute()
    assert maxima.sel(x=0, y=0).isnull().all()
    level = fit.return_level(20)
    share = (maxima > level).mean("year").where(level.notnull())
    assert abs(share - 1 / 20).max() < 4 * np.sqrt(0.05 * 0.95 / years)

    hit = storms.to_matrix().toarray() > 0
    first, second = hit[:, 0], hit[:, 1]  # Neighbours, one unit apart.
    shared = (first & second).sum() / (first | second).sum()
    assert shared == pytest.approx(dx.ball_concurrence(1, radius=1.5), abs=0.025)


def test_the_catalogue_and_the_losses_agree_with_the_values(fit):
    storms = storms_of(discs(fit, 1200))
    catalogue = storms.catalogue
    law = fit.params.sel(x=catalogue.x, y=catalogue.y)
    chance = genextreme.sf(catalogue.peak, -law["shape"], law["location"], law["scale"])
    np.testing.assert_allclose(catalogue.return_period, 1 / chance, rtol=1e-6)

    values = storms.to_matrix().toarray()
    np.testing.assert_array_equal(catalogue.n_sites, (values > 0).sum(axis=1))
    loss = 2 * damage(values).sum(axis=1)
    np.testing.assert_allclose(storms.loss(2.0, damage), loss)
    yearly = np.bincount(catalogue.year, loss, 1200)
    curve = storms.loss_curves(2.0, damage, [50]).yearly_total.sel(dependence="fitted")
    assert np.quantile(yearly, 0.978) <= curve.item() <= np.quantile(yearly, 0.982)


def test_a_set_is_saved_loaded_and_exported(fit, tmp_path):
    storms = storms_of(discs(fit, 600))
    storms.save(tmp_path / "saved.zarr")
    loaded = dx.load(tmp_path / "saved.zarr")
    assert repr(loaded) == repr(storms)
    xr.testing.assert_identical(loaded.catalogue, storms.catalogue)
    xr.testing.assert_identical(loaded.loss_curves(1.0, damage), storms.loss_curves(1.0, damage))

    export_group(tmp_path / "saved.zarr", tmp_path / "storms.csv", "storms")
    exported = pd.read_csv(tmp_path / "storms.csv", comment="#")
    np.testing.assert_allclose(exported["intensity"], storms.to_matrix().data, rtol=1e-6)


def test_a_store_draws_only_what_it_lacks_and_refuses_another_source(fit, tmp_path):
    path = tmp_path / "storms.zarr"
    whole = storms_of(discs(fit, 1500), Store(path)).to_table()
    xr.testing.assert_identical(whole, storms_of(discs(fit, 1500)).to_table())
    shutil.rmtree(path / "storms")
    shutil.rmtree(path / "storm_parts" / "00000-00000500-00000999")

    with mock.patch.object(Discs, "draw", autospec=True, side_effect=Discs.draw) as draw:
        resumed = storms_of(discs(fit, 1500), Store(path))
    assert [call.args[1] for call in draw.call_args_list] == [Part(0, range(500, 1000))]
    xr.testing.assert_identical(resumed.to_table(), whole)

    with pytest.raises(dx.OutputExistsError, match="radius"):
        storms_of(discs(fit, 1500, radius=1.0), Store(path))
    other = dx.fit_gev(simulated_maxima(seed=2))
    with pytest.raises(dx.OutputExistsError, match="margins"):
        storms_of(discs(other, 1500), Store(path))


def test_a_part_may_have_no_storms(fit):
    source = discs(fit, 10)
    nothing = np.empty(0, int)
    with mock.patch.object(Discs, "draw", return_value=Batch.of(*[nothing] * 4)):
        storms = storms_of(source).persist()
    assert storms.catalogue.sizes["storm"] == 0
    assert storms.area_share(5).max() == 0


@pytest.mark.parametrize(
    ("year", "site", "excess", "fault"),
    [(10, 1, 1.0, "outside the years"), (0, 0, 1.0, "no margins"), (0, 1, np.nan, "NaN")],
)
def test_a_faulty_batch_is_refused(fit, year, site, excess, fault):
    batch = Batch.of(np.array([year]), np.array([0]), np.array([site]), np.array([excess]))
    faulty = mock.patch.object(Discs, "draw", return_value=batch)
    with faulty, pytest.raises(ValueError, match=fault):
        storms_of(discs(fit, 10)).persist()


def test_parts_that_miss_a_year_are_refused(fit):
    gap = mock.patch.object(Discs, "parts", return_value=[Part(0, range(4)), Part(0, range(5, 10))])
    with gap, pytest.raises(ValueError, match="each year once"):
        storms_of(discs(fit, 10))
