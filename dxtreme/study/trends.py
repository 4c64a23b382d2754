"""Tables of coefficients in which a trend is a change for each decade, or for each unit.

The intercept of such a formula belongs to the year 0, and is often a logarithm. The value of the
parameter in the shown climate takes its place.
"""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.units import percent
from dxtreme.inference.formulas.parameters import COEFFICIENT, Parameter
from dxtreme.inference.resampling.result import Bootstrap
from dxtreme.inference.results import SECOND_COEFFICIENT, Fit, description_of, estimate_of
from dxtreme.study.shown_climate import ShownClimate
from dxtreme.study.text import BOUNDS, as_text

YEARS_IN_DECADE = 10
_INTERCEPT = "Intercept"
# The logarithm of a factor on the location and the scale, which are those where it is 0.
_SCALING = "scaling"
_SCALED = ("location", "scale")
_SHARES = {"5% of sites": 0.05, "median": 0.5, "95% of sites": 0.95}
# These columns say how well a coefficient was sampled, and are not in its units.
_DIAGNOSTICS = ("r_hat", "ess")
# The usual names of the global mean temperature, whose unit is the degree.
_WARMING = re.compile(r"g(mst|sat)\b", re.IGNORECASE)


def per_unit(name: str) -> str:
    """The words for a change with one unit of an index."""
    return f"per {'degree' if _WARMING.match(name) else 'unit'} of {name}"


class _Slope(NamedTuple):
    """A coefficient that is shown under a new label, and multiplied by a factor."""

    label: str
    factor: float


@dataclass(frozen=True)
class Trends:
    """The straight trends of one fit."""

    fit: Any
    climate: ShownClimate

    def table(
        self, table: pd.DataFrame, boot: Bootstrap | None = None, confidence: float = np.nan
    ) -> pd.DataFrame:
        """A table of coefficients with its trends restated. Its limits may be those of `boot`."""
        if table.index.name == "region":
            return self.table(table.T).T.rename_axis("region")
        slopes = self._slopes()
        baselines = self._baselines()
        factors = np.array([name not in _DIAGNOSTICS for name in table])
        rows = {}
        for label, row in zip(table.index, table.to_numpy(float), strict=True):
            if slope := slopes.get(label):
                rows[slope.label] = np.where(factors, slope.factor * row, row)
            elif p := baselines.get(label):
                known = self._baseline_row(p, boot, confidence)
                rows[self._baseline_label(p)] = np.array([known.get(k, np.nan) for k in table])
            else:
                rows[label] = row
        return pd.DataFrame.from_dict(rows, "index", columns=table.columns)

    def values(self, params: xr.Dataset) -> dict[str, xr.DataArray]:
        """By the labels of `table`, the coefficients of something that is laid out like params."""
        parameters = estimate_of(self.fit).parameters
        stacked = parameters.stacked(params.data_vars)
        slopes = self._slopes()
        baselines = self._baselines()
        found = {}
        for k, label in enumerate(parameters.labels):
            if p := baselines.get(label):
                found[self._baseline_label(p)] = self._baseline(p, params)
            else:
                slope = slopes.get(label, _Slope(label, 1))
                found[slope.label] = slope.factor * stacked.isel({COEFFICIENT: k})
        return found

    def _straight(self, p: Parameter) -> dict[str, str]:
        """The terms that are a covariate in time which no other term has, with that covariate."""
        if p.design is None:
            return {}
        found = {}
        for name in set(p.design.variables) & set(estimate_of(self.fit).covariates):
            terms = [term for term in p.design.terms if name in re.findall(r"\w+", term)]
            if terms in ([name], [f"center({name})"]):
                found[terms[0]] = name
        return found

    def _slopes(self) -> dict[str, _Slope]:
        slopes = {}
        for p in estimate_of(self.fit).parameters.free:
            link = "log" if p.name == _SCALING else p.domain.link_name.partition(" ")[0]
            subject = p.name if link == "identity" else f"{link} {p.name}"
            for term, name in self._straight(p).items():
                slope = _Slope(f"{subject} per decade", YEARS_IN_DECADE)
                if name != "year":
                    slope = _Slope(f"{subject} {per_unit(self.climate.name(name))}", 1)
                slopes[f"{p.name}: {term}"] = slope
        return slopes

    def _baselines(self) -> dict[str, Parameter]:
        """The parameters whose value in the shown climate replaces a row, by that row's label."""
        found = {}
        for p in estimate_of(self.fit).parameters.free:
            if p.design is None and self._scaling_of(p):
                found[p.name] = p
            elif p.design and self._straight(p) and _INTERCEPT in p.design.terms:
                found[f"{p.name}: {_INTERCEPT}"] = p
        return found

    def _scaling_of(self, p: Parameter) -> Parameter | None:
        """The factor by which this parameter is multiplied, if there is one."""
        free = estimate_of(self.fit).parameters.free
        factors = (each for each in free if each.name == _SCALING and each.design)
        return next(factors, None) if p.name in _SCALED else None

    def _at(self, p: Parameter) -> dict[str, float]:
        """The shown climate, and for a trend surface the middle of the sites."""
        designs = [each.design for each in (p, self._scaling_of(p)) if each and each.design]
        table = estimate_of(self.fit).parameters.table
        shown = self.climate.at(self.fit)
        names = (name for design in designs for name in design.variables)
        return {name: shown.get(name, float(table[name].median())) for name in names}

    def _baseline_label(self, p: Parameter) -> str:
        return p.name + self.climate.words(self._at(p))

    def _design(self, p: Parameter) -> np.ndarray:
        """What the parameter's coefficients are multiplied by in the shown climate."""
        return p.design.columns(pd.DataFrame([self._at(p)]))[0] if p.design else np.ones(1)

    def _unscaled(self, p: Parameter, params: xr.Dataset) -> Any:
        if p.design is None:
            return params[p.variable]
        term = f"{p.name}_term"
        terms = params[p.variable] * xr.DataArray(self._design(p), dims=term)
        return p.domain.inverse(terms.sum(term, skipna=False))

    def _factor(self, p: Parameter, params: xr.Dataset) -> Any:
        scaling = self._scaling_of(p)
        return np.exp(self._unscaled(scaling, params)) if scaling else 1

    def _baseline(self, p: Parameter, params: xr.Dataset) -> Any:
        return self._unscaled(p, params) * self._factor(p, params)

    def _baseline_error(self, p: Parameter, value: xr.DataArray) -> xr.DataArray:
        """The standard error by the delta method, or NaN if the fit has no covariance."""
        estimate = estimate_of(self.fit)
        if "covariance" not in estimate.variables:
            return value * np.nan

        def along_coefficients(each: Parameter) -> xr.Variable:
            weights = np.zeros(estimate.parameters.size)
            weights[each.span] = self._design(each)
            return xr.Variable(COEFFICIENT, weights)

        params = self.fit.params
        unscaled = self._unscaled(p, params).compute()
        slope = unscaled.copy(data=p.domain.slopes(unscaled.values)[0]) * self._factor(p, params)
        gradient = slope.variable * along_coefficients(p)
        if scaling := self._scaling_of(p):
            gradient = gradient + value.variable * along_coefficients(scaling)
        first = xr.DataArray(gradient)
        second = first.rename({COEFFICIENT: SECOND_COEFFICIENT})
        covariance = xr.DataArray(estimate["covariance"].variable)
        variance = xr.dot(first, covariance, second, dim=[COEFFICIENT, SECOND_COEFFICIENT])
        return variance.where(variance >= 0).compute() ** 0.5

    def _baseline_row(self, p: Parameter, boot: Any, confidence: float) -> dict[Any, float]:
        """The baseline under the title of each column that a table may have."""
        value = self._baseline(p, self.fit.params).compute()
        error = _over_sites(self._baseline_error(p, value), 0.5)
        row = {title: _over_sites(value, share) for title, share in _SHARES.items()}
        row |= {"estimate": row["median"], "stderr": error, "median stderr": error}
        if value.dims == ("region",):
            row |= dict(zip(map(str, value["region"].values), value.values, strict=True))
        if boot and value.size == 1:
            row |= dict(zip(BOUNDS, self._resampled_limits(p, boot, confidence), strict=True))
        return row

    def _resampled_limits(self, p: Parameter, boot: Any, confidence: float) -> np.ndarray:
        """Limits by the method of the other coefficients, and like theirs on the link's scale."""

        def predictor(fit: Any) -> xr.DataArray:
            return p.domain.link(self._baseline(p, fit.params))

        method = estimate_of(self.fit).family.interval_methods[0]
        limits = boot.intervals(confidence, statistic=predictor, method=method, batched=True)
        return p.domain.inverse(limits.values.ravel())


def _over_sites(values: xr.DataArray, share: float) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # If no site has a fit.
        return float(np.nanquantile(values.values, share))


def described(
    result: Any, climate: ShownClimate, confidence: float
) -> tuple[str, pd.DataFrame | None, list[str]]:
    """The title, table and notes of a fit, test or bootstrap, with trends restated."""
    title, table, notes = description_of(result)
    if table is None:
        return title, table, notes
    if isinstance(result, Bootstrap):
        notes = [f"The limits have {percent(confidence)} confidence.", *notes]
        return title, bootstrap_table(result, climate, confidence), notes
    if isinstance(result, Fit):
        table = Trends(result, climate).table(with_median_errors(table, result))
    return title, table, notes


def bootstrap_table(boot: Bootstrap, climate: ShownClimate, confidence: float) -> pd.DataFrame:
    """The coefficients of a single fit with their bootstrap limits."""
    limits = boot.intervals(confidence)
    columns = {"estimate": boot.fit.params} | {k: limits.sel(bound=k) for k in BOUNDS}
    table = estimate_of(boot.fit).parameters.tabulate(columns)
    return Trends(boot.fit, climate).table(table, boot, confidence)


def with_median_errors(table: pd.DataFrame, fit: Any) -> pd.DataFrame:
    """A table of quantiles over the sites gains the errors by which it is rounded."""
    estimate = estimate_of(fit)
    parameters = estimate.parameters
    has_errors = all(f"{p.variable}_stderr" in estimate.variables for p in parameters)
    if "median" not in table or not has_errors:
        return table
    errors = parameters.stacked(estimate.stderr.data_vars)
    medians = [_over_sites(errors.isel({COEFFICIENT: k}), 0.5) for k in range(parameters.size)]
    if np.isnan(medians).all():
        return table
    return table.assign(**{"median stderr": medians})


def result_lines(result: Any, climate: ShownClimate, confidence: float) -> Iterator[str]:
    """A fit, test or bootstrap for the terminal, without its doubts."""
    title, table, notes = described(result, climate, confidence)
    yield title
    if table is not None:
        yield as_text(table)
    yield from (note for note in notes if not note.startswith("See ."))  # Those are for Python.
