"""How the header of a store differs from that of the work at hand, in words."""

import json
from collections.abc import Mapping
from typing import Any

_UNSET = "not given"
# Tables of a header whose names mean nothing to users.
_PLAIN = ("settings", "recipe")


def differences(found: Mapping[str, Any], wanted: Mapping[str, Any], prefix: str = "") -> list[str]:
    """In words, the entries of `wanted` that `found` does not share. Tables must match in full."""
    differing = []
    for key, value in json.loads(json.dumps(wanted)).items():
        old = found.get(key, _UNSET)
        name = key.removesuffix("_recipe")
        if isinstance(value, dict) and isinstance(old, dict):
            both = dict.fromkeys(old, _UNSET) | value
            differing += differences(old, both, "" if key in _PLAIN else f"{prefix}{name}.")
        elif old != value and key.endswith("digest"):
            differing.append(_changed(key.removesuffix("_digest"), prefix))
        elif old != value and (isinstance(value, dict) or isinstance(old, dict)):
            differing.append(f"{prefix}{name} differs")
        elif old != value:
            differing.append(f"{prefix}{key} was {' and is now '.join(_told_apart(old, value))}")
    return differing


def _changed(name: str, prefix: str) -> str:
    owner = " of the margins" if prefix.startswith("margins") else ""
    return f"the {name.removesuffix('_used')}{owner} differ{'' if name.endswith('s') else 's'}"


def _told_apart(*values: Any) -> list[str]:
    """Two values as text, with long numbers rounded if that keeps them different."""
    short = [repr(float(f"{x:.6g}") if isinstance(x, float) else x) for x in values]
    if short[0] != short[1]:
        return short
    return list(map(repr, values))
