"""The marginal fit: its shape, its statuses, and one site in detail."""

from collections.abc import Iterator

from dxtreme import plot
from dxtreme.inference.results import estimate_of
from dxtreme.kernels import status
from dxtreme.loading import Contents
from dxtreme.report.choices import (
    has_positions,
    site_of,
    typical,
)
from dxtreme.report.section import Section, Sketch, sketch
from dxtreme.report.wording import listing
from dxtreme.study.common.text import in_words


def _figures(found: Contents) -> Iterator[Sketch]:
    fit = found.result("margins")
    site, at = site_of(fit), typical(fit)
    if by := estimate_of(fit).spec.by:
        at[by] = fit.params[by].values[0].item()
    if site and has_positions(estimate_of(fit).variables["checksum"]):
        caption = f"The shape{in_words(at)}. Above 0 the tail is heavy, and below 0 it has an end."
        yield sketch(caption, plot.parameter_map, fit, "shape", at)
        if fit.status.ndim and (fit.status > status.NO_DATA).any():
            yield sketch("Which sites have a marginal fit.", plot.status_map, fit)
    place = f" at one site{in_words(site | at)}" if site else in_words(at)
    yield sketch(f"Return levels{place}.", plot.return_levels, fit, site, at)
    if estimate_of(fit).data:
        yield sketch("The site's maxima against their fitted law.", plot.qq, fit, site)
    if (scan := found.table("threshold_scan")) is not None:
        caption = "Above a good threshold, the first is a straight line and the others are level."
        yield sketch(caption, plot.thresholds, scan, site, panels=3)


SECTION = Section(
    ("margins",), figures=_figures, tables=lambda found: [listing(found.result("margins"))]
)
