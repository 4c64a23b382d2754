"""The sections about the bootstrap and the choice among candidate models."""

from collections.abc import Iterator

import numpy as np

from dxtreme import plot
from dxtreme.inference.results import estimate_of
from dxtreme.loading import Contents
from dxtreme.report.section import Listing, Section, Sketch, sketch
from dxtreme.report.wording import listing
from dxtreme.study.analyses.bootstrap import COMPARISON

_BOOTSTRAP = "bootstrap"
_FEW_REPLICATES = 100


def _bootstrap_figures(found: Contents) -> Iterator[Sketch]:
    boot = found.result(_BOOTSTRAP)
    if np.ndim(boot.fit.loglik):  # A map has too many parameters for a panel each.
        return
    caption = "Bootstrap replicates. The interval mirrors them about the estimate, against bias."
    yield sketch(caption, plot.bootstrap, boot, panels=estimate_of(boot.fit).parameters.size)


def _bootstrap_tables(found: Contents) -> Iterator[Listing]:
    boot = found.result(_BOOTSTRAP)
    title, table, notes = listing(boot)
    n = boot.replicates.sizes["replicate"]
    if n < _FEW_REPLICATES:
        notes.append(f"The limits rest on only {n} replicates, and would move with another seed.")
    yield title, table, notes


BOOTSTRAP_SECTION = Section((_BOOTSTRAP,), figures=_bootstrap_figures, tables=_bootstrap_tables)


def _comparison_findings(found: Contents) -> Iterator[str]:
    names = found.store.read(COMPARISON)["model"].values
    yield f"Of {len(names)} candidate models, {names[0]} fits best."


def _comparison_tables(found: Contents) -> Iterator[Listing]:
    yield "Candidates, best first", found.store.read(COMPARISON).to_dataframe(), []


COMPARISON_SECTION = Section((COMPARISON,), _comparison_findings, tables=_comparison_tables)
