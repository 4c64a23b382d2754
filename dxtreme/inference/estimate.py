"""What one fit found, as one value that never changes."""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.time.blocks import Blocks
from dxtreme.doubts import Doubt, announce
from dxtreme.errors import InputError
from dxtreme.inference.family import Family
from dxtreme.inference.formulas.links import REAL, Domain
from dxtreme.inference.formulas.parameters import Parameters
from dxtreme.inference.limits import mirrored
from dxtreme.inference.recipe import Recipe
from dxtreme.kernels import status
from dxtreme.parallel.scheduler import persist

REPLICATE = "replicate"
BLOCK = "block"
#: The log-likelihood of the original data at a replicate's estimate.
ORIGINAL_LOGLIK = "original_loglik"
#: The degrees of freedom of a fit's errors, in a family where a few blocks make most of them.
FREEDOM = "degrees_of_freedom"


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Estimate:
    """A model, the parameters found for it, and all else that was computed for those.

    Every public fit holds one, and the functions behind its methods take it. A family adds the
    fields that it needs, such as its data. A replicate, a joint refit and a loaded fit each get
    new `variables`, never the old ones with some replaced, since the rest would then describe
    the wrong parameters.
    """

    family: Family
    #: Parameters, errors, status and the like, as a store holds them. They may be lazy.
    variables: xr.Dataset
    #: The arguments of the fit, as plain JSON values.
    settings: dict[str, Any]
    parameters: Parameters
    blocks: Blocks
    #: The doubts, if they were found when the fit was made. Otherwise the first use finds them.
    checked: tuple[Doubt, ...] | None = None
    #: Whether these are parameters from a bootstrap or a posterior, with no errors of their own.
    is_replicate: bool = False
    #: The doubts that were raised as warnings. Copies share the set, so that each comes once.
    warned: set[Doubt] = field(default_factory=set)

    #: The variables that describe the input and not the estimate. Replicates share them.
    input_names: ClassVar[tuple[str, ...]] = ()
    #: The parameters that are in the units of the fit's settings. The others are pure numbers.
    names_with_units: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        self.warned.update(self.parameters.doubts)  # They are raised as a fit is set up.

    def __getitem__(self, name: str) -> xr.DataArray:
        """One variable by name. A replicate explains why it lacks those that only a fit has."""
        if self.is_replicate and name not in self.variables:
            raise InputError(
                f"A replicate has its own parameters and nothing else, so it has no '{name}'. "
                "Write the statistic in terms of .params, or of what follows from them, such as "
                "return levels."
            )
        return self.variables[name]

    def select(self, names: Iterable[str]) -> xr.Dataset:
        """Some variables, with the coordinates that go with them."""
        return self.variables[[self[name].name for name in names]]

    @property
    def params(self) -> xr.Dataset:
        """Constants on their natural scale, and the coefficients of formulas."""
        return self.variables[[p.variable for p in self.parameters]]

    @property
    def stderr(self) -> xr.Dataset:
        """Standard errors, laid out like `params`."""
        names = {f"{p.variable}_stderr": p.variable for p in self.parameters}
        return self.select(names).rename(names)

    @property
    def is_lazy(self) -> bool:
        """Whether reading its values would start a computation, or fetch them from workers."""
        return self["status"].chunks is not None

    @property
    def margins(self) -> Any:
        """The estimate of an earlier step, which every replicate refits too; or None."""
        return None

    @property
    def table(self) -> pd.DataFrame:
        """The covariates of each block."""
        return self.parameters.table

    def observed_blocks(self) -> np.ndarray:
        """Which blocks are no empty padding at an end of the record, as far as that is at hand."""
        return np.ones(len(self.blocks), bool)

    def fitted_range(self, name: str) -> tuple[Any, Any]:
        """The lowest and the highest value of a covariate, along any sites at which it differs."""
        seen = self.table[name][self.observed_blocks()]
        return seen.min(), seen.max()

    @property
    def covariates(self) -> list[str]:
        """The names of the covariates that the formulas use."""
        return self.parameters.variables

    @property
    def inputs(self) -> xr.Dataset:
        """The checksum of each site's data, the coordinates, and the arrays that were arguments."""
        return self.variables[[name for name in self.input_names if name in self.variables]]

    @property
    def subgroups(self) -> dict[str, xr.Dataset]:
        """What a store keeps below the fit's own group, such as inputs that are no variables."""
        return {} if self.input_names else {"inputs": self.inputs}

    @property
    def recipe(self) -> Recipe:
        """The settings and digests of the inputs that determined this fit."""
        margins = self.margins.recipe if self.margins else None
        return Recipe.of(self.family.name, self.settings, self.inputs, self.table, margins)

    @functools.cached_property
    def own_doubts(self) -> tuple[Doubt, ...]:
        """The doubts without those of the margins. The checks run once, and compute a lazy fit."""
        if self.checked is not None:
            return self.checked
        return (*self.parameters.doubts, *self.family.find_doubts(self))

    @property
    def doubts(self) -> list[Doubt]:
        """The doubts of the margins, followed by those of this estimate."""
        earlier = self.margins.doubts if self.margins else []
        return list(dict.fromkeys([*earlier, *self.own_doubts]))

    @property
    def doubts_if_checked(self) -> tuple[Doubt, ...] | None:
        """The doubts of this estimate alone if its checks have run, and otherwise None."""
        return vars(self).get("own_doubts", self.checked)

    def at(self, covariates: Mapping[str, Any]) -> xr.Dataset:
        """The parameters on their natural scale, at given values of the covariates."""
        return self.with_units(self.parameters.at(self.params, covariates))

    def used(self, covariates: Mapping[str, Any]) -> dict[str, Any]:
        """Keep only the given covariates that the formulas use."""
        return {name: value for name, value in covariates.items() if name in self.covariates}

    def with_units(self, natural: xr.Dataset) -> xr.Dataset:
        """Label parameters with their units: the data's for margins, and distance otherwise."""
        for name in set(self.names_with_units) & set(natural):
            if units := self.settings.get("units"):
                natural[name] = natural[name].assign_attrs(units=units)
        return natural

    def announced(self) -> Self:
        """Warn of the doubts that neither this estimate nor its margins have warned of."""
        told = self.warned | set(self.margins.doubts if self.margins else ())
        fresh = [doubt for doubt in dict.fromkeys(self.own_doubts) if doubt not in told]
        self.warned.update(fresh)
        announce(fresh)
        return self

    def with_variables(self, variables: xr.Dataset, **changes: Any) -> Self:
        """A new estimate of the same model and data, whose checks have yet to run."""
        return replace(self, variables=variables, checked=None, **changes)

    def moved(self, **changes: Any) -> Self:
        """The same estimate, with its variables or its data computed or held elsewhere."""
        return replace(self, checked=self.doubts_if_checked, **changes)

    def persisted(self) -> Self:
        """The same estimate after a lazy fit has run. Its variables stay on the workers."""
        if not self.is_lazy:
            return self
        return self.moved(variables=persist(self.family.group.capitalize(), self.variables)[0])

    def reflected(self, rows: xr.Dataset) -> xr.Dataset:
        """Replicates with their parameters mirrored about the estimate, each on its link scale."""
        domains = {p.variable: REAL if p.design else p.domain for p in self.parameters.free}
        return rows.assign({k: reflect(self[k], rows[k], domain) for k, domain in domains.items()})

    def as_replicate(self, rows: xr.Dataset, of_margins: Callable[[], xr.Dataset]) -> Self:
        """The model at the parameters of some replicates, beside the inputs that they share.

        `of_margins` gives the same replicates of the margins, for an estimate that has those.
        """
        params = rows[list(self.params)]
        first = params[self.parameters.free[0].variable]
        fitted = first.notnull().all([dim for dim in first.dims if str(dim).endswith("_term")])
        code = xr.where(fitted, status.OK, status.NOT_CONVERGED).astype(np.int8)
        own = params.assign(status=code.drop_attrs(deep=False).assign_attrs(status.FLAGS))
        shared = self.variables[[name for name in self.input_names if name in self.variables]]
        return replace(self, variables=shared.assign(own.data_vars), checked=(), is_replicate=True)


def reflect(centre: xr.DataArray, values: xr.DataArray, domain: Domain) -> xr.Variable:
    """Mirror labelled values about a centre, as `mirrored` does for plain arrays."""
    options: dict[str, Any] = {"dask": "parallelized", "output_dtypes": [float]}
    found = xr.apply_ufunc(
        mirrored, centre.variable, values.variable, kwargs={"domain": domain}, **options
    )
    return found.transpose(*values.dims)


def check_converged(estimate: Estimate) -> None:
    """Refuse to resample a fit that found no estimate anywhere."""
    if not (estimate["status"] == status.OK).any():
        raise InputError("The fit did not converge, so there is no estimate to resample around.")


def stored_clic(estimate: Estimate) -> tuple[str, Any]:
    """The criterion of a family that keeps its CLIC among its variables."""
    return "clic", estimate["clic"]


def needs_data(action: str, what: str = "maxima") -> InputError:
    """The refusal of a loaded fit to do what takes its input."""
    return InputError(
        f"{action} needs the {what}, which a saved result does not hold. "
        f"Open it with dxtreme.load(path, data={what.split()[-1]})."
    )
