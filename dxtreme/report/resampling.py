"""The sections about the bootstrap and the choice among candidate models."""

from collections.abc import Iterator

import numpy as np

from dxtreme.loading import Contents
from dxtreme.plot.common import text
from dxtreme.plot.uncertainty import histograms
from dxtreme.report.section import Listing, Section, Sketch, climate_of, sketch
from dxtreme.report.wording import listing
from dxtreme.study.analyses.bootstrap import COMPARISON
from dxtreme.study.text import BOUNDS
from dxtreme.study.trends import Trends, bootstrap_table

_BOOTSTRAP = "bootstrap"
_FEW_REPLICATES = 100


def _bootstrap_figures(found: Contents) -> Iterator[Sketch]:
    boot = found.result(_BOOTSTRAP)
    if np.ndim(boot.fit.loglik):  # A map has too many parameters for a panel each.
        return
    caption = "Bootstrap replicates. The interval mirrors them about the estimate, against bias."
    climate = climate_of(found)
    trends = Trends(boot.fit, climate)
    table = bootstrap_table(boot, climate, found.confidence)
    limits = dict(zip(table.index, table[list(BOUNDS)].to_numpy(), strict=True))
    panels = [trends.values(boot.fit.params), trends.values(boot.replicates), limits]
    labelled = [{text(label): values for label, values in each.items()} for each in panels]
    yield sketch(caption, histograms, *labelled, found.confidence, panels=len(table))


def _bootstrap_tables(found: Contents) -> Iterator[Listing]:
    boot = found.result(_BOOTSTRAP)
    title, table, notes = listing(found, boot)
    n = boot.replicates.sizes["replicate"]
    if n < _FEW_REPLICATES:
        notes.append(f"The limits rest on only {n} replicates, and would move with another seed.")
    yield title, table, notes


BOOTSTRAP_SECTION = Section((_BOOTSTRAP,), figures=_bootstrap_figures, tables=_bootstrap_tables)


def _comparison_findings(found: Contents) -> Iterator[str]:
    names = found.store.read(COMPARISON)["model"].values
    yield f"Of {len(names)} candidate models, {names[0]} fits best."


def _comparison_tables(found: Contents) -> Iterator[Listing]:
    table = found.store.read(COMPARISON).to_dataframe()
    yield "Candidates, best first", table.map(lambda x: f"{x:,.0f}", na_action="ignore"), []


COMPARISON_SECTION = Section((COMPARISON,), _comparison_findings, tables=_comparison_tables)
