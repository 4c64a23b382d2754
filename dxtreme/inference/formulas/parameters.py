"""A model and its parameters, each of which is estimated, fixed, or a formula in covariates."""

import abc
import copy
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import block_diag

from dxtreme.data.covariates import Covariates, covariate_table
from dxtreme.data.time.blocks import Blocks
from dxtreme.doubts import Doubt, announce, carried_by
from dxtreme.errors import InputError
from dxtreme.inference.formulas.design import Design, independent_columns, orthonormalise
from dxtreme.inference.formulas.grammar import check_formula
from dxtreme.inference.formulas.links import REAL, Domain
from dxtreme.inference.optimisation.jets import Jet
from dxtreme.inference.optimisation.optimiser import Bounds


@dataclass(frozen=True)
class Slot:
    """One parameter, and where its coefficients stand in the model's vector of them."""

    name: str
    domain: Domain
    fixed: float | None
    #: Whether it has a formula.
    varies: bool
    span: slice

    @property
    def linked(self) -> bool:
        """Whether coefficients are on the link scale.

        A bounded constant is not, so that an estimate can reach its bound.
        """
        return self.varies or not (self.domain.bounded or self.domain.direct)

    def natural(self, working: Any) -> Any:
        """Convert a value from the scale of the coefficients to that of the parameter."""
        if self.linked:
            return self.domain.inverse(working)
        return working

    def working(self, natural: Any) -> Any:
        """Convert a value from the scale of the parameter to that of the coefficients."""
        return self.domain.link(natural) if self.linked else natural


@dataclass(frozen=True)
class Layout:
    """Slots by name, with their designs in an orthonormal basis."""

    slots: dict[str, Slot]
    #: (time, coefficient).
    basis: np.ndarray
    #: For each coefficient, the position of its slot.
    owner: np.ndarray

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(self.owner)

    def constant(self, name: str) -> np.ndarray:
        """The coefficients of one slot that come closest to a predictor of 1 at all times."""
        return self.basis[:, self.slots[name].span].mean(axis=0)

    def jets(self, basis: np.ndarray, coef: np.ndarray, second: bool = True) -> dict[str, Jet]:
        """Each parameter on its natural scale, with derivatives in its own linear predictor."""
        natural = {}
        for k, slot in enumerate(self.slots.values()):
            if slot.fixed is not None:
                natural[slot.name] = Jet(slot.fixed)
                continue
            own = coef[slot.span]
            predictor = basis[..., slot.span] @ own if slot.varies else own[0]
            jet = Jet(predictor, {k: 1.0}, {} if second else None)
            if slot.linked:
                value = slot.natural(jet.value)
                jet = jet.through(value, *slot.domain.slopes(value))
            natural[slot.name] = jet
        return natural


Given = Mapping[str, float | str | None]
COEFFICIENT = "coefficient"
_MARGIN = 0.01  # Kept from an open end of a bounded domain.
# Evaluating a formula changes the filters of warnings, which all threads share.
_EVALUATING = threading.Lock()


@dataclass(frozen=True)
class Parameter(Slot):
    """A parameter's `Slot` together with the design of its formula, if it has one."""

    design: Design | None

    @property
    def variable(self) -> str:
        """The name of the parameter's variable in `.params`."""
        return f"{self.name}_coef" if self.design else self.name


class Parameters:
    """The parameters of a model, with the covariates of its fit."""

    def __init__(self, domains: Mapping[str, Domain], given: Given, table: pd.DataFrame) -> None:
        self.table = table.sort_index(axis=1)  # As a store gives it back.
        self._items: dict[str, Parameter] = {}
        self.size = 0
        # The design at the table, if that is not the table that fixed the knots.
        self._own_matrix: np.ndarray | None = None
        for name, domain in domains.items():
            value = given[name]
            design = Design(value, table, domain.intercept) if isinstance(value, str) else None
            count = len(design.terms) if design else int(value is None)
            fixed = None if isinstance(value, str) else value
            span = slice(self.size, self.size + count)
            self._items[name] = Parameter(name, domain, fixed, bool(design), span, design)
            self.size += count

    @classmethod
    def for_blocks(
        cls,
        domains: Mapping[str, Domain],
        given: Given,
        blocks: Blocks,
        covariates: Covariates | None,
        matched: Mapping[str, tuple[np.ndarray, list[Doubt]]] | None = None,
    ) -> Self:
        """Check the formulas, match their covariates to the blocks, and warn of what they lose."""
        formulas = [value for name in domains if isinstance(value := given[name], str)]
        names = set().union(*map(check_formula, formulas))
        table = covariate_table(blocks, covariates, names, matched=matched)
        parameters = cls(domains, given, table)
        announce(parameters.doubts)
        return parameters

    @property
    def doubts(self) -> list[Doubt]:
        """The doubts about the covariates and formulas, which are raised as a fit is set up."""
        return [*carried_by(self.table), *self._aliased()]

    def _aliased(self) -> list[Doubt]:
        return [
            Doubt(
                "aliased_terms",
                f"In the formula of {p.name}, these columns repeat the others and were dropped: "
                f"{', '.join(p.design.aliased)}.",
                "The other coefficients take up their effect. Leave them out of the formula.",
            )
            for p in self
            if p.design and p.design.aliased
        ]

    def __iter__(self) -> Iterator[Parameter]:
        return iter(self._items.values())

    def __getitem__(self, name: str) -> Parameter:
        return self._items[name]

    @property
    def free(self) -> list[Parameter]:
        """The parameters that have coefficients."""
        return [parameter for parameter in self if parameter.fixed is None]

    @property
    def variables(self) -> list[str]:
        """The covariates that the formulas use."""
        return sorted({name for p in self if p.design for name in p.design.variables})

    @property
    def owner(self) -> np.ndarray:
        """For each coefficient, the position of its parameter."""
        return np.repeat(np.arange(len(self._items)), [p.span.stop - p.span.start for p in self])

    @property
    def labels(self) -> list[str]:
        """A name for each coefficient."""
        labels = []
        for p in self.free:
            if p.design:
                labels += [f"{p.name}: {term}" for term in p.design.terms]
            else:
                labels.append(p.name)
        return labels

    def matrix(self, table: pd.DataFrame | None = None) -> np.ndarray:
        """The designs side by side, (row, coefficient), at the fit's covariates or at others."""
        if table is None and self._own_matrix is not None:
            return self._own_matrix.copy()
        matrix = np.ones((len(self.table if table is None else table), self.size))
        for p in self.free:
            if p.design:
                matrix[:, p.span] = (
                    p.design.fitted_matrix if table is None else p.design.matrix(table)
                )
        return matrix

    def over_each(self, series: Mapping[str, np.ndarray]) -> Iterator[Self]:
        """The same formulas and knots over other values of some covariates, (case, row) each."""
        n_cases, n_rows = next(iter(series.values())).shape
        columns = {name: np.tile(column.to_numpy(), n_cases) for name, column in self.table.items()}
        table = pd.DataFrame(columns | {name: values.ravel() for name, values in series.items()})
        matrix = np.ones((len(table), self.size))
        with _EVALUATING:
            for p in self.free:
                if p.design:
                    matrix[:, p.span] = p.design.columns(table)
        for first in range(0, len(table), n_rows):
            rows = slice(first, first + n_rows)
            case = copy.copy(self)
            case.table = table.iloc[rows].set_axis(self.table.index)
            case._own_matrix = matrix[rows]  # noqa: SLF001
            yield case

    def basis(self, rows: np.ndarray | slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """Orthonormal designs on some rows, and the map from their coefficients to the user's.

        The design of a parameter without an intercept is centred first.
        """
        matrix = self.matrix()[rows]
        maps = [np.empty((0, 0))]
        for p in self.free:
            if not p.domain.intercept:
                matrix[:, p.span] -= matrix[:, p.span].mean(axis=0)
            if p.design and not independent_columns(matrix[:, p.span]).all():
                raise InputError(
                    f"The formula {p.design.formula!r} of {p.name} cannot be estimated within one "
                    "month or season, since its terms do not vary there. Use by=None.",
                    advises=[("by", None)],
                )
            matrix[:, p.span], to_user = orthonormalise(matrix[:, p.span])
            maps.append(to_user)
        return matrix, block_diag(*maps)

    def layout(self) -> Layout:
        """The parameters without their formulas."""
        slots = {p.name: Slot(p.name, p.domain, p.fixed, p.varies, p.span) for p in self}
        return Layout(slots, self.basis()[0], self.owner)

    def bounds(self, limits: Mapping[str, tuple[float, float]]) -> Bounds:
        """The bounds of the search, which are finite only for constant parameters.

        A parameter that is searched on its natural scale is bounded by its domain. For one on the
        link scale, `limits` may give a centre and half a width.
        """
        lower = np.full(self.size, -np.inf)
        upper = np.full(self.size, np.inf)
        for p in self.free:
            if not p.linked:
                lower_closed, upper_closed = p.domain.closed
                lower[p.span] = p.domain.lower + (0 if lower_closed else _MARGIN)
                upper[p.span] = p.domain.upper - (0 if upper_closed else _MARGIN)
            elif not p.design and p.name in limits:
                centre, width = limits[p.name]
                lower[p.span] = centre - width
                upper[p.span] = centre + width
        return Bounds(lower, upper)

    def to_dataset(
        self, coef: xr.DataArray, fitted: xr.DataArray, linked: bool = False
    ) -> xr.Dataset:
        """Lay out coefficients as in `.params`. Fixed values stand wherever `fitted` is true.

        If `linked`, bounded constants too are on the link scale, here and in the next two methods.
        """
        variables = {}
        for p in self:
            if p.fixed is not None:
                value = fitted.copy(deep=False, data=np.where(fitted.data, p.fixed, np.nan))
                value.attrs = {"comment": "fixed"}
            elif p.design:
                value = self._terms(p, coef).assign_attrs(
                    formula=p.design.formula, link=p.domain.link_name
                )
            else:
                to_natural = p.domain.inverse if linked else p.natural
                value = to_natural(coef.isel({COEFFICIENT: p.span.start}))
            variables[p.variable] = value.assign_attrs(long_name=p.variable.replace("_", " "))
        return xr.Dataset(variables)

    def stderr_variables(
        self, params: xr.Dataset, stderr: xr.DataArray, linked: bool = False
    ) -> dict[str, Any]:
        """Standard errors laid out as in `.params`, by the delta method, with `_stderr` added."""
        variables = {}
        for p in self:
            if p.design:
                value = self._terms(p, stderr)
            elif p.fixed is not None:
                value = 0 * params[p.name]  # It stays missing where there is no fit.
            else:
                value = stderr.isel({COEFFICIENT: p.span.start})
                if (linked or p.linked) and p.domain != REAL:
                    value = value * p.domain.slopes(params[p.name])[0]
            value.attrs = {"long_name": f"standard error of {p.name}"}
            variables[f"{p.variable}_stderr"] = value
        return variables

    def coefficients(self, params: xr.Dataset, linked: bool = False) -> xr.DataArray:
        """The inverse of `to_dataset`, with `coefficient` as the last dimension."""
        working = {
            p.name: (p.domain.link if linked else p.working)(params[p.name])
            for p in self.free
            if not p.design
        }
        return self.stacked({**params.data_vars, **working})

    def stacked(self, values: Mapping[Any, xr.DataArray]) -> xr.DataArray:
        """Join values that are laid out as in `.params` into one array along `coefficient`."""
        columns = []
        for p in self.free:
            if p.design:
                term = f"{p.name}_term"
                columns.append(values[p.variable].drop_vars(term).rename({term: COEFFICIENT}))
            else:
                columns.append(values[p.name].expand_dims(COEFFICIENT))
        if not columns:  # All are fixed, and the result still has the sites' dimensions.
            any_parameter = values[next(iter(self)).name]
            columns.append(any_parameter.expand_dims(COEFFICIENT)[:0])
        joined = xr.concat(columns, COEFFICIENT, coords="minimal", compat="override")
        joined = joined.transpose(..., COEFFICIENT)
        if joined.chunks:
            return joined.chunk({COEFFICIENT: -1})
        return joined

    def tabulate(self, columns: Mapping[str, xr.Dataset]) -> pd.DataFrame:
        """One row per coefficient, from Datasets laid out like the `.params` of a single fit."""
        values = {
            title: np.concatenate([[], *(column[p.variable].values.ravel() for p in self.free)])
            for title, column in columns.items()
        }
        return pd.DataFrame(values, index=self.labels)

    def at(self, params: xr.Dataset, at: Mapping[str, Any]) -> xr.Dataset:
        """Natural-scale parameters at covariate values. Lists become dimensions."""
        grid = self._covariate_grid(at)
        variables = {}
        for p in self:
            if not p.design:
                variables[p.name] = params[p.name]
                continue
            term = f"{p.name}_term"
            design = self._design(p.design, grid, term)
            eta = (params[p.variable] * design).sum(term, skipna=False)
            variables[p.name] = p.domain.inverse(eta).drop_attrs(deep=False)  # type: ignore[arg-type, attr-defined]
        return xr.Dataset(variables)

    def design_at(self, at: Mapping[str, Any]) -> xr.DataArray:
        """The designs side by side at covariate values, with `coefficient` as last dimension."""
        grid = self._covariate_grid(at)
        one = xr.DataArray([1.0], dims=COEFFICIENT)
        parts = [self._design(p.design, grid, COEFFICIENT) if p.design else one for p in self.free]
        parts = list(xr.broadcast(*parts, exclude=[COEFFICIENT]))
        return xr.concat(parts, COEFFICIENT).transpose(..., COEFFICIENT)

    @staticmethod
    def _design(design: Design, grid: Mapping[str, xr.DataArray], dim: str) -> xr.DataArray:
        values = xr.broadcast(*(grid[name] for name in design.variables)) or [xr.DataArray(0)]
        columns = (value.values.ravel() for value in values)
        table = pd.DataFrame(dict(zip(design.variables or ["none"], columns, strict=True)))
        rows = design.matrix(table).reshape(*values[0].shape, -1)
        return xr.DataArray(rows, values[0].coords, (*values[0].dims, dim))

    def _covariate_grid(self, at: Mapping[str, Any]) -> dict[str, xr.DataArray]:
        if unknown := sorted(set(at) - set(self.variables)):
            uses = ", ".join(self.variables) or "no covariates"
            raise InputError(f"Unknown covariate '{unknown[0]}': this fit uses {uses}.")
        if missing := [name for name in self.variables if name not in at]:
            example = ", ".join(f"{name}={self.table[name].iloc[-1]:g}" for name in missing)
            raise InputError(
                f"This fit depends on {', '.join(missing)}. Pass values, as in {example}."
            )
        return {name: labelled(name, value).astype(float) for name, value in at.items()}

    @staticmethod
    def _terms(p: Parameter, along_coefficient: xr.DataArray) -> xr.DataArray:
        assert p.design is not None
        term = f"{p.name}_term"
        chosen = along_coefficient.isel({COEFFICIENT: p.span}).rename({COEFFICIENT: term})
        return chosen.assign_coords({term: p.design.terms})


def labelled(name: str, value: Any) -> xr.DataArray:
    """A number or DataArray as it is, and a list along a new dimension `name`."""
    array = value if isinstance(value, xr.DataArray) else np.asarray(value)
    if array.dtype.kind not in "fiub" or (array.ndim > 1 and array is not value):
        raise InputError(f"{name} must be a number, a list of numbers or a DataArray.")
    if isinstance(array, xr.DataArray):
        return array
    if array.ndim:
        return xr.DataArray(array, {name: array}, name)
    return xr.DataArray(array)


Spec = float | str | None
#: Of a powered exponential or a power variogram.
EXPONENT = Domain(0.0, 2.0, closed=(False, True))


class Model(abc.ABC):
    """A family and its parameters: each None (estimated), a number (fixed) or a formula."""

    def __init__(self, **given: Any) -> None:
        vars(self).update(given)
        for name, domain in self._domains.items():
            value = vars(self)[name] = domain.check(name, given[name])
            if isinstance(value, str):
                check_formula(value)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A model cannot change. Make a new {type(self).__name__}.")

    def __repr__(self) -> str:
        shown = {k: f"{v:.6g}" if isinstance(v, float) else repr(v) for k, v in vars(self).items()}
        return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in shown.items())})"

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash((type(self), *vars(self).values()))

    @property
    @abc.abstractmethod
    def _domains(self) -> dict[str, Domain]:
        """The domain of each parameter, in the order of the fit's coefficients."""


AnyModel = TypeVar("AnyModel", bound=Model)


def domains_of(model: Model) -> dict[str, Domain]:
    """The domain of each parameter, in the order of a fit's coefficients."""
    return model._domains  # noqa: SLF001


def specs_of(model: Model) -> dict[str, Any]:
    """The parameters as given, without options such as the kind of correlation."""
    return {name: vars(model)[name] for name in domains_of(model)}


def fixed_values(model: Model, action: str, *names: str) -> dict[str, float]:
    """The numbers given for the parameters named, or else for all. `action` needs them."""
    specs = {name: specs_of(model)[name] for name in names or domains_of(model)}
    if loose := [name for name, spec in specs.items() if not isinstance(spec, float)]:
        raise InputError(
            f"{action} needs {'numbers' if names else 'every parameter fixed'}. Give a number "
            f"for {', '.join(loose)}, or use the .model of a fit."
        )
    return specs


def with_specs(model: AnyModel, **changes: Spec) -> AnyModel:
    """A model of the same family, with some parameters given anew."""
    return type(model)(**(vars(model) | changes))
