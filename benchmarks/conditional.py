"""The conditional model on NOAA's OISST: at the size of its paper, and on all 941 sea cells.

On the machine of docs/performance.md, a likelihood pass over 54 sites x 1,440 days takes 4.2 ms,
against 148 ms with a dense factorisation for each point. The fit takes 1.2 s, 100 replicates 6.5 s
and 250,000 spells 1.9 s. The fit to all cells, within 100 km, needs 0.9 GB.
"""

import warnings

import numpy as np
from common import DATA, once, report, seconds
from larger_than_memory import peak_gb
from oracles import conditional_loglik, laplace_blocks

import dxtreme as dx
from dxtreme.conditional.likelihood import ConditionalLikelihood
from dxtreme.inference.formulas.parameters import specs_of
from dxtreme.inference.results import estimate_of
from dxtreme.parallel.scheduler import serial_blas

MODEL = dx.ConditionalModel(ratio=None, angle=None)


def one_pass(fit, sst):
    source, parameters = estimate_of(fit).data, estimate_of(fit).parameters
    parts, likelihood = source.tiles(MODEL), ConditionalLikelihood.of(MODEL, parameters, 5)
    point = [parameters.coefficients(fit.params).values]
    blocks = laplace_blocks(sst.values.reshape(len(sst), -1), 90, 5)
    x, y = (c.ravel().astype(float) for c in np.meshgrid(sst.lon, sst.lat))
    with serial_blas():
        dense = seconds(lambda: conditional_loglik(blocks, x, y, specs_of(fit.model)), 3)
        value, both = (
            seconds(lambda g=g: likelihood.total(parts, point, g), 20) for g in (False, True)
        )
    assert np.isclose(conditional_loglik(blocks, x, y, specs_of(fit.model)), fit.loglik)
    report("a pass with a dense factorisation for each point, ms", 1e3 * dense)
    report("a pass, ms", 1e3 * value)
    report("  times faster", dense / value, at_least=30)
    report("a pass with its gradient, ms", 1e3 * both)


def paper_size(sst):
    sst = sst.isel(lat=slice(0, 27, 3), lon=slice(15, 32, 3), time=slice(16 * 90))
    fit = dx.fit_conditional(sst, MODEL, metric="planar")
    assert fit.converged and sst.notnull().all()
    one_pass(fit, sst)
    report(
        "a fit to 54 sites x 1,440 days, s", once(lambda: dx.fit_conditional(sst, MODEL)), at_most=5
    )
    report(
        "100 replicates, s",
        once(lambda: print(dx.bootstrap(fit, 100).failed, "failed")),
        at_most=180,
    )
    took = seconds(lambda: fit.spell_return_period(7, quantile=0.961), 1)
    report("250,000 accepted spells, s", took, at_most=10)


def sea(sst):
    for part in (sst.isel(lat=slice(8)), sst):
        fits = []
        took = once(lambda p=part, f=fits: f.append(dx.fit_conditional(p, MODEL, max_distance=100)))
        assert fits[0].converged
        cells = int(part[0].count())
        report(f"{cells} cells x {len(sst):,} days within 100 km, s", took, at_most=180)
        report("  ms a cell", 1e3 * took / cells)
    report("peak memory, GB", peak_gb(), at_most=2)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dx.DxtremeWarning)
    everything = dx.open_dataset(DATA / "oisst_tasman.zarr")["sst"]
    summers = everything.sel(time=everything.time.dt.dayofyear <= 90).load()
    paper_size(summers)
    sea(summers)
