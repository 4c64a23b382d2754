"""What the page needs to know of one kind of result."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from dxtreme.loading import Contents

#: A title, the table if there is one, and notes.
Listing = tuple[str, pd.DataFrame | None, list[str]]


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
