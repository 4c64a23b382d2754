"""The replicates of the main fit."""

from collections.abc import Iterator

import numpy as np

from dxtreme import plot
from dxtreme.inference.results import estimate_of
from dxtreme.loading import Contents
from dxtreme.report.section import Listing, Section, Sketch, sketch
from dxtreme.report.wording import listing

_GROUP, _FEW_REPLICATES = "bootstrap", 100


def _figures(found: Contents) -> Iterator[Sketch]:
    if np.ndim((boot := found.result(_GROUP)).fit.loglik) == 0:
        caption = (
            "Bootstrap replicates. The interval mirrors them about the estimate, against bias."
        )
        yield sketch(caption, plot.bootstrap, boot, panels=estimate_of(boot.fit).parameters.size)


def _tables(found: Contents) -> Iterator[Listing]:
    title, table, notes = listing(boot := found.result(_GROUP))
    if (n := boot.replicates.sizes["replicate"]) < _FEW_REPLICATES:
        notes.append(f"The limits rest on only {n} replicates, and would move with another seed.")
    yield title, table, notes


SECTION = Section((_GROUP,), figures=_figures, tables=_tables)
