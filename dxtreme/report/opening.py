"""The title and the first lines of a report, which say what was analysed."""

import calendar
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.time.blocks import Blocks, marked_extreme, within_record
from dxtreme.data.units import percent, written
from dxtreme.errors import InputError
from dxtreme.inference.estimate import Estimate
from dxtreme.inference.results import Fit, estimate_of
from dxtreme.loading import GROUPS, Contents
from dxtreme.margins.estimate import MarginEstimate
from dxtreme.margins.spec import Surface
from dxtreme.plot.maps import extent_in_words
from dxtreme.report.section import climate_of
from dxtreme.report.wording import listing, plain
from dxtreme.study.onto import margins_of_levels
from dxtreme.study.subject import file_name, subject_of
from dxtreme.study.text import counted

# A table with a column for each station does not name its variable.
_UNNAMED = "value"
_BLOCK_NAMES = {1: "month", 3: "season"}
# What a study of daily values is about, by the group of its fit.
_DAILY = {"conditional": "Spells", "heatwaves": "Spells", "event_model": "Events"}
_WITHOUT_FIT = {"storms": "Simulated storms", "maxstability": "Test of max-stability"}


@dataclass(frozen=True)
class Opening:
    """What one variable's part of the page is about, as far as its store tells."""

    found: Contents
    #: The tables of the study. A result that was saved from Python has none.
    study: dict[str, Any]
    #: The finished fits by their groups.
    fits: dict[str, Any]

    @classmethod
    def of(cls, found: Contents, header: dict[str, Any]) -> Self:
        """Open the fits of a result. `header` is that of the whole output."""
        results = {group: found.result(group) for group in GROUPS}
        fits = {group: result for group, result in results.items() if isinstance(result, Fit)}
        return cls(found, header.get("settings", {}), fits)

    def title(self, names: list[str]) -> str:
        """A title for the variables of these names, with the place and the years."""
        if not self.fits and self.found.maxima is None:
            return _WITHOUT_FIT.get(self.found.store.attrs("").get("dxtreme_result", ""), "")
        title = self._topic()
        if known := " and ".join(filter(None, names)):
            title += f" of {known}"
        if region := self._data.get("region"):
            title += f" over {file_name(region).partition('.')[0]}"
        elif (sites := self._sites()) is not None:
            place = _place(sites)
            title += f" at {place if place and sites.size == 1 else counted(sites.size, 'site')}"
        if (blocks := self._blocks()) is not None:
            first, last = _month_span(blocks)
            title += f", {first // 12} to {last // 12}"
        return title

    def facts(self) -> list[tuple[str, str]]:
        """The first lines, each with its label."""
        lines = {
            "Variable": self._variable(),
            "Region": self._region(),
            "Season": self._season(),
            "Years": self._years(),
            "Model": " ".join(self._model(group, fit) for group, fit in self.fits.items()),
            "Index": "; ".join(self._indices()),
            "Limits": f"{percent(self.found.confidence)} confidence" if self.fits else "",
        }
        return [(label, line) for label, line in lines.items() if line]

    @property
    def name(self) -> str:
        """The variable's long name, or else its name, or nothing if that is unknown."""
        subject = self._subject
        name = str(subject.get("long_name") or subject.get("name") or "")
        return subject.get("file", "") if name == _UNNAMED else name

    @property
    def _data(self) -> dict[str, Any]:
        return self.study.get("data", {})

    @property
    def _subject(self) -> dict[str, Any]:
        """What the study recorded of its variable, or else what an older output shows of it."""
        if subject := subject_of(self.found.store):
            return subject
        if (maxima := self.found.maxima) is not None:
            return {"name": maxima.name, **maxima.attrs}
        units = self._margins.spec.units if self._margins else None
        name = self._data.get("var")
        return {"name": name if isinstance(name, str) else None, "units": units}

    @property
    def _margins(self) -> MarginEstimate | None:
        return estimate_of(self.fits["margins"]) if "margins" in self.fits else None

    @property
    def _first(self) -> Estimate | None:
        """The fit that is nearest to the data."""
        return self._margins or next(map(estimate_of, self.fits.values()), None)

    @property
    def _extremes(self) -> str:
        if self._first is not None:
            is_low = getattr(getattr(self._first, "spec", None), "minima", False)
        else:
            is_low = self.found.maxima is not None and marked_extreme(self.found.maxima) == "minima"
        return "minima" if is_low else "maxima"

    @property
    def _daily_group(self) -> str | None:
        return next((group for group in _DAILY if group in self.fits), None)

    def _topic(self) -> str:
        if group := self._daily_group:
            return _DAILY[group]
        statistic = self._statistic()
        if self._margins and self._margins.uses_thresholds:
            statistic = statistic.replace(self._extremes, "extremes")
        return statistic.capitalize()

    def _statistic(self) -> str:
        """What was taken from each block, such as "maxima of sums over 3 days"."""
        subject = self._subject
        if "window" in subject:  # An earlier release did not record whether they are sums.
            return f"{self._extremes} over {subject['window']}"
        return subject.get("statistic") or self._extremes

    def _variable(self) -> str:
        subject = self._subject
        words = "" if subject.get("name") == _UNNAMED else self.name
        if subject.get("name") not in (None, _UNNAMED, words):
            words += f" ({subject['name']})"
        if units := written(subject.get("units")):
            words += f", in {units}"
        if file := subject.get("file"):
            words += f", from {file}"
        return f"The values{words}" if words.startswith(",") else words

    def _sites(self) -> xr.DataArray | None:
        """An array with the dimensions and the coordinates of the sites."""
        if self._margins:
            return self._margins.site_labels
        if (maxima := self.found.maxima) is not None:
            return maxima.isel({time_dim(maxima): 0}, drop=True)
        return self._first.inputs.get("checksum") if self._first else None

    def _region(self) -> str:
        if region := self._data.get("region"):
            return f"The mean over the region in {file_name(region)}"
        sites = self._sites()
        if sites is None:
            return ""
        words = [counted(sites.size, "site"), _place(sites)]
        words += [f"{name} {label}" for name, label in self._data.get("select", {}).items()]
        region = ", ".join(filter(None, words))
        if "margins" in self.fits:
            moved = margins_of_levels(self.found.store, self.fits["margins"])
            if moved is not self.fits["margins"]:
                places = counted(estimate_of(moved).site_labels.size, "place")
                region += f". The levels are interpolated to a grid of {places}"
        return region

    def _blocks(self) -> Blocks | None:
        """The blocks or the days, without empty padding at the ends of the record."""
        maxima = self.found.maxima
        if maxima is not None:
            blocks = Blocks.of(maxima, any_spacing=True)
            inside = within_record(maxima, blocks)
        elif self._first:
            blocks = self._first.blocks
            inside = np.ones(len(blocks), bool)
        else:
            return None
        return Blocks(blocks.start[inside], blocks.length, blocks.dayofyear[inside])

    def _chosen_months(self) -> list[int] | None:
        """The months that the user chose, where the store has them."""
        specs = [getattr(estimate_of(fit), "spec", None) for fit in self.fits.values()]
        chosen = [self.study.get("maxima", {}).get("months")]
        chosen += [getattr(getattr(spec, "sample", spec), "months", None) for spec in specs]
        return next(filter(None, chosen), None)

    def _season(self) -> str:
        blocks = self._blocks()
        if blocks is None:
            return ""
        months = _months_in_words(self._chosen_months() or _months_of(blocks))
        if self._daily_group or (self._margins and self._margins.uses_thresholds):
            return months
        if self._subject.get("is_raw") is False and blocks.length >= 12:
            return f"As in the file, which already holds {self._extremes}"
        if blocks.length > 12:
            return f"One value for every {blocks.years_each:g} years"
        if "is_raw" not in self._subject and blocks.length == 12:  # They may be a summer's.
            return f"One value for each year that starts in {calendar.month_name[blocks.month[0]]}"
        block = _BLOCK_NAMES.get(blocks.length, "block") if blocks.per_year > 1 else "year"
        return f"{months}, with one value for each {block}"

    def _years(self) -> str:
        blocks = self._blocks()
        if blocks is None:
            return ""
        first, last = _month_span(blocks)
        if self._daily_group or (first % 12, last % 12) == (0, 11):
            return f"{first // 12} to {last // 12}"
        return " to ".join(f"{calendar.month_name[k % 12 + 1]} {k // 12}" for k in (first, last))

    def _model(self, group: str, fit: Any) -> str:
        estimate = estimate_of(fit)
        if group == "margins":
            words = _marginal_model(estimate)
        elif group == "dependence":
            words = f"{plain(estimate.spec.model_name)} dependence between the sites"
        else:
            words = listing(self.found, fit)[0]
        climate = climate_of(self.found)
        changing: dict[str, list[str]] = {}
        for p in estimate.parameters.free:
            if p.design and p.design.variables:
                covariates = " and ".join(map(climate.name, p.design.variables))
                changing.setdefault(covariates, []).append(p.name)
        trends = [f"{', '.join(names)} changing with {by}" for by, names in changing.items()]
        return "; ".join([words, *trends]) + "."

    def _indices(self) -> list[str]:
        climate = climate_of(self.found)
        lines = []
        for name, source in self._subject.get("indices", {}).items():
            column = f"the column {source['column']} of " if source["column"] else ""
            lines.append(f"{climate.name(name)}, from {column}{source['file']}")
        return lines


def _marginal_model(margins: MarginEstimate) -> str:
    spec = margins.spec
    words = margins.title.removesuffix(" distribution")
    if thresholds := spec.thresholds:
        sample = "the values beyond a threshold"
        if thresholds.quantile:
            sample = f"the most extreme {100 * (1 - thresholds.quantile):.2g}% of the values"
        words += f" model of {sample}"
    else:
        words += " distribution"
    if spec.by:
        words += f" for each {spec.by}"
    method = "together with the dependence"
    if spec.estimation != "joint":
        method = f"by {plain(spec.estimation)}"
    words += f", fitted {method}"
    if margins.is_smoothed:
        return f"{words} and smoothed over the sites"
    return f"{words} as one surface over the sites" if isinstance(spec.method, Surface) else words


def _place(sites: xr.DataArray) -> str:
    try:
        return extent_in_words(sites)
    except InputError:  # They have no positions.
        return ""


def _month_span(blocks: Blocks) -> tuple[int, int]:
    """The numbers of the first and the last month."""
    return int(blocks.start.min()), int(blocks.start.max()) + max(blocks.length - 1, 0)


def _months_of(blocks: Blocks) -> list[int]:
    """The months that the blocks cover, in the order in which they first come."""
    covered = np.sort(blocks.start)[:, None] + np.arange(max(blocks.length, 1))
    return list(dict.fromkeys((covered.ravel() % 12 + 1).tolist()))


def _months_in_words(months: list[int]) -> str:
    """Some months as "December to March", or else one by one."""
    names = calendar.month_name
    if len(set(months)) == 12:
        return f"All months, from {names[months[0]]} to {names[(months[0] - 2) % 12 + 1]}"
    firsts = [month for month in months if (month - 2) % 12 + 1 not in months]
    if len(firsts) > 1 or len(months) == 1:
        return ", ".join(names[month] for month in months)
    return f"{names[firsts[0]]} to {names[(firsts[0] + len(months) - 2) % 12 + 1]}"
