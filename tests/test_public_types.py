"""Editors can tell what each public function and method returns."""

import inspect
import typing

import dxtreme as dx


def public_callables():
    for name in dx.__all__:
        value = getattr(dx, name)
        if inspect.isfunction(value):
            yield name, value
        elif inspect.isclass(value):
            for attribute, member in inspect.getmembers(value):
                function = getattr(member, "fget", member)
                is_ours = inspect.isfunction(function) and function.__module__.startswith("dxtreme")
                if is_ours and not attribute.startswith("_"):
                    yield f"{name}.{attribute}", function


def test_each_has_a_docstring_and_a_return_type_that_says_something():
    found = dict(public_callables())
    assert {"fit_gev", "bootstrap", "load", "GevFit.return_level", "GevFit.status"} <= set(found)
    vague = (typing.Any, "Any", inspect.Signature.empty)
    for name, function in found.items():
        assert inspect.signature(function).return_annotation not in vague, name
        assert inspect.getdoc(function), name
