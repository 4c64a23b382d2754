"""[margins] and [margin_checks]: the distribution at each site, and the tests of its fit."""

import inspect
from collections.abc import Iterator
from typing import Annotated, Any, Literal

import xarray as xr
from pydantic import Field

from dxtreme.data.axes import time_dim
from dxtreme.data.maxima import split_by_site
from dxtreme.data.time.members import count_members, member_sizes
from dxtreme.data.units import percent
from dxtreme.doubts import Doubt, at_sites
from dxtreme.errors import InputError, check_integer
from dxtreme.inference.results import (
    description_of,
    estimate_of,
    groups_of,
    result_of,
    spread_over_sites,
)
from dxtreme.io.periods import Shelf
from dxtreme.io.store import Store
from dxtreme.loading import load_group
from dxtreme.margins.checks.statuses import tally
from dxtreme.margins.distribution_fit import fit_distribution, specify_distribution
from dxtreme.margins.distributions import DISTRIBUTIONS
from dxtreme.margins.distributions.gev import GEV
from dxtreme.margins.estimate import Problem
from dxtreme.margins.fit import Request, fit, fit_gev, prepare, specify_maxima, with_defaults
from dxtreme.margins.results import GevFit
from dxtreme.margins.significance import all_effects
from dxtreme.margins.site_by_site import side_notes
from dxtreme.margins.smoothing.choice import smoothing_note
from dxtreme.margins.thresholds.fit import fit_gpd, fit_point_process, specify_exceedances
from dxtreme.margins.thresholds.resuming import is_read, resuming_on
from dxtreme.margins.thresholds.scan import threshold_scan
from dxtreme.study.analysis import OBSTACLE, Analysis, Outcome, Run, Table
from dxtreme.study.inputs import Inputs
from dxtreme.study.settings import By, Estimated, NoneAsWord, Section, Share
from dxtreme.study.shown_climate import ShownClimate
from dxtreme.study.text import BOUNDS, as_text
from dxtreme.study.trends import Trends, result_lines, with_median_errors

MARGINS = "margins"
_FITS: dict[str, Any] = {"gev": fit_gev, "point_process": fit_point_process, "gpd": fit_gpd}
Reach = Literal["auto", "uniform"] | float

# The group that holds what a threshold fit has read of a long series.
_EXCEEDANCES = "exceedances_by_period"
GOODNESS = "goodness_of_fit"
THRESHOLD_SCAN = "threshold_scan"


class Margins(Section, arguments_of=[fit_gev, fit_point_process, fit_gpd, fit_distribution]):
    """The name of a marginal fit, and its arguments."""

    decides_fits = True

    model: Literal["gev", "point_process", "gpd"] = "gev"
    #: With the model "gev", this asks for `fit_distribution` in place of `fit_gev`.
    distribution: Literal[*DISTRIBUTIONS] | None = None  # type: ignore[valid-type]
    location: Estimated
    scale: Estimated
    shape: Estimated
    by: By
    method: Literal["mle", "lmoments", "moments"]
    min_n: int
    pooled: bool
    scale_link: Literal["log", "identity"]
    threshold: float | None
    quantile: float | None
    per_block: bool
    run_length: int | None
    years: float | None
    rounding: Annotated[float | Literal["auto"] | None, NoneAsWord]
    zeros: Annotated[Literal["auto", True] | None, NoneAsWord]
    smoothing: Annotated[Reach | dict[str, Reach] | None, NoneAsWord]
    members: str | list[str] | None
    scaling: str | None
    persistence: float
    low_floods: Annotated[float | Literal["auto"] | None, NoneAsWord]
    regional_skew: float | None
    regional_skew_error: float | None

    @property
    def uses_thresholds(self) -> bool:
        """Whether the fit reads the raw series, and not its block maxima."""
        return self.model != "gev"


def _prepare(inputs: Inputs) -> Problem:
    """The marginal model with its arguments checked, and nothing computed."""
    _check_dimensions(inputs)
    problem = prepare(*_request(inputs, split_by_site(inputs.maxima, time_dim(inputs.maxima))))
    inputs.group = MARGINS
    # A threshold fit can have blocks that are too incomplete for a maximum.
    inputs.fitted_blocks.append(problem.blocks)
    inputs.reads_raw_series |= inputs.study.margins.uses_thresholds
    return problem


def _check_dimensions(inputs: Inputs) -> None:
    """Check and count the members of an ensemble, so that they are not taken for sites."""
    members = inputs.study.margins.members
    maxima = inputs.maxima
    if members is None:
        return
    if inputs.study.test:
        raise InputError("[test] takes one record, and does not go with margins.members.")
    inputs.n_members = count_members(member_sizes(maxima, members))


def _request(inputs: Inputs, maxima: xr.DataArray) -> Request:
    """The specification and the data of the marginal fit."""
    study = inputs.study
    settings = study.margins
    function = _FITS[settings.model]
    options = settings.model_dump(exclude={"model"}, exclude_defaults=True)
    if settings.distribution and not settings.uses_thresholds:
        return _request_of_distribution(inputs, maxima, options)
    if settings.uses_thresholds:
        options |= study.maxima.model_dump(exclude_defaults=True)
    if stray := sorted(set(options) - set(inspect.signature(function).parameters)):
        raise InputError(f"margins.model = '{settings.model}' takes no '{stray[0]}'.")
    options |= {"minima": study.maxima.minima, "covariates": inputs.covariates}
    options = with_defaults(function, options)
    if settings.model == "gev":
        return specify_maxima(GEV, maxima, **options)
    return specify_exceedances(settings.model, inputs.lazy_series, **options)


def _request_of_distribution(inputs: Inputs, maxima: xr.DataArray, options: dict) -> Request:
    name = options.pop("distribution")
    allowed = with_defaults(fit_gev, {}) | with_defaults(fit_distribution, {})
    if stray := sorted(set(options) - set(allowed)):
        raise InputError(f"margins.distribution takes no '{stray[0]}'.")
    options |= {"minima": inputs.study.maxima.minima, "covariates": inputs.covariates}
    return specify_distribution(maxima, name, **with_defaults(fit_distribution, options))


def _run(run: Run) -> Any:
    """Load the stored margins, or fit and store them.

    For a joint fit they are only start values, and so are not stored.
    """
    maxima = run.results["maxima"]
    kept = not run.study.dependence.joint
    # Without a digest of the files, nothing tells whether stored periods are still valid.
    shelf = Shelf(run.store, _EXCEEDANCES, run.files) if run.files else None
    if kept and run.store.has(MARGINS):
        data = run.inputs.series if run.study.margins.uses_thresholds else maxima
        with resuming_on(shelf if shelf and is_read(shelf) else None):
            run.fit = load_group(run.store, MARGINS, data, trusted=True)
    else:
        with resuming_on(shelf):
            request = _request(run.inputs, maxima)
        run.fit = result_of(fit(*request).persisted_with()[0])
        if kept:
            run.store.write(groups_of(run.fit, earlier=False))
    return run.fit


def _summary(outcome: Outcome) -> Iterator[str]:
    margins = outcome.result(MARGINS)
    estimate = estimate_of(margins)
    # If a dependence was fitted, the bootstrap is that fit's, and its paragraph describes it.
    boot = outcome.bootstrap if outcome.inputs.group == MARGINS else None
    climate = ShownClimate.of(outcome.store)
    if outcome.inputs.study.margins.pooled:
        yield from result_lines(margins, climate, outcome.confidence)
    else:
        yield f"{estimate.title.removesuffix(' distribution')} margins: {tally(margins.status)}"
        if margins.status.size > 1:
            table = with_median_errors(spread_over_sites(estimate), margins)
        else:
            table = _one_site(margins, boot, outcome.confidence)
        yield as_text(Trends(margins, climate).table(table, boot, outcome.confidence))
        yield from side_notes(estimate)
    if estimate.distribution.log_base:
        yield "The location is on the scale of the logarithms."
    if estimate.spec.minima:
        yield "These parameters describe the negated values. Return levels have the data's sign."
    if estimate.is_smoothed:
        yield smoothing_note(estimate)
    if boot:
        yield f"{description_of(boot).title}, {percent(outcome.confidence)} limits"


def _one_site(margins: Any, boot: Any, confidence: float) -> Any:
    """The table of the parameters at the only site, with limits if there is a bootstrap."""
    columns = {"estimate": margins.params, "stderr": margins.stderr}
    if boot:
        limits = boot.intervals(confidence)
        columns |= {bound: limits.sel(bound=bound) for bound in BOUNDS}
    site = dict.fromkeys(margins.status.dims, 0)
    at_site = {title: values.isel(site).compute() for title, values in columns.items()}
    return estimate_of(margins).parameters.tabulate(at_site)


def _inspect(inputs: Inputs, _: int) -> Iterator[tuple[str, str]]:
    settings = inputs.study.margins
    if settings.model == "gev" and len(inputs.blocks) < settings.min_n:
        yield OBSTACLE, f"A site needs at least {settings.min_n} maxima. Use a longer record."


ANALYSIS = Analysis(
    MARGINS,
    Margins,
    always=True,
    prepare=_prepare,
    run=_run,
    summary=_summary,
    inspect=_inspect,
    scratch=(_EXCEEDANCES,),
    spellings={f"fit_{model}": [f'margins.model = "{model}"'] for model in _FITS},
)


class MarginChecks(Section, arguments_of=[GevFit.goodness_of_fit, threshold_scan]):
    """Which tests of the margins to store."""

    #: The number of simulated records, or 0 for no test.
    goodness_of_fit: Annotated[int, Field(ge=0)] = 0
    level: Share
    thresholds: list[float] | None
    quantiles: list[float] | None


def _prepare_checks(inputs: Inputs) -> xr.Dataset | None:
    """The lazy scan of thresholds, if the study asks for one."""
    study = inputs.study
    checks = study.margin_checks
    if checks.goodness_of_fit:  # With fewer records, no p-value could reach 0.05.
        check_integer("margin_checks.goodness_of_fit", checks.goodness_of_fit, 19)
    if checks.thresholds is None and checks.quantiles is None:
        return None
    options = study.maxima.model_dump(
        include={"months", "start_month", "minima", "window", "reduce"}
    )
    options |= checks.model_dump(include={"thresholds", "quantiles"})
    return threshold_scan(inputs.lazy_series, run_length=study.margins.run_length, **options)


def _goodness_of_fit(run: Run) -> xr.Dataset | None:
    checks = run.study.margin_checks
    if not checks.goodness_of_fit:
        return None
    margins = run.results["margins"]
    return margins.goodness_of_fit(checks.goodness_of_fit, level=checks.level, seed=0)


def _effects(run: Run) -> xr.Dataset | None:
    """Where each covariate of the margins matters."""
    if run.study.margins.pooled:
        return None
    return all_effects(estimate_of(run.results["margins"]), run.study.margin_checks.level)


def _check_doubts(store: Store) -> Iterator[Doubt]:
    if not store.has(GOODNESS):
        return
    rejected = store.read(GOODNESS)["significant"]
    if not rejected.any():
        return
    rejected = rejected.any([dim for dim in rejected.dims if dim in ("month", "season")])
    yield Doubt(
        "margins_rejected",
        f"{at_sites(rejected.sum(), rejected.size)} the test of fit rejects the margins.",
        f"The group '{GOODNESS}' says where. Try a covariate, or another threshold.",
        rejected,
    )


CHECKS_ANALYSIS = Analysis(
    "margin_checks",
    MarginChecks,
    prepare=_prepare_checks,
    tables={
        GOODNESS: Table(_goodness_of_fit),
        "effects": Table(_effects),
        THRESHOLD_SCAN: Table(lambda run: run.inputs.prepared["margin_checks"]),
    },
    doubts=_check_doubts,
)
