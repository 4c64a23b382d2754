"""What dxtreme raises and warns."""

import importlib.util
import inspect
import numbers
import os
import secrets
import warnings
from collections.abc import Iterable
from typing import Any

#: Something that a message advises, for the command to spell as a flag or a key of a study file.
#: It is the name of an argument ("min_coverage"), which follows its function where several have
#: one of that name ("storms.period"); a function ("fit_gpd"); or an attribute of a result
#: (".status"). A pair also gives the value, as in ("by", None).
Advised = str | tuple[str, Any]


class InputError(ValueError):
    """An argument, file or setting cannot be used. The message says what to change.

    Attributes
    ----------
    advises : tuple
        The arguments and functions that the message advises, as in `Doubt`.
    """

    def __init__(self, *message: object, advises: Iterable[Advised] = ()) -> None:
        super().__init__(*message)
        self.advises = tuple(advises)


class OutputExistsError(InputError, FileExistsError):
    """Writing would replace or mix with something that is already there."""


class UnsupportedError(InputError, AttributeError):
    """This kind of fit lacks an ability that others have. The message says which has it.

    It is also an `AttributeError`, so `hasattr` tells whether a fit has a property.
    """


class StorageError(OSError):
    """Reading or writing failed part-way. The message names the place."""


class DxtremeWarning(UserWarning):
    """A result was computed, but part of it should not be taken at face value.

    Attributes
    ----------
    doubt : Doubt or None
        The doubt that it reports, with its code and the sites concerned.
    """

    doubt: Any = None


def warn(message: str, doubt: Any = None) -> None:
    """Warn at the first line outside this package, so that users see their own call."""
    package = os.path.dirname(__file__) + os.sep
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warning = DxtremeWarning(message)
    warning.doubt = doubt
    warnings.warn(warning, stacklevel=level)


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    """Refuse a value that is not one of the listed strings or None."""
    if not (isinstance(value, str | None) and value in choices):
        listed = ", ".join(map(repr, choices))
        raise InputError(f"{name} must be one of {listed}, not {value!r}.")


def check_integer(name: str, value: object, minimum: int, maximum: int | None = None) -> None:
    """Refuse anything but a whole number within the limits."""
    whole = value.__index__() if hasattr(value, "__index__") else None
    too_large = whole is not None and maximum is not None and whole > maximum
    if whole is None or isinstance(value, bool) or whole < minimum or too_large:
        limits = f"of at least {minimum}" if maximum is None else f"from {minimum} to {maximum}"
        raise InputError(f"{name} must be a whole number {limits}, not {value!r}.")


def check_share(name: str, value: object) -> None:
    """Refuse anything but a number strictly between 0 and 1."""
    if not (isinstance(value, numbers.Real) and 0 < float(value) < 1):
        raise InputError(f"{name} lies between 0 and 1, such as 0.9, not {value!r}.")


def check_threshold_quantile(quantile: object) -> None:
    """Refuse anything but a share above one half."""
    check_share("quantile", quantile)
    if quantile <= 0.5:  # type: ignore[operator]
        raise InputError(
            "quantile counts toward the extremes, for minima too. Use a high one, such as 0.95."
        )


def check_seed(seed: int | None) -> int:
    """The seed, or for None a fresh one."""
    if seed is None:
        return secrets.randbits(63)
    check_integer("seed", seed, 0)
    return int(seed)


def require(module: str, extra: str, action: str) -> None:
    """Say what to install, if an optional package is missing."""
    if importlib.util.find_spec(module) is None:
        raise InputError(
            f"{action} needs {module}. Install it with: pip install {module}, or in a clone of "
            f"dxtreme with: pip install '.[{extra}]'"
        )
