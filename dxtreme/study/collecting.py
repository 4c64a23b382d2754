"""Collecting the warnings of a piece of work, to store them or to show them later."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from dxtreme.doubts import Doubt
from dxtreme.errors import DxtremeWarning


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
    return list(dict.fromkeys(filter(None, (getattr(each, "doubt", None) for each in found))))
