"""From the end of a search of a composite likelihood to estimates and sandwich errors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.doubts import Doubt
from dxtreme.errors import InputError
from dxtreme.inference.estimate import BLOCK, Estimate
from dxtreme.inference.formulas.parameters import COEFFICIENT, AnyModel, Parameters, with_specs
from dxtreme.inference.optimisation.optimiser import SINGULAR, Bounds, Evaluation
from dxtreme.kernels import status

REGION = "region"

_LONG_NAMES = {
    "loglik": "composite log-likelihood",
    "clic": "composite likelihood information criterion",
    "n_pairs": "number of pairs of sites",
    "n_terms": "number of terms in the likelihood",
    "n_events": "number of exceedances that the likelihood conditions on",
    "on_bound": "whether the estimate lies on a limit of the search",
    "unidentified": "whether the likelihood is flat in this coefficient",
    "covariance": "covariance of the coefficients",
}


def estimate_row(
    point: np.ndarray, converged: bool, final: Evaluation, bounds: Bounds, **counts: int
) -> dict[str, Any]:
    """All that is reported about one fit, with coefficients in the orthonormal basis."""
    assert final.scores is not None
    held = bounds.touched(point)
    covariance, penalty = sandwich(final.hessian, final.scores, held)
    flat = unidentified(final.hessian, held)
    return {
        "coef": point,
        "covariance": covariance,
        "loglik": final.value,
        "clic": -2 * final.value + 2 * penalty,
        **counts,
        "on_bound": held,
        "unidentified": flat,
        "status": np.int8(status.OK if converged and not flat.any() else status.NOT_CONVERGED),
    }


def empty_row(size: int, code: int = status.NO_DATA) -> dict[str, Any]:
    """The row of a fit that does not exist."""
    return {
        "coef": np.full(size, np.nan),
        "covariance": np.full((size, size), np.nan),
        "loglik": np.nan,
        "clic": np.nan,
        "n_pairs": 0,
        "n_terms": 0,
        "on_bound": np.zeros(size, bool),
        "unidentified": np.zeros(size, bool),
        "status": np.int8(code),
    }


def stack_rows(rows: Sequence[dict[str, Any]]) -> dict[str, np.ndarray]:
    """From one mapping per fit to one array per quantity."""
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def columns_to_dataset(
    columns: dict[str, Any], parameters: Parameters, units: Mapping[str, str], dims: tuple[str, ...]
) -> xr.Dataset:
    """Label stacked rows, and bring their coefficients into the user's terms.

    `units` has those of the parameters that are not pure numbers.
    """
    to_user = parameters.basis()[1]
    held = columns["on_bound"]
    # A coefficient on a bound is a constant, so its NaN must not spread to the others.
    hidden = held[..., :, None] | held[..., None, :]
    covariance = to_user @ np.where(hidden, 0, columns["covariance"]) @ to_user.T
    columns = columns | {
        "coef": columns["coef"] @ to_user.T,
        "covariance": np.where(hidden, np.nan, covariance),
    }
    moves = columns.pop("influence", None)
    columns["stderr"] = np.sqrt(np.diagonal(columns["covariance"], axis1=-2, axis2=-1))
    axes = (*dims, COEFFICIENT, "coefficient2")
    arrays = {name: xr.DataArray(v, dims=axes[: v.ndim]) for name, v in columns.items()}
    params = parameters.to_dataset(arrays["coef"], arrays["loglik"].notnull())
    rest = {
        name: arrays[name].assign_attrs(long_name=text)
        for name, text in _LONG_NAMES.items()
        if name in arrays
    }
    rest["status"] = arrays["status"].assign_attrs(status.FLAGS)
    if moves is not None:
        text = {"long_name": "how far each block moves the coefficients"}
        rest["influence"] = xr.DataArray(
            moves @ to_user.T, dims=(*dims, BLOCK, COEFFICIENT), attrs=text
        )
    dataset = params.assign(parameters.stderr_variables(params, arrays["stderr"]) | rest)
    for name, unit in units.items():
        for variable in (name, f"{name}_stderr"):
            if unit and variable in dataset:
                dataset[variable].attrs["units"] = unit
    return dataset.assign_coords(
        {COEFFICIENT: parameters.labels, "coefficient2": parameters.labels}
    )


def flagged(dataset: xr.Dataset, flag: str) -> tuple[str, ...]:
    """The coefficients that are "on_bound", or "unidentified", in any fit of the Dataset."""
    flags = dataset[flag]
    anywhere = flags.any([dim for dim in flags.dims if dim != COEFFICIENT])
    return tuple(flags[COEFFICIENT].values[anywhere.values].tolist())


def search_doubts(dataset: xr.Dataset) -> list[Doubt]:
    """Doubts about where the search ended, for one fit or for one in each region."""
    codes = dataset["status"]
    found = []
    if (failed := codes == status.NOT_CONVERGED).any():
        flat = ", ".join(flagged(dataset, "unidentified"))
        reason = f"the likelihood is flat in {flat} (singular Hessian)"
        finding = (
            f"The fit did not converge{_in_regions(failed)}: "
            f"{reason if flat else 'no maximum was found'}. The sites may be independent, or the "
            "distances too few."
        )
        found.append(
            Doubt(
                "not_converged",
                finding,
                "Fix a parameter, or change max_distance.",
                advises=["model", "max_distance"],
            )
        )
    if (empty := codes == status.NO_DATA).any():
        finding = f"There are no pairs{_in_regions(empty)}, so the estimates are NaN."
        found.append(
            Doubt(
                "no_pairs",
                finding,
                "Raise max_distance, or merge small regions.",
                advises=["max_distance"],
            )
        )
    if held := flagged(dataset, "on_bound"):
        finding = (
            f"The estimate of {', '.join(held)} ended on a bound"
            f"{_in_regions(dataset['on_bound'].any(COEFFICIENT))}. It has no standard "
            "error, and the others take it as fixed."
        )
        found.append(
            Doubt(
                "on_bound",
                finding,
                "Fix it at that value, or try another model.",
                advises=["model"],
            )
        )
    return found


def _in_regions(flags: xr.DataArray) -> str:
    if flags.ndim == 0:
        return ""
    labels = [str(label) for label in flags[REGION].values[flags.values]]
    return f" in {len(labels)} of {flags.size} regions ({', '.join(labels[:8])})"


# Where one year makes nearly all of a variance, that variance is seldom too small. Fewer degrees
# than this add little coverage in simulations, and make many upper limits infinite.
_FEWEST_DEGREES = 3


def sandwich(hessian: np.ndarray, scores: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, float]:
    """The sandwich covariance inv(H) J inv(H), and CLIC's penalty trace(J inv(H)).

    See Koh et al., equation 13. H is the negative Hessian, and J sums the outer products of
    `scores`, which has one row for each independent time. Coefficients that are `held` on a bound
    count as fixed and get NaN. Everything is NaN if H is singular.
    """
    free = np.ix_(~held, ~held)
    covariance = np.full(hessian.shape, np.nan)
    if unidentified(hessian, held).any():
        return covariance, np.nan
    bread = np.linalg.inv(-hessian[free])
    meat = (scores.T @ scores)[free]
    covariance[free] = bread @ meat @ bread
    return covariance, float(np.trace(meat @ bread))


def influence(hessian: np.ndarray, scores: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Each time's pull on the estimate, whose outer products sum to the sandwich. 0 if `held`."""
    if unidentified(hessian, held).any():
        return np.full(scores.shape, np.nan)
    moves = np.zeros(scores.shape)
    moves[:, ~held] = np.linalg.solve(-hessian[np.ix_(~held, ~held)], scores[:, ~held].T).T
    return moves


def degrees_of_freedom(moves: np.ndarray) -> np.ndarray:
    """Satterthwaite's, of variances that sum the squares of `moves` along (..., unit, quantity).

    They are the effective number of units, but at least `_FEWEST_DEGREES` if the record has more
    units than that. A quantity that nothing moves has NaN.
    """
    squares = moves**2
    with np.errstate(invalid="ignore"):
        found = 1 / ((squares / squares.sum(axis=-2, keepdims=True)) ** 2).sum(axis=-2)
    return np.maximum(found, np.minimum(np.count_nonzero(moves, axis=-2) - 1, _FEWEST_DEGREES))


def fewest_degrees(moves: np.ndarray) -> np.ndarray:
    """The least `degrees_of_freedom` among the quantities, which serves any function of them."""
    return np.fmin.reduce(degrees_of_freedom(moves), axis=-1)


def unidentified(hessian: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Which coefficients take part in a direction where the objective is not curved downward."""
    involved = np.zeros(len(held), bool)
    if not np.isfinite(hessian).all():
        return ~involved
    curvature, axes = np.linalg.eigh(-hessian[np.ix_(~held, ~held)])
    flat = curvature <= SINGULAR * np.abs(curvature).max(initial=0)
    involved[~held] = (np.abs(axes[:, flat]) > 0.05).any(axis=1)
    return involved


def converged(estimate: Estimate) -> Any:
    """Whether the search ended at a maximum: one answer, or one for each region."""
    return plain((estimate["status"] == status.OK).drop_attrs(deep=False))


def on_bound(estimate: Estimate) -> tuple[str, ...]:
    """The parameters that ended on a bound, in any region."""
    return flagged(estimate.select(["on_bound"]), "on_bound")


def with_constants(model: AnyModel, estimate: Estimate) -> AnyModel:
    """The model with its constant parameters fixed at a single estimate."""
    constants = (p.name for p in estimate.parameters if not p.design)
    return with_specs(model, **{name: float(estimate[name].item()) for name in constants})


def model_at(model: AnyModel, estimate: Estimate, covariates: Mapping[str, Any]) -> AnyModel:
    """The model with every parameter fixed, at one value of each covariate."""
    if (natural := estimate.at(covariates)).sizes:
        raise InputError(
            "This method takes one value for each covariate, and one replicate at a time."
        )
    return with_specs(model, **{str(name): float(value) for name, value in natural.items()})


def plain(values: xr.DataArray) -> Any:
    """A Python scalar, unless there is one value for each region or site."""
    return values if values.ndim else values.item()
