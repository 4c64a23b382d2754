"""An event in two climates."""

from collections.abc import Iterator

import pandas as pd
import xarray as xr

from dxtreme import plot
from dxtreme.climate.effects import EFFECTS
from dxtreme.climate.sentences import finding
from dxtreme.inference.results import estimate_of
from dxtreme.loading import Contents
from dxtreme.report.choices import has_positions, site_of
from dxtreme.report.section import Listing, Section, Sketch, sketch
from dxtreme.study.analyses.attribution import ATTRIBUTION
from dxtreme.study.common.level_maps import site_quantile
from dxtreme.study.common.text import in_words


def _result(found: Contents) -> xr.Dataset:
    return found.store.read(ATTRIBUTION).compute()


def _figures(found: Contents) -> Iterator[Sketch]:
    result, fit = _result(found), found.result("margins")
    if has_positions(change := result["change"]):
        caption = "How many times likelier the event is than in the counterfactual climate."
        yield sketch(caption, plot.probability_ratio_map, result)
        caption = "The least that the data supports: the ratio's lower limit."
        yield sketch(caption, plot.probability_ratio_map, result, lower=True)
        caption = "How much higher the event is than an equally rare counterfactual one."
        yield sketch(caption, plot.site_map, change.assign_attrs(long_name="change"), center=0)
    if estimate_of(fit).data and not estimate_of(fit).spec.by:
        place = f" at one site{in_words(site)}" if (site := site_of(fit)) else ""
        yield sketch(
            f"The record against the covariate{place}.", plot.attribution_trend, fit, result, site
        )
        yield sketch(
            f"Return levels in both climates{place}.", plot.attribution_curves, fit, result, site
        )


def _tables(found: Contents) -> Iterator[Listing]:
    result, rows = _result(found), {}
    for name in EFFECTS:
        limits = result[f"{name}_limits"]
        values = result[name], limits.isel(bound=0), limits.isel(bound=1)
        rows[name.replace("_", " ")] = [site_quantile(each) for each in values]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "lower", "upper"])
    title = "Medians over the sites" if result["change"].size > 1 else "The event"
    yield (
        title,
        table,
        [f"{100 * limits.attrs['confidence']:.4g}% limits: {limits.attrs['method']}."],
    )


SECTION = Section(
    (ATTRIBUTION,), lambda found: [finding(_result(found))], _figures, _tables, "Attribution"
)
