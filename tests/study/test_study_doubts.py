"""The doubts that a study draws from its own tables. Data is simulated."""

import numpy as np
import pytest
import xarray as xr
from samples import frechet_field, gumbel_field, raised, simulated_summers

from dxtreme.io.store import Store
from dxtreme.report.page import write_report
from dxtreme.study.run import run_study
from dxtreme.study.study_files import make_study

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")]


@pytest.fixture
def doubts_of(tmp_path):
    """Run a study of some data afresh, and return the codes of its doubts."""

    def run(data, **tables):
        data.rename("value").to_zarr(tmp_path / "in.zarr", zarr_format=2, mode="w")
        tables["data"] = {"path": str(tmp_path / "in.zarr")}
        tables["output"] = {"path": str(tmp_path / "out.zarr")}
        (outcome,) = run_study(make_study(tables, "test"), here=True, overwrite=True)
        return {doubt.code for doubt in outcome.doubts}

    return run


def test_margins_with_two_modes_are_rejected(doubts_of):
    tables = {"dependence": {"model": "none"}, "margin_checks": {"goodness_of_fit": 199}}
    maxima = gumbel_field(ny=2, nx=2, n=60)
    assert "margins_rejected" not in doubts_of(maxima, **tables)
    assert "margins_rejected" in doubts_of(maxima + 40 * (maxima.time % 2), **tables)


def test_a_choice_among_models_is_in_doubt_without_a_bootstrap(doubts_of):
    dependence = {"candidates": {"rough": {"smooth": 1}, "smooth": {"smooth": 1.5}}}
    maxima = gumbel_field(ny=2, nx=3)
    assert "chosen_by_clic" in doubts_of(maxima, dependence=dependence)
    assert "chosen_by_clic" not in doubts_of(maxima, dependence=dependence, bootstrap={"n": 3})


def test_a_fit_that_misses_the_rejected_data_is_in_doubt(doubts_of):
    tables = {
        "maxima": {"block": "month"},
        "margins": {"by": "none"},
        "test": {"window": 3, "by": "none", "statistic": "fading"},
    }
    days = xr.date_range("1981", periods=92 * 80)
    data = np.log(frechet_field(3, 6, n=len(days), range=30)).assign_coords(time=days)
    assert "validation_gap" not in doubts_of(data, **tables)
    # One window becomes a Gaussian field. The test rejects it, and its maxima are less dependent.
    data[:, :, 3:] = simulated_summers(3, 3, years=80, persistence=0).values
    assert "validation_gap" in doubts_of(data, **tables)


def test_the_tables_of_a_conditional_fit_are_compared_with_the_record(doubts_of):
    def conditional(longest_spell, **parameters):
        parameters |= {"separable": True, "beta": 0.5}
        return {
            "days": 3,
            "parameters": parameters,
            "checks": {"quantiles": [0.95], "bins": 2},
            "spells": {"days": [2, longest_spell], "n": 5000},
        }

    codes = {"chi_gap", "spell_periods_differ", "spells_beyond_blocks"}
    sea = simulated_summers(2, 3, years=30)
    assert not codes & doubts_of(sea, conditional=conditional(3))
    fleeting = conditional(4, lambda_t=0.2, phi_t=0.2, kappa_t=1.0, p_t=1.0, mu=0.0)
    assert codes <= doubts_of(sea, conditional=fleeting)


def test_a_report_of_a_stopped_run_is_in_doubt(doubts_of, tmp_path, monkeypatch):
    write = Store.write

    def stop_at_dependence(store, groups):
        if "dependence" in groups:
            raise KeyboardInterrupt
        write(store, groups)

    maxima = gumbel_field(ny=2, nx=3)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Store, "write", stop_at_dependence)
        doubts_of(maxima)
    assert "unfinished_run" in raised(write_report, tmp_path / "out.zarr", None)
    assert "unfinished_run" not in doubts_of(maxima)
