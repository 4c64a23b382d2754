"""The choice among candidate models."""

from collections.abc import Iterator

from dxtreme.loading import Contents
from dxtreme.report.section import Listing, Section
from dxtreme.study.common.candidates import COMPARISON


def _findings(found: Contents) -> Iterator[str]:
    names = found.store.read(COMPARISON)["model"].values
    yield f"Of {len(names)} candidate models, {names[0]} fits best."


def _tables(found: Contents) -> Iterator[Listing]:
    yield "Candidates, best first", found.store.read(COMPARISON).to_dataframe(), []


SECTION = Section((COMPARISON,), _findings, tables=_tables)
