"""The storms of a stored result, in the files of a loss model."""

from typing import Any, NamedTuple, Self

from dxtreme.doubts import announce
from dxtreme.errors import InputError, check_choice
from dxtreme.io.paths import PathLike, StorageOptions
from dxtreme.loading import VARIABLES, open_result
from dxtreme.storms.result import read_storms
from dxtreme.storms.stored import STORMS
from dxtreme.study.output import kept_doubts

_DEFAULTS: dict[str, dict[str, Any]] = {
    "climada": {"hazard_type": "XX", "baseline": None, "variable": None},
    "oasis": {"bins": 100, "variable": None},
}


class LossModel(NamedTuple):
    """The value of --format, and the arguments of its method of `Storms`."""

    name: str
    arguments: dict[str, Any]

    @classmethod
    def checked(
        cls, name: str | None, hazard_type: Any, baseline: Any, bins: Any, variable: Any
    ) -> Self | None:
        """The model that the options name, or None. Those of another model are refused."""
        name = name and name.lower()
        check_choice("--format", name, (*_DEFAULTS, None))
        options = {
            "hazard_type": hazard_type,
            "baseline": baseline,
            "bins": bins,
            "variable": variable,
        }
        given = {key: value for key, value in options.items() if value is not None}
        defaults = _DEFAULTS.get(name or "", {})
        for key in given.keys() - defaults.keys():
            takers = " or ".join(model for model, own in _DEFAULTS.items() if key in own)
            raise InputError(f"--{key.replace('_', '-')} goes with --format {takers}.")
        return cls(name, defaults | given) if name else None


def export_storms(
    result: PathLike, path: PathLike, model: LossModel, overwrite: bool, options: StorageOptions
) -> str:
    """Write the storms, and say where they are."""
    store, header = open_result(result, options)
    if header["dxtreme_result"] == VARIABLES:
        names = header["settings"]["data"]["var"]
        raise InputError(f"{store.name} holds {names}. Export one, as in {store.name}/{names[0]}.")
    announce(kept_doubts(store))
    if not store.has(STORMS):
        raise InputError(f"{store.name} has no storms. dxtreme events draws them.")
    storms = read_storms(store)
    write: Any = storms.to_climada if model.name == "climada" else storms.to_oasis
    write(path, overwrite=overwrite, **model.arguments)
    return f"The storms of {storms.years:,} years are in {path}"
