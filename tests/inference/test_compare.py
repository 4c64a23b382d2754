import numpy as np
import pytest
import xarray as xr
from samples import gumbel_field, tiles_of

import dxtreme as dx
from dxtreme.inference.resampling.result import replicates_of
from dxtreme.margins.estimators import MaximaEstimator

MODELS = {"smith": dx.Smith(), "brown": dx.BrownResnick(), "schlather": dx.Schlather(smooth=1)}


@pytest.fixture(scope="module")
def fits():
    return {name: dx.fit_maxstable(gumbel_field(), model) for name, model in MODELS.items()}


def test_shared_replicates_equal_separate_ones_and_refit_margins_once(fits, monkeypatch):
    calls, fit = [], MaximaEstimator.fit_data
    monkeypatch.setattr(MaximaEstimator, "fit_data", lambda *a: calls.append(1) or fit(*a))
    table = dx.compare(fits, 12, block=2, seed=3)
    assert len(calls) == 12
    alone = {name: dx.bootstrap(fit, 12, block=2, seed=3) for name, fit in fits.items()}
    for name, boot in alone.items():
        assert table.loc[name, "bootstrap_clic"] == pytest.approx(boot.clic, rel=1e-12)
        assert table.loc[name, "clic"] == boot.fit.clic
    assert table.index[0] == "brown" and table["bootstrap_clic"].is_monotonic_increasing
    assert table["difference"].iloc[0] == 0 and table.loc["smith", "n_params"] == 1
    np.testing.assert_allclose(dx.compare(alone), table)
    assert "bootstrap_clic" not in dx.compare(fits)


def test_a_replicate_that_failed_for_one_model_counts_for_none(fits):
    boots = dx.bootstrap(fits, 6)
    replicates_of(boots["smith"]).variables["original_loglik"][5] = np.nan
    table = dx.compare(boots)
    np.testing.assert_allclose(table["bootstrap_clic"], dx.compare(fits, 5)["bootstrap_clic"])
    assert table["failed"].to_dict() == {"brown": 0, "schlather": 0, "smith": 1}


@pytest.mark.slow
def test_stores_of_several_models_resume_and_load(fits, tmp_path):
    dx.bootstrap({"smith": fits["smith"]}, 5, store=tmp_path)
    with tiles_of(3000):
        boots = dx.bootstrap(fits, 9, store=tmp_path)
    loaded = {name: dx.load(tmp_path / name) for name in fits}
    for name, fit in fits.items():
        xr.testing.assert_allclose(boots[name].replicates, dx.bootstrap(fit, 9).replicates)
    np.testing.assert_allclose(dx.compare(loaded), dx.compare(boots))
    with pytest.raises(dx.InputError, match="letters"):
        dx.bootstrap({"../up": fits["smith"]}, 5, store=tmp_path)


@pytest.mark.parametrize(
    ("seed", "options", "message"),
    [
        (1, {}, "different data"),
        (0, {"max_distance": 2}, "different pairs"),
        (0, {"where": gumbel_field().x > 0}, "different masks"),
        (0, {"margins": "ranks"}, "different margins"),
        (0, {"weights": gumbel_field().x + 1}, "different weights"),
    ],
)
@pytest.mark.filterwarnings("ignore:The fitted dependence departs")  # It is no Smith field.
def test_fits_of_other_terms_are_refused(fits, seed, options, message):
    other = dx.fit_maxstable(gumbel_field(seed=seed), dx.Smith(), **options)
    with pytest.raises(dx.InputError, match=message):
        dx.compare({**fits, "other": other})


def test_other_resamples_are_refused_and_given_margins_are_not(fits):
    with pytest.raises(dx.InputError, match="share their resamples"):
        dx.compare({name: dx.bootstrap(fits[name], 3, seed=k) for k, name in enumerate(fits)})
    given = dx.fit_maxstable(gumbel_field(), dx.Smith(), margins=dx.fit_gev(gumbel_field()))
    assert dx.compare({"a": given, "b": fits["smith"]})["difference"].max() < 1e-6
