"""The test of max-stability."""

from collections.abc import Iterator

from dxtreme import plot
from dxtreme.loading import Contents
from dxtreme.report.section import Section, Sketch, sketch
from dxtreme.report.wording import listing

_GROUP = "maxstability"


def _findings(found: Contents) -> Iterator[str]:
    _, _, notes = listing(found.result(_GROUP))
    yield f"Max-stability test: {notes[0]}."


def _figures(found: Contents) -> Iterator[Sketch]:
    if (test := found.result(_GROUP)).windows.ndim:
        yield sketch("Where max-stability is rejected.", plot.rejected_windows, test)


SECTION = Section((_GROUP,), _findings, _figures, lambda found: [listing(found.result(_GROUP))])
