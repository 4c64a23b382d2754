"""Reasons to distrust a result, as values that can be listed, warned about and stored."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import json
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

from dxtreme.errors import Advised, DxtremeWarning, warn

if TYPE_CHECKING:
    import xarray as xr

#: The attribute in which data carries the doubts of its reading to the fits that are made from it.
CARRIED = "dxtreme_doubts"

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
# The doubts that the running call has announced, if it announces each only once.
_ANNOUNCED: contextvars.ContextVar[set[Doubt] | None] = contextvars.ContextVar(
    "announced", default=None
)


@dataclass(frozen=True, repr=False)
class Doubt:
    """One reason not to take a result at face value. It prints as its finding and its advice.

    Attributes
    ----------
    code : str
        The kind of doubt, such as ``"short_record"``. Codes stay the same in later releases,
        while the sentences may change.
    finding : str
        What was seen, and at how many sites.
    advice : str
        What to do about it.
    sites : xarray.DataArray or None
        True at the sites concerned. None if the doubt is about the result as a whole.
    advises : tuple
        The arguments and functions that the advice names, such as ``"min_coverage"``, or with a
        value ``("location", "1 + year")``. The command spells them as its flags and keys.

    Examples
    --------
    >>> doubt = dx.Doubt("short_record", "The record has 8 years.", "Use a longer one.")
    >>> print(doubt)
    The record has 8 years. Use a longer one.
    """

    code: str
    finding: str
    advice: str = ""
    sites: xr.DataArray | None = field(default=None, compare=False)
    advises: Sequence[Advised] = field(default=(), compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "advises", tuple(self.advises))

    def __str__(self) -> str:
        return f"{self.finding} {self.advice}".strip()

    def __repr__(self) -> str:
        return f"<Doubt {self.code}: {self}>"


def announce(doubts: Iterable[Doubt]) -> None:
    """Raise one `DxtremeWarning` for each doubt."""
    announced = _ANNOUNCED.get()
    for doubt in doubts:
        if announced is not None:
            if doubt in announced:
                continue
            announced.add(doubt)
        warn(str(doubt), doubt)


def each_doubt_once(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Have a function that asks a fit the same thing many times warn of each doubt only once."""

    @functools.wraps(function)
    def wrapped(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        if _ANNOUNCED.get() is not None:
            return function(*arguments, **options)
        token = _ANNOUNCED.set(set())
        try:
            return function(*arguments, **options)
        finally:
            _ANNOUNCED.reset(token)

    return wrapped


def at_sites(flagged: Any, total: int) -> str:
    """The opening of a finding: "At 12 of 400 sites", or "At this site" where there is only one."""
    if total == 1:
        return "At this site"
    return f"At {int(flagged):,} of {total:,} sites"


def to_json(doubts: Iterable[Doubt]) -> str:
    """The codes and sentences as one text, which any file format takes as an attribute."""
    rows = []
    for doubt in doubts:
        row: dict[str, Any] = {"code": doubt.code, "finding": doubt.finding, "advice": doubt.advice}
        if doubt.advises:
            row["advises"] = doubt.advises
        rows.append(row)
    return json.dumps(rows)


def from_json(text: str) -> list[Doubt]:
    """The inverse of `to_json`."""
    doubts = []
    for row in json.loads(text):
        # JSON has turned the pairs into lists. The first two releases stored none of this.
        advises = [
            each if isinstance(each, str) else tuple(each) for each in row.get("advises", [])
        ]
        doubts.append(Doubt(row["code"], row["finding"], row["advice"], advises=advises))
    return doubts


def carried_by(data: Any) -> list[Doubt]:
    """The doubts that reading or blocking left in the attributes of an xarray or pandas object."""
    return from_json(data.attrs.get(CARRIED, "[]"))


def carrying(data: Any, doubts: Iterable[Doubt]) -> Any:
    """A shallow copy of the data that carries these doubts after its own. Warns of none."""
    every = list(dict.fromkeys([*carried_by(data), *doubts]))
    if not every:
        return data
    marked = data.copy(deep=False)
    marked.attrs = {**data.attrs, CARRIED: to_json(every)}
    return marked


@contextlib.contextmanager
def collected(*, warn_again: bool = True) -> Iterator[list[Warning]]:
    """Yield a list that receives each `DxtremeWarning`. Other warnings take their usual way."""
    found: list[Warning] = []
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, DxtremeWarning):
            found.append(message)
        else:
            usual(message, category, *place, **more)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", DxtremeWarning)
            warnings.showwarning = show  # type: ignore[assignment]
            yield found
    finally:
        for warning in {str(each): each for each in found}.values() if warn_again else ():
            warnings.warn(warning, stacklevel=3)


def doubts_among(found: Iterable[Warning]) -> list[Doubt]:
    """The doubts that some warnings announced, each once."""
    doubts = [getattr(warning, "doubt", None) for warning in found]
    return list(dict.fromkeys(doubt for doubt in doubts if doubt is not None))
