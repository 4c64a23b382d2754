"""A group is made again just when its recipe changes, whichever release described it."""

import json

import numpy as np
import pytest
import xarray as xr

from dxtreme.io.store import Store
from dxtreme.study.analyses.attribution import Attribution
from dxtreme.study.recipes import changes, group_recipe
from dxtreme.study.run import run_study
from dxtreme.study.study_files import make_study

SCHEME = {"block": 1, "seed": 0}
# As the second release stored them: with every default, and without the later key `date`.
RELEASED = {"year": None, "level": None, "period": 20.0, "factual": {}, "cooler": 1.2}
KEYS = Attribution(period=20, cooler=1.2).changed_keys()
FIT_SCALE = "on the scale of the fit"

#: What followed the keys and the scheme in a released stamp, and what it meant.
MEANINGS = [
    ([], {}),
    ([None, 200], {"replicates": 200}),
    (["rough", None], {"candidate": "rough"}),
    (["rough", 2], {"candidate": "rough", "replicates": 2}),
    (["rough", 2, "8451"], {"candidate": "rough", "replicates": 2, "files": "8451"}),
    ([FIT_SCALE, None], {"on_fit_scale": True}),
    ([FIT_SCALE, "rough"], {"on_fit_scale": True, "candidate": "rough"}),
]


def released_store(folder, stamp):
    (folder / "group").mkdir()
    (folder / "group" / ".zattrs").write_text(json.dumps({"made_from": json.dumps(stamp)}))
    return Store(folder)


@pytest.mark.parametrize(("rest", "meaning"), MEANINGS)
def test_a_released_stamp_matches_its_own_recipe_and_no_other(rest, meaning, tmp_path):
    store = released_store(tmp_path, [RELEASED, SCHEME, *rest])

    def is_valid(keys=KEYS, scheme=SCHEME, **entries):
        return not changes(
            store, group_recipe("group", keys, scheme=scheme, **entries), Attribution
        )

    for _, entries in MEANINGS:
        assert is_valid(**entries) == (entries == meaning)
    assert not is_valid(KEYS | {"period": 50}, **meaning)
    assert not is_valid({"cooler": 1.2}, **meaning)
    assert not is_valid(KEYS, SCHEME | {"seed": 1}, **meaning)


@pytest.mark.parametrize("candidate", [None, "rough"])
def test_the_released_stamp_of_an_event_set(candidate, tmp_path):
    keys = {"years": 40, "period": 5.0, "seed": 0, "at": {}}
    store = released_store(tmp_path, [keys, candidate])
    assert not changes(store, group_recipe("group", keys, candidate=candidate))
    assert changes(store, group_recipe("group", keys, candidate="gentle"))
    assert changes(store, group_recipe("group", keys | {"years": 41}, candidate=candidate))


def test_a_group_without_a_recipe_is_never_valid(tmp_path):
    assert changes(Store(tmp_path), group_recipe("group", {}))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
def test_a_changed_key_remakes_its_own_group_alone(tmp_path, monkeypatch):
    values = np.random.default_rng(0).gumbel(size=(40, 2))
    simulated = xr.DataArray(values, {"time": range(1981, 2021), "site": [0, 1]}, name="v")
    simulated.to_netcdf(tmp_path / "in.nc")
    tables = {"data": {"path": str(tmp_path / "in.nc")}, "output": {"path": str(tmp_path / "out")}}
    written = []
    write = Store.write

    def watched(store, groups):
        written.extend(groups)
        write(store, groups)

    def groups_written(**risk):
        written.clear()
        run_study(make_study(tables | {"risk": {"limits": False, **risk}}, "test"), here=True)
        return written

    monkeypatch.setattr(Store, "write", watched)
    assert {"maxima", "margins", "return_levels"} <= set(groups_written())
    assert groups_written() == []
    assert groups_written(periods=[10, 100]) == []  # That is the default.
    assert groups_written(periods=[50]) == ["return_levels"]
    assert groups_written(periods=[50]) == []
