"""The section about climate models: their grades, the synthesis and the future."""

from collections.abc import Iterator
from typing import Any

from dxtreme.climate.protocol import WARMING
from dxtreme.climate.statement import AGREEMENT, statement
from dxtreme.climate.synthesis import RATIO, SOURCE, UNRELIABLE
from dxtreme.data.units import percent
from dxtreme.loading import Contents
from dxtreme.plot.maps import site_map
from dxtreme.plot.models import bar_figure_size, change_map, synthesis
from dxtreme.report.section import Listing, Section, Sketch, has_positions, site_of, sketch
from dxtreme.study.analyses.models import SYNTHESIS, grade_table, stored_findings, with_scenario
from dxtreme.study.text import in_words


def _figures(found: Contents) -> Iterator[Sketch]:
    findings = stored_findings(found.store)
    joined = findings.synthesis
    site = site_of(found.result("margins")) if joined["n_models"].size > 1 else None
    site = {key: value for key, value in (site or {}).items() if key != "dataset"} or None
    place = f" at one site{in_words(site)}" if site else ""
    results = findings.observations, findings.models, joined
    size = bar_figure_size(
        findings.observations.sizes["dataset"] + findings.models.sizes["model"] + 3
    )
    legend = "Observations are blue, models that passed red, and the others grey."
    captions = {
        "change": f"How much warming has changed such an event{place}. {legend}",
        RATIO: f"How many times likelier it has made it{place}.",
    }
    if joined[UNRELIABLE].any():
        captions[RATIO] += " Where a doubt says so, the joint ratio is unfit to quote."
    for name, caption in captions.items():
        bars = sketch(caption, synthesis, *results, name, site, grades=findings.grades)
        yield bars._replace(size=size)

    if not has_positions(joined["n_models"]):
        return
    change = joined["change"].sel({SOURCE: "synthesis"}, drop=True).assign_attrs(long_name="change")
    yield sketch(
        "The change up to the event, by observations and models.", site_map, change, center=0
    )
    yield sketch("How many models pass at each site.", site_map, joined["n_models"], vmin=0)
    if (future := findings.future) is None:
        return
    # One scale of colours lets the levels be compared.
    largest = float(abs(future["change"].isel({WARMING: -1}).compute()).quantile(0.99))
    scale: dict[str, Any] = {"vmin": -largest, "vmax": largest, "cmap": "RdBu_r", "center": None}
    for level in future[WARMING].values:
        own = future.sel({WARMING: level}, drop=True)
        caption = (
            f"The further change at {level:g} °C of warming, by the models. At any crosses, fewer "
            f"than {AGREEMENT:.0%} of them agree in sign."
        )
        yield sketch(caption, change_map, own, **scale)


def _tables(found: Contents) -> Iterator[Listing]:
    findings = stored_findings(found.store)
    is_map = findings.synthesis["n_models"].size > 1
    notes = [
        "A model is good if its estimates lie within the observed 95% limits, reasonable if the "
        "limits overlap, and otherwise bad. Bad models are left out of the synthesis. The change "
        f"has {percent(found.confidence)} limits."
    ]
    title = f"Grades of the models{with_scenario(findings)}"
    if is_map:
        title += ", as medians over the sites"
    yield title, grade_table(findings), notes


MODEL_SECTION = Section(
    (SYNTHESIS,),
    lambda found: statement(stored_findings(found.store)),
    _figures,
    _tables,
    "Observations and climate models together",
)
