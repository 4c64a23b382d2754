"""Figures of results. Each draws on the matplotlib axes that it is given, and returns them."""

from dxtreme.plot.attribution import attribution_curves, attribution_trend, probability_ratio_map
from dxtreme.plot.dependence import chi, extremal_coefficient, group_maxima, surface
from dxtreme.plot.events import (
    event_check,
    footprint,
    heatwave_ratio,
    loss_curves,
    spell_return_periods,
)
from dxtreme.plot.lmoments import lmoment_diagram
from dxtreme.plot.maps import (
    cell_areas,
    concurrence_map,
    dependence_map,
    parameter_map,
    rejected_windows,
    return_level_map,
    site_map,
    status_map,
)
from dxtreme.plot.margins import duration_curves, qq, return_levels, thresholds
from dxtreme.plot.models import change_map, synthesis
from dxtreme.plot.uncertainty import bootstrap, traces

__all__ = [
    "attribution_curves",
    "attribution_trend",
    "bootstrap",
    "cell_areas",
    "change_map",
    "chi",
    "concurrence_map",
    "dependence_map",
    "duration_curves",
    "event_check",
    "extremal_coefficient",
    "footprint",
    "group_maxima",
    "heatwave_ratio",
    "lmoment_diagram",
    "loss_curves",
    "parameter_map",
    "probability_ratio_map",
    "qq",
    "rejected_windows",
    "return_level_map",
    "return_levels",
    "site_map",
    "spell_return_periods",
    "status_map",
    "surface",
    "synthesis",
    "thresholds",
    "traces",
]
