"""What the models of all families share."""

import abc
from typing import Any, TypeVar

from dxtreme.errors import InputError
from dxtreme.inference.formulas.grammar import check_formula
from dxtreme.inference.formulas.links import Domain

Spec = float | str | None
#: Of a powered exponential or a power variogram.
EXPONENT = Domain(0.0, 2.0, closed=(False, True))


class Model(abc.ABC):
    """A family and its parameters: each None (estimated), a number (fixed) or a formula."""

    def __init__(self, **given: Any) -> None:
        vars(self).update(given)
        for name, domain in self._domains.items():
            value = vars(self)[name] = domain.check(name, given[name])
            if isinstance(value, str):
                check_formula(value)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A model cannot change. Make a new {type(self).__name__}.")

    def __repr__(self) -> str:
        shown = {k: f"{v:.6g}" if isinstance(v, float) else repr(v) for k, v in vars(self).items()}
        return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in shown.items())})"

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash((type(self), *vars(self).values()))

    @property
    @abc.abstractmethod
    def _domains(self) -> dict[str, Domain]:
        """The domain of each parameter, in the order of the fit's coefficients."""


AnyModel = TypeVar("AnyModel", bound=Model)


def domains_of(model: Model) -> dict[str, Domain]:
    """The domain of each parameter, in the order of a fit's coefficients."""
    return model._domains  # noqa: SLF001


def specs_of(model: Model) -> dict[str, Any]:
    """The parameters as given, without options such as the kind of correlation."""
    return {name: vars(model)[name] for name in domains_of(model)}


def fixed_values(model: Model, action: str, *names: str) -> dict[str, float]:
    """The numbers given for the parameters named, or else for all. `action` needs them."""
    specs = {name: specs_of(model)[name] for name in names or domains_of(model)}
    if loose := [name for name, spec in specs.items() if not isinstance(spec, float)]:
        raise InputError(
            f"{action} needs {'numbers' if names else 'every parameter fixed'}. Give a number "
            f"for {', '.join(loose)}, or use the .model of a fit."
        )
    return specs


def with_specs(model: AnyModel, **changes: Spec) -> AnyModel:
    """A model of the same family, with some parameters given anew."""
    return type(model)(**(vars(model) | changes))
