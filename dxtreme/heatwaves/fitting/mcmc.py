"""From a pairwise fit to the posterior of its sites."""

import dataclasses

import numpy as np
import xarray as xr

from dxtreme.heatwaves.estimate import DRAWS, HeatwaveEstimate
from dxtreme.heatwaves.fitting.checks import CHECKED
from dxtreme.heatwaves.fitting.pairwise import labelled_coefficients
from dxtreme.heatwaves.fitting.sampler import Sampler
from dxtreme.inference.convergence import effective_size, r_hat
from dxtreme.inference.formulas.parameters import COEFFICIENT
from dxtreme.inference.resampling.replicates import CHECKPOINTS
from dxtreme.inference.stored import fit_groups
from dxtreme.io.store import Store
from dxtreme.kernels import status


def sample_posterior(
    estimate: HeatwaveEstimate, sampler: Sampler, store: Store | None
) -> HeatwaveEstimate:
    """The posterior, from a pairwise fit in memory. A store keeps each site as it finishes."""
    model, code, size = estimate.site_model, estimate["status"], estimate.parameters.size
    values = estimate.daily.series.transpose(*code.dims, ...).values.reshape(code.size, -1)
    excess = model.excess(values, estimate["threshold"].values.ravel())
    usable = model.status(excess) == status.OK
    traces = np.full((code.size, sampler.chains, sampler.draws, size + 1), np.nan)
    for site, trace in sampler.run(
        model, {int(k): excess[k] for k in np.flatnonzero(usable)}, store
    ).items():
        traces[site] = trace if np.isfinite(trace).all() else np.nan
    traces[..., :-1] = traces[..., :-1] @ model.to_user.T
    found = xr.DataArray(
        traces.reshape(*code.shape, *traces.shape[1:]),
        code.coords,
        (*code.dims, *DRAWS, COEFFICIENT),
    )
    found = found.assign_coords({dim: np.arange(found.sizes[dim]) for dim in DRAWS})
    posterior = labelled_coefficients(
        estimate.parameters, found[..., :-1], found[..., -1].notnull()
    ).transpose(*DRAWS, ...)
    loglik = -0.5 * found[..., -1].mean(DRAWS, skipna=False)
    sampled = code.copy(
        data=np.where(loglik.notnull(), status.OK, status.NOT_CONVERGED).astype(np.int8)
    )
    own = _summaries(estimate, posterior) | {
        "loglik": loglik.assign_attrs(long_name="mean log-likelihood given the effects"),
        "status": sampled.where(usable.reshape(code.shape), code),
        **{name: estimate[name] for name in ("n", *CHECKED)},
    }
    settings = estimate.settings | {"method": "mcmc", "sampler": dataclasses.asdict(sampler)}
    return estimate.with_variables(estimate.inputs.assign(own), settings=settings, sample=posterior)


def sample_into(estimate: HeatwaveEstimate, sampler: Sampler, store: Store) -> None:
    """Sample the posterior into a store, unless it is already there."""
    if not store.has(estimate.family.group):
        store.write(fit_groups(sample_posterior(estimate, sampler, store)))
    store.remove(CHECKPOINTS)


def _summaries(estimate: HeatwaveEstimate, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
    """The median, standard deviation, R-hat and effective sample size of each parameter."""
    found = {}
    for name, draws in posterior.items():
        found[f"{name}"] = draws.median(DRAWS, skipna=False).assign_attrs(estimate[f"{name}"].attrs)
        spread = (draws - found[f"{name}"]).std(DRAWS, skipna=False).drop_attrs(deep=False)
        found[f"{name}_stderr"] = spread.assign_attrs(long_name="posterior standard deviation")
    for name, draws in posterior[[p.variable for p in estimate.parameters.free]].items():
        for kind, function in (("r_hat", r_hat), ("ess", effective_size)):
            found[f"{name}_{kind}"] = xr.apply_ufunc(
                function, draws, input_core_dims=[DRAWS]
            ).drop_attrs(deep=False)
    return found
