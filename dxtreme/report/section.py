"""What the page needs to know of one kind of result."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from dxtreme.io.store import Store
from dxtreme.loading import load_group, stored_maxima

#: A title, the table if there is one, and notes.
Listing = tuple[str, pd.DataFrame | None, list[str]]


@dataclass
class Contents:
    """The finished groups of one result, each opened when it is first asked for."""

    store: Store
    _results: dict[str, Any] = field(default_factory=dict)

    @functools.cached_property
    def maxima(self) -> xr.DataArray | None:
        """The lazy maxima, which only an output of the command holds."""
        return stored_maxima(self.store)

    def result(self, group: str) -> Any:
        """A fit, test or bootstrap, or None."""
        if group not in self._results and self.store.has(group):
            self._results[group] = load_group(self.store, group, self.maxima, trusted=True)
        return self._results.get(group)

    def table(self, group: str) -> xr.Dataset | None:
        """One of the further groups that a study wrote, or None."""
        return self.store.read(group) if self.store.has(group) else None


class Sketch(NamedTuple):
    """A figure that is yet to be drawn."""

    caption: str
    #: Takes `ax`, or for several panels `axes`.
    draw: Callable[..., Any]
    panels: int = 0


def sketch(caption: str, function: Any, *arguments: Any, panels: int = 0, **more: Any) -> Sketch:
    """A figure that a function of `dxtreme.plot` will draw from these arguments."""
    return Sketch(caption, functools.partial(function, *arguments, **more), panels)


def _nothing(_: Contents) -> Any:
    return ()


@dataclass(frozen=True)
class Section:
    """The sentences, figures and tables about one kind of result."""

    #: The page has the section if the store has one of these groups.
    groups: tuple[str, ...]
    findings: Callable[[Contents], Iterable[str]] = _nothing
    figures: Callable[[Contents], Iterable[Sketch]] = _nothing
    tables: Callable[[Contents], Iterable[Listing]] = _nothing
    #: With a heading, it is an answer that opens the page, before the doubts.
    heading: str = ""
