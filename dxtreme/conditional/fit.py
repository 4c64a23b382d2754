"""`fit_conditional`, and the family through which such a fit is loaded, compared and resampled."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.conditional.checks import conditional_doubts, doubts_without_data
from dxtreme.conditional.data import ConditionalData, no_exceedances, placement
from dxtreme.conditional.estimate import ConditionalEstimate, ConditionalSpec
from dxtreme.conditional.likelihood import ConditionalLikelihood
from dxtreme.conditional.model import ConditionalModel, check_model
from dxtreme.conditional.optimisation import EmpiricalDependence, Maximiser, refits
from dxtreme.conditional.result import ConditionalFit
from dxtreme.data.checksum import digest
from dxtreme.data.covariates import Covariates
from dxtreme.defaults import DAILY_QUANTILE
from dxtreme.doubts import Doubt, announce
from dxtreme.errors import InputError
from dxtreme.inference.estimate import check_converged, stored_clic
from dxtreme.inference.family import Description, Family
from dxtreme.inference.formulas.parameters import (
    COEFFICIENT,
    Parameters,
    domains_of,
    fixed_values,
    specs_of,
    with_specs,
)
from dxtreme.inference.optimisation.tabulation import (
    columns_to_dataset,
    estimate_row,
    with_constants,
)
from dxtreme.inference.resampling.schemes import Scheme
from dxtreme.inference.stored import read_fit
from dxtreme.io.store import Store
from dxtreme.parallel.parts import Partitions
from dxtreme.parallel.progress import progress
from dxtreme.parallel.scheduler import serial_blas

# The parameters that blocks of two days cannot identify, and those that blocks of one day cannot.
# They are held at these values, though any would give the same likelihood.
_NEEDS_TWO_LAGS = {"kappa_t": 1.0, "p_t": 1.0, "delta_t": 0.0}
_NEEDS_A_LAG = _NEEDS_TWO_LAGS | {"lambda_t": 1.0, "phi_t": 1.0, "eta": 0.0}
# With fewer seasons than this, the sandwich takes calendar months as its independent units.
_MIN_SEASONS = 8


def fit_conditional(
    data: xr.DataArray,
    model: ConditionalModel,
    *,
    days: int = 5,
    quantile: float = DAILY_QUANTILE,
    months: Iterable[int] | None = None,
    max_distance: float | None = np.inf,
    metric: str | None = None,
    covariates: Covariates | None = None,
    minima: bool = False,
) -> ConditionalFit:
    """Fit a model of the sites and days around an extreme value (Simpson and Wadsworth 2021).

    Unlike a max-stable model, it lets events shrink as they get stronger, and says how long they
    last. Each site's values are first moved to the Laplace scale by their ranks among all the days
    chosen. A seasonal cycle or a trend within those days therefore counts as dependence, so remove
    it first.

    The series is then cut into blocks of a few days. Every value above the threshold adds to the
    likelihood the density of the rest of its block. Missing values are integrated out, and no start
    values are needed.

    Its bootstrap departs from the paper's in three ways, which keep the replicates centred on the
    fit. It keeps the ranks of the record. It gives more weight to the first and last days of a
    season, which few moving blocks hold. And a moving block starts with one of the fit's own
    blocks, not on any day. ``method="resample"`` undoes the first two.

    Parameters
    ----------
    data : xarray.DataArray
        A daily series on a grid or at stations.
    model : ConditionalModel
        The model to fit. Its parameters that are None or formulas are estimated.
    days : int
        The number of days in a block. No block spans the end of a season or a gap in the time axis.
    quantile : float
        The threshold, as a quantile. A value exceeds it if its rank divided by n + 1 is greater.
    months : iterable of int, optional
        Use only these months.
    max_distance : float or None
        Around each extreme value, the model covers the sites within this distance, of which there
        may be up to 400. None chooses the distance that gives the median site 24 neighbours.
    metric : {"sphere", "planar"}, optional
        As in `fit_maxstable`.
    covariates : Series, DataFrame, DataArray or Dataset, optional
        The series that the model's formulas use. A block takes the values of the month of its first
        day.
    minima : bool
        Whether to model low values instead of high ones.

    Returns
    -------
    ConditionalFit

    Examples
    --------
    >>> fit = dx.fit_conditional(sea, dx.ConditionalModel(separable=True, beta=0.5))
    >>> fit.converged, fit.n_events
    (True, 1088)
    """
    check_model(model)
    source = ConditionalData.check(data, days, quantile, months, max_distance, metric, minima)
    model, held_doubts = _hold_unidentified(model, days)
    parameters = Parameters.for_blocks(domains_of(model), vars(model), source.blocks, covariates)
    estimate = ConditionalEstimate(
        family=CONDITIONAL,
        variables=_maximum(model, parameters, source),
        settings=ConditionalSpec.of(model, source).as_settings(),
        parameters=parameters,
        blocks=source.blocks,
        site_inputs=source.inputs[["checksum", "usable"]],
        source=source,
    )
    # An estimated anisotropy can only now be checked against the size of the domain.
    placement(source.sites, estimate.usable, with_constants(model, estimate))
    doubts = (*parameters.doubts, *held_doubts, *conditional_doubts(estimate))
    return ConditionalFit(replace(estimate, checked=doubts).announced())


def conditional_loglik(
    data: xr.DataArray,
    model: ConditionalModel,
    *,
    days: int = 5,
    quantile: float = DAILY_QUANTILE,
    months: Iterable[int] | None = None,
    max_distance: float | None = np.inf,
    metric: str | None = None,
    minima: bool = False,
) -> float:
    """Evaluate the log-likelihood that `fit_conditional` maximises, for a given model.

    Parameters
    ----------
    data, days, quantile, months, max_distance, metric, minima
        As in `fit_conditional`.
    model : ConditionalModel
        A model with a number for each parameter.

    Returns
    -------
    float
        The composite log-likelihood, which is the sum over all values above the threshold.

    Examples
    --------
    >>> round(dx.conditional_loglik(sea, sea_fit.model) - sea_fit.loglik, 3) == 0
    True
    """
    check_model(model)
    given = fixed_values(model, "conditional_loglik")
    source = ConditionalData.check(data, days, quantile, months, max_distance, metric, minima)
    parameters = Parameters(domains_of(model), given, source.blocks.table())
    parts = source.tiles(model)
    _empirical_dependence(parts, source)  # It refuses a record without events.
    announce(source.doubts)
    likelihood = ConditionalLikelihood.of(model, parameters, days)
    with serial_blas():
        (found,) = likelihood.total(parts, [np.empty(0)], gradient=False)
    if np.isnan(found.value):
        raise _singular()
    return float(found.value)


def _maximum(
    model: ConditionalModel, parameters: Parameters, source: ConditionalData
) -> xr.Dataset:
    """Maximise the likelihood, and return the estimates with their errors and the Hessian."""
    likelihood = ConditionalLikelihood.of(model, parameters, source.selection.days)
    parts = source.tiles(model)
    empirical = _empirical_dependence(parts, source)
    maximiser = Maximiser.of(likelihood, parameters, empirical)
    season = source.daily.season_number
    unit = season if season.max() + 1 >= _MIN_SEASONS else source.blocks.start
    with serial_blas(), progress("Likelihood passes") as advance:
        end, hessian = maximiser.maximum(parts, source.few_sites(model), advance)
        final = likelihood.with_scores(parts, end.point, unit)._replace(hessian=hessian)
    if np.isnan(final.value):
        raise _singular()
    row = estimate_row(
        end.point, end.converged, final, maximiser.bounds, n_events=empirical.n_events
    )
    columns: dict[str, Any] = {name: np.asarray(value) for name, value in row.items()}
    units = {"phi_s": source.sites.units, "angle": "radian"}
    dataset = columns_to_dataset(columns, parameters, units, ())
    attrs = {"long_name": "Hessian in the optimiser's basis"}
    dataset["hessian"] = (COEFFICIENT, "coefficient2"), hessian, attrs
    return dataset


def _empirical_dependence(parts: Partitions, source: ConditionalData) -> EmpiricalDependence:
    empirical = EmpiricalDependence.of(parts, source.selection.days)
    if not empirical.n_events:
        raise no_exceedances(source.selection.quantile)
    return empirical


def _hold_unidentified(model: ConditionalModel, days: int) -> tuple[ConditionalModel, list[Doubt]]:
    """Fix the parameters of time that blocks this short cannot identify, and say so."""
    unidentified = {1: _NEEDS_A_LAG, 2: _NEEDS_TWO_LAGS}.get(days, {})
    free = [name for name, spec in specs_of(model).items() if not isinstance(spec, float)]
    held = {name: value for name, value in unidentified.items() if name in free}
    if not held:
        return model, []
    finding = f"Blocks of days={days} say nothing about {', '.join(held)}, which are held fixed."
    advice = "Do not use the fit at longer lags, or raise days."
    return with_specs(model, **held), [Doubt("parameters_held", finding, advice, advises=["days"])]


def _singular() -> InputError:
    return InputError(
        "The correlation matrix of the residuals is singular at these parameters. Lower p_s, "
        "p_t, phi_s or phi_t, or drop sites that nearly coincide.",
        advises=["p_s", "p_t", "phi_s", "phi_t"],
    )


def _read(family: Family, store: Store) -> ConditionalEstimate:
    stored = read_fit(store, family.group)
    model = ConditionalSpec.from_settings(stored.settings).model
    return ConditionalEstimate(
        family=family,
        parameters=Parameters(domains_of(model), vars(model), stored.table),
        site_inputs=store.read(f"{family.group}/inputs"),
        **stored.fields(),
    )


def _attach(
    estimate: ConditionalEstimate, data: xr.DataArray, trusted: bool
) -> ConditionalEstimate | None:
    source = ConditionalData.check(data, **estimate.spec.event_arguments)
    same = trusted or (
        np.array_equal(source.blocks.start, estimate.blocks.start)
        and source.inputs["checksum"].variable.equals(estimate.inputs["checksum"].variable)
        and np.allclose(source.sites.points, estimate.sites.points, equal_nan=True)
    )
    return replace(estimate, source=source) if same else None


def _describe(estimate: ConditionalEstimate) -> Description:
    spec = estimate.spec
    title = (
        f"Conditional fit: {estimate['n_events'].item():,} exceedances of the {spec.quantile:g} "
        f"quantile at {estimate.usable.sum():,} sites, blocks of {spec.days} days"
    )
    if np.isfinite(spec.max_distance):
        title += f", within {spec.max_distance:.4g} {spec.units}".rstrip()
    table = estimate.parameters.tabulate({"estimate": estimate.params, "stderr": estimate.stderr})
    criteria = f"Log-likelihood {estimate['loglik'].item():.2f}, CLIC {estimate['clic'].item():.2f}"
    caveat = "Sandwich standard errors, which take the ranks as known. The bootstrap does not."
    return Description(title, table, [criteria, caveat])


def _basis_of_comparison(estimate: ConditionalEstimate) -> dict[str, Any]:
    checksums = estimate.inputs["checksum"].values
    return {
        "data": digest(checksums, estimate.blocks.start, estimate.sites.points.round(6)),
        "blocks, thresholds or neighbourhoods": list(estimate.spec.event_arguments.values()),
    }


def _scheme(estimate: ConditionalEstimate, block: int | str | None) -> Scheme:
    return estimate.data.resampling(block)


def _for_resampling(estimate: ConditionalEstimate) -> ConditionalEstimate:
    check_converged(estimate)
    return estimate


CONDITIONAL = Family(
    result=ConditionalFit,
    group="conditional",
    read=_read,
    attach=_attach,
    find_doubts=doubts_without_data,
    describe=_describe,
    basis_of_comparison=_basis_of_comparison,
    criterion=stored_clic,
    scheme=_scheme,
    for_resampling=_for_resampling,
    refits=refits,
    reweights=partial(refits, rerank=False),
)
