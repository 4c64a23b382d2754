"""From the end of each search to a Dataset of estimates, standard errors and diagnostics."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.doubts import Doubt
from dxtreme.inference.estimate import BLOCK
from dxtreme.inference.formulas.parameters import COEFFICIENT, Parameters
from dxtreme.inference.optimisation.optimiser import Bounds, Evaluation
from dxtreme.inference.optimisation.sandwich import sandwich, unidentified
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
    columns: dict[str, Any], parameters: Parameters, units: str, dims: tuple[str, ...]
) -> xr.Dataset:
    """Label stacked rows, and bring their coefficients into the user's terms."""
    to_user, held = parameters.basis()[1], columns["on_bound"]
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
    for name, unit in (("range", units), ("phi_s", units), ("angle", "radian")):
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
    codes, found = dataset["status"], []
    if (failed := codes == status.NOT_CONVERGED).any():
        flat = ", ".join(flagged(dataset, "unidentified"))
        reason = f"the likelihood is flat in {flat} (singular Hessian)"
        finding = (
            f"The fit did not converge{_in_regions(failed)}: "
            f"{reason if flat else 'no maximum was found'}. The sites may be independent, or the "
            "distances too few."
        )
        found.append(Doubt("not_converged", finding, "Fix a parameter, or change max_distance."))
    if (empty := codes == status.NO_DATA).any():
        finding = f"There are no pairs{_in_regions(empty)}, so the estimates are NaN."
        found.append(Doubt("no_pairs", finding, "Raise max_distance, or merge small regions."))
    if held := flagged(dataset, "on_bound"):
        finding = (
            f"The estimate of {', '.join(held)} ended on a bound"
            f"{_in_regions(dataset['on_bound'].any(COEFFICIENT))}. It has no standard "
            "error, and the others take it as fixed."
        )
        found.append(Doubt("on_bound", finding, "Fix it at that value, or try another model."))
    return found


def _in_regions(flags: xr.DataArray) -> str:
    if flags.ndim == 0:
        return ""
    labels = [str(label) for label in flags[REGION].values[flags.values]]
    return f" in {len(labels)} of {flags.size} regions ({', '.join(labels[:8])})"
