"""A study file and the command have the defaults of the Python functions."""

import inspect
import typing

import pytest
import typer

import dxtreme as dx
from dxtreme.cli import app
from dxtreme.cli.options import study_of_flags
from dxtreme.study.flags import FLAGS, OF_EVENTS, OF_FIT
from dxtreme.study.settings import Section
from dxtreme.study.study_files import StudyFile, make_study

#: Every function to which a table passes its keys.
FUNCTIONS = {
    "maxima": [dx.block_maxima, dx.fit_point_process, dx.fit_gpd, dx.threshold_scan],
    "margins": [dx.fit_gev, dx.fit_distribution, dx.fit_point_process, dx.fit_gpd],
    "margin_checks": [dx.GevFit.goodness_of_fit, dx.GevFit.significance, dx.threshold_scan],
    "test": [dx.maxstability_test, dx.MaxStabilityTest.retained],
    "dependence": [dx.fit_maxstable],
    "validation": [dx.MaxStableFit.validate],
    "diagnostics": [dx.extremal_coefficient],
    "concurrence": [dx.concurrence_probability, dx.concurrence_area, dx.concurrence_contrast],
    "bootstrap": [dx.bootstrap],
    "attribution": [dx.attribute],
    "models": [dx.open_models],
    "storms": [dx.MaxStableFit.storms, dx.Storms.loss_curves],
    "events": [dx.fit_events, dx.EventFit.storms, dx.Storms.loss_curves],
    "conditional": [dx.fit_conditional],
    "conditional.checks": [dx.ConditionalFit.check_chi],
    "conditional.spells": [dx.ConditionalFit.spell_return_period],
    "heatwaves": [dx.fit_heatwaves, dx.serial_extremal_coefficient],
    "heatwaves.checks": [dx.HeatwaveFit.check_posterior],
}
#: The keys whose default differs on purpose.
OWN_DEFAULTS = {
    "bootstrap.n": 0,  # A study has no bootstrap unless it asks for one.
    "bootstrap.block": 1,  # In Python, None lets the fit choose.
    "test.seed": 0,  # A run that resumes must draw the same numbers.
    "heatwaves.seed": 0,
    "diagnostics.bins": 10,  # The table of single pairs is a group of its own.
}


def table_class(path):
    section = StudyFile
    for name in path.split("."):
        annotation = section.model_fields[name].annotation
        kinds = typing.get_args(annotation) or [annotation]
        section = next(kind for kind in kinds if issubclass(kind, Section))
    return section


def as_in_toml(value):
    """TOML has no tuples, and an empty table stands for None."""
    if isinstance(value, tuple):
        return list(value)
    return None if value == {} else value


@pytest.mark.parametrize("table", FUNCTIONS)
def test_keys_have_the_defaults_of_their_functions(table):
    fields = table_class(table).model_fields
    for function in FUNCTIONS[table]:
        arguments = inspect.signature(function).parameters
        shared = [key for key in fields if key in arguments]
        assert shared, function
        for key in shared:
            expected = OWN_DEFAULTS.get(f"{table}.{key}", arguments[key].default)
            if expected is not inspect.Parameter.empty:
                assert as_in_toml(fields[key].default) == as_in_toml(expected), (function, key)


def test_every_flag_sets_a_key_that_exists():
    for flag in (*FLAGS.values(), *OF_EVENTS):
        if flag.key:
            table, key = flag.key.split(".")
            assert key in table_class(table).model_fields, flag.name


def test_flags_that_are_left_out_make_the_study_of_an_empty_file():
    parameters = typer.main.get_command(app).commands["fit"].params
    defaults = {each.name: each.default for each in parameters if not each.required}
    assert len(defaults) == len(OF_FIT) - 1
    from_flags = study_of_flags("in.nc", defaults | {"output": "out.zarr"})
    from_file = make_study({"data": {"path": "in.nc"}, "output": {"path": "out.zarr"}}, "test")
    assert from_flags.model_dump() == from_file.model_dump()
