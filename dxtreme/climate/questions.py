"""Whether results that are to be joined answer the same question, as far as their labels say."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from dxtreme.doubts import Doubt
from dxtreme.errors import InputError

# The prefixes of the attributes that hold two climates, in `attribute` and in a fit's `change`.
_CLIMATES = (("counterfactual_", "factual_"), ("base_", "to_"))
# Differences and periods that agree to this share are the same.
_TOLERANCE = 0.05


def question_doubts(results: Mapping[str, xr.Dataset | xr.DataArray]) -> list[Doubt]:
    """A doubt if results differ in their climates or periods. Minima beside maxima are refused."""
    kinds = {bool(each.attrs["minima"]) for each in results.values() if "minima" in each.attrs}
    if len(kinds) > 1:
        raise InputError("Some of these results are about minima, and others about maxima.")
    first: dict[str, tuple[str, float]] = {}
    for name, result in results.items():
        for part, value in _question(result.attrs).items():
            other, expected = first.setdefault(part, (name, value))
            if abs(value - expected) > _TOLERANCE * abs(expected):
                finding = (
                    f"The results answer different questions: {part} is {expected:.4g} for "
                    f"{other}, and {value:.4g} for {name}."
                )
                return [Doubt("other_question", finding, "Ask all of them the same.")]
    return []


def _question(attrs: Mapping[Any, Any]) -> dict[str, float]:
    """The period, and by how much the climates differ. Each model may have its own baseline."""
    parts = {}
    if (period := attrs.get("event_period", attrs.get("period"))) is not None:
        parts["the return period"] = float(period)
    for start, end in _CLIMATES:
        for key in attrs:
            name = str(key).removeprefix(start)
            if name != key and f"{end}{name}" in attrs:
                parts[f"the change in {name}"] = float(attrs[f"{end}{name}"] - attrs[key])
    return parts
