"""What a fit of dependence cannot do is refused with one kind of error, which says what can."""

import pickle

import pytest
from samples import grid

import dxtreme as dx
from dxtreme.errors import UnsupportedError

PAIR = [{"x": 0, "y": 0}, {"x": 1, "y": 0}]
OF_RANKS = {
    "storms": lambda fit: fit.storms(10),
    "simulate": lambda fit: fit.simulate(2),
    "storm_given": lambda fit: fit.storm_given([(PAIR[0], 3.0)], 1),
    "joint_return_level": lambda fit: fit.joint_return_level(10, PAIR),
    "profile_intervals": lambda fit: fit.profile_intervals(),
    "normal bootstrap": lambda fit: dx.bootstrap(fit, 5, method="normal"),
}


@pytest.fixture(scope="module")
def fields():
    return dx.simulate(dx.BrownResnick(range=2, smooth=1), grid(4, 4), 100, seed=0)


@pytest.mark.parametrize("call", OF_RANKS.values(), ids=OF_RANKS)
def test_a_fit_to_ranks_refuses_what_needs_margins(fields, call):
    fit = dx.fit_maxstable(fields, dx.BrownResnick(), margins="ranks")
    with pytest.raises(UnsupportedError, match="margins"):
        call(fit)


def test_a_local_fit_refuses_what_needs_one_model(fields):
    fit = dx.fit_local(fields, dx.BrownResnick(smooth=1), radius=3, margins="frechet")
    for name in ("storms", "simulate", "model", "joint_exceedance"):
        with pytest.raises(UnsupportedError, match="fit_maxstable"):
            getattr(fit, name)
    with pytest.raises(UnsupportedError, match="each window"):
        dx.compare({"one": fit, "other": fit})
    with pytest.raises(AttributeError, match="no attribute 'misspelt'"):
        _ = fit.misspelt
    assert pickle.loads(pickle.dumps(fit)).radius == 3
