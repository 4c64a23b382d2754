"""What a fit by pairwise likelihood found."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from dxtreme.data.space.sites import Sites
from dxtreme.doubts import Doubt
from dxtreme.errors import InputError, UnsupportedError
from dxtreme.inference.estimate import (
    ORIGINAL_LOGLIK,
    REPLICATE,
    Estimate,
    needs_data,
)
from dxtreme.inference.family import Family
from dxtreme.inference.formulas.anisotropy import equivalent
from dxtreme.inference.formulas.parameters import COEFFICIENT, Parameters
from dxtreme.inference.optimisation.tabulation import REGION
from dxtreme.margins.estimate import MarginEstimate
from dxtreme.maxstable.fitting.data import Field, PairwiseData
from dxtreme.maxstable.fitting.joint import MARGIN_PREFIX
from dxtreme.maxstable.models import MODELS, MaxStableModel
from dxtreme.parallel.plan import Plan

#: The group that holds a fit of dependence in a store.
DEPENDENCE = "dependence"


@dataclass(frozen=True, kw_only=True)
class PairwiseSpec:
    """The arguments of a max-stable fit, with the choices that were left to it filled in."""

    #: The model as the user wrote it.
    model: MaxStableModel
    #: "gev", "empirical", "frechet", or "given" for a marginal fit that the user passed.
    margins: str
    by: str | None
    minima: bool
    metric: str
    #: Those of distance.
    units: str
    #: The longest pair allowed, which may be infinite.
    max_distance: float
    #: Whether the margins were fitted together with the dependence.
    joint: bool
    #: "sandwich", "godambe", or None for no standard errors.
    stderr: str | None
    #: That of the window around each site, in a local fit.
    radius: float | None = None

    @classmethod
    def of(
        cls,
        model: MaxStableModel,
        request: PairwiseData,
        plan: Plan,
        stderr: str | None,
        joint: bool = False,
    ) -> Self:
        """The arguments of a fit of this model to these pairs."""
        return cls(
            model=model,
            margins=request.margins if isinstance(request.margins, str) else "given",
            by=request.by,
            minima=request.minima,
            metric=request.sites.metric,
            units=request.sites.units,
            max_distance=plan.max_distance,
            joint=joint,
            stderr=stderr,
            radius=plan.radius,
        )

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> Self:
        """Read what `as_settings` wrote."""
        names = [field.name for field in fields(cls)]
        values = {name: settings[name] for name in names if name in settings}
        values["model"] = MODELS[settings["family"]](**values["model"])
        values["max_distance"] = float(values["max_distance"])
        return cls(**values)

    def as_settings(self) -> dict[str, Any]:
        """The plain JSON values that a store and a recipe hold."""
        settings = {"family": self.model_name, **vars(self)}
        settings["model"] = dict(vars(self.model))
        if not np.isfinite(self.max_distance):
            settings["max_distance"] = "inf"  # JSON has no infinity.
        if self.radius is None:
            del settings["radius"]
        return settings

    @property
    def model_name(self) -> str:
        """The name of the model's class, such as "BrownResnick"."""
        return type(self.model).__name__


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class PairwiseEstimate(Estimate):
    """Estimates of a max-stable model: one set, or one for each region or site."""

    #: The maxima's coordinates and checksums, which sites were usable, and the arrays given as
    #: `where`, `weights` and `regions`.
    site_inputs: xr.Dataset
    #: The margins, if any were fitted. A replicate has a function that gives its own.
    first_step: MarginEstimate | Callable[[], MarginEstimate] | None
    #: The maxima: standardised, or in a loaded fit still unread or absent.
    source: Field | PairwiseData | None = None

    names_with_units = ("range",)

    @functools.cached_property
    def margins(self) -> Any:
        """The marginal estimate, or None for ranks and for data on the Frechet scale."""
        if callable(self.first_step):
            return self.first_step()
        return self.first_step

    @functools.cached_property
    def spec(self) -> PairwiseSpec:
        """The arguments of the fit."""
        return PairwiseSpec.from_settings(self.settings)

    @property
    def model(self) -> MaxStableModel:
        """The model as the user wrote it."""
        return self.spec.model

    @property
    def max_distance(self) -> float:
        """The longest pair allowed, as given or chosen."""
        return self.spec.max_distance

    @property
    def inputs(self) -> xr.Dataset:
        """The inputs of the fit. One region's include its label, to tell it from the whole."""
        if REGION in self.variables.coords and REGION not in self.variables.dims:
            return self.site_inputs.assign(chosen_region=self.variables[REGION].variable)
        return self.site_inputs

    @property
    def sites(self) -> Sites:
        """The positions of all sites, used or not."""
        return Sites.of(self.inputs["checksum"], self.spec.metric)

    @functools.cached_property
    def field(self) -> Field:
        """The standardised maxima. Those of a loaded fit are read on first use."""
        if self.source is None:
            raise needs_data("This")
        if isinstance(self.source, PairwiseData):
            return Field.of(self.source, self.margins)
        return self.source

    @property
    def errors_allow_for_margins(self) -> bool:
        """Whether the standard errors leave out no uncertainty of the margins."""
        margins_known = self.spec.margins == "frechet"
        return self.spec.stderr == "godambe" or margins_known or self.spec.joint

    def on_its_scale(self, maxima: xr.DataArray, **extras: xr.DataArray | None) -> PairwiseData:
        """Check maxima that are to be standardised in the same way as the fitted ones."""
        spec = self.spec
        margins = self.margins if spec.margins == "given" else spec.margins
        return PairwiseData.check(maxima, margins, spec.by, spec.minima, spec.metric, **extras)

    def centres(self) -> np.ndarray:
        """The estimates in the optimiser's basis, (fit, coefficient)."""
        coef = self.parameters.coefficients(self.params).values
        flat = coef.reshape(self.variables["status"].size, -1)
        return flat @ np.linalg.inv(self.parameters.basis()[1]).T

    def reflected(self, rows: xr.Dataset) -> xr.Dataset:
        of_margins = self._joint_margins(rows)
        if of_margins is not None:
            reflected = self.margins.reflected(of_margins)
            rows = rows.assign({f"{MARGIN_PREFIX}{name}": reflected[name] for name in of_margins})
        return super().reflected(rows)

    def as_replicate(self, rows: xr.Dataset, of_margins: Callable[[], xr.Dataset]) -> Self:
        replicate = super().as_replicate(rows, of_margins)
        if self.margins is None:
            return replicate
        joint = self._joint_margins(rows)
        first_step = functools.partial(_resampled_margins, self.margins, joint, of_margins)
        return replace(replicate, first_step=first_step)

    def _joint_margins(self, rows: xr.Dataset) -> xr.Dataset | None:
        """The parameters of the margins in some replicates. Only those of a joint fit have any."""
        if self.margins is None:
            return None
        names = {f"{MARGIN_PREFIX}{name}": name for name in self.margins.params}
        if not set(names) <= set(rows):
            return None
        return rows[list(names)].rename(names)


def new_estimate(
    family: Family,
    variables: xr.Dataset,
    spec: PairwiseSpec,
    parameters: Parameters,
    field: Field,
    plan: Plan,
    check: Callable[[PairwiseEstimate, Field, Plan], list[Doubt]],
) -> PairwiseEstimate:
    """The estimate at the end of a fit, with the doubts that `check` finds in it and its data."""
    request = field.request
    site_inputs = xr.Dataset(
        {
            "checksum": field.checksum.variable,
            "usable": (request.sites.dims, field.usable.reshape(request.sites.shape)),
            **request.extras,
        },
        {name: coordinate.variable for name, coordinate in request.maxima.coords.items()},
    )
    if spec.stderr is None:
        errors = [f"{p.variable}_stderr" for p in parameters] + ["covariance"]
        variables = variables.assign({name: variables[name].where(False) for name in errors})
    estimate = PairwiseEstimate(
        family=family,
        variables=variables.assign(n_outside=field.n_outside),
        settings=spec.as_settings(),
        parameters=parameters,
        blocks=request.blocks,
        site_inputs=site_inputs,
        first_step=field.margins,
        source=field,
    )
    doubts = (*parameters.doubts, *field.doubts, *check(estimate, field, plan))
    return replace(estimate, checked=doubts).announced()


def with_moved_margins(estimate: PairwiseEstimate, margins: MarginEstimate) -> PairwiseEstimate:
    """The same dependence, at the sites of other margins."""
    if REGION in estimate.variables.coords:
        raise UnsupportedError("A fit by regions cannot be moved, since new sites have no region.")
    same_blocks = margins.blocks.length == estimate.blocks.length
    if not same_blocks or margins.spec.minima != estimate.spec.minima:
        raise InputError("These margins describe other blocks or extremes than the dependence.")
    usable = margins.modelled_sites().compute()
    sites = Sites.of(usable, estimate.spec.metric)
    if set(usable.dims) != set(sites.dims):
        raise InputError("These margins must have one distribution at each position.")
    site_inputs = xr.Dataset({"checksum": usable.astype(np.int64), "usable": usable})
    return replace(
        estimate,
        settings=replace(estimate.spec, margins="given", joint=False).as_settings(),
        site_inputs=site_inputs,
        first_step=margins,
        source=None,
        checked=tuple(replace(doubt, sites=None) for doubt in estimate.own_doubts),
    )


def check_one_region(estimate: PairwiseEstimate) -> None:
    """Refuse what needs a single model, in a fit that has one for each region."""
    if REGION in estimate.variables.dims:
        raise InputError("There is one model per region. Choose one with .sel(region=...).")


def label_replicates(estimate: PairwiseEstimate, results: np.ndarray) -> xr.Dataset:
    """Label refits along (replicate, fit, coefficient + 1), which end in a log-likelihood."""
    parameters = estimate.parameters
    fits = estimate.variables["status"]
    centres = estimate.centres()
    layout = parameters.layout()
    coef = results[..., :-1]  # A view, so that the changes below reach `results`.
    # Several ratios and angles describe one ellipse. Take those that are nearest the estimate.
    for replicate, fit in np.argwhere(~np.isnan(results[..., -1])):
        coef[replicate, fit] = equivalent(layout, coef[replicate, fit], centres[fit])
    _, to_formulas = parameters.basis()
    coef[:] = coef @ to_formulas.T
    shaped = results.reshape(len(results), *fits.shape, -1)
    found = xr.DataArray(shaped, dims=(REPLICATE, *fits.dims, COEFFICIENT))
    loglik = found[..., -1]
    batch = parameters.to_dataset(found[..., :-1], loglik.notnull())
    for name in batch:
        batch[name].attrs = dict(estimate.variables[name].attrs)
    return batch.assign({ORIGINAL_LOGLIK: loglik}).assign_coords(estimate.params.coords)


def _resampled_margins(
    margins: MarginEstimate, own: xr.Dataset | None, earlier: Callable[[], xr.Dataset]
) -> MarginEstimate:
    """The margins of a replicate: stored with it if the fit was joint, and else refitted."""
    if own is None and margins.data is None:
        what = margins.spec.sample.source
        raise InputError(
            f"A statistic that uses the margins needs the {what} at all the sites to which they "
            "were fitted. Pass those as data= to dxtreme.load."
        )
    return margins.as_replicate(earlier() if own is None else own, earlier)
