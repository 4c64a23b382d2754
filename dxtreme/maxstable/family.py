"""How a max-stable fit is loaded, described, compared and resampled."""

import numpy as np

from dxtreme.inference.estimate import stored_clic
from dxtreme.inference.family import Description, Family
from dxtreme.inference.optimisation.tabulation import REGION
from dxtreme.maxstable.diagnostics.doubts import maxstable_doubts
from dxtreme.maxstable.estimate import DEPENDENCE, PairwiseEstimate
from dxtreme.maxstable.fitting.replicates import pairwise_perturbations, pairwise_refits
from dxtreme.maxstable.identity import (
    basis_of_comparison,
    for_resampling,
    read_pairwise,
    with_maxima,
)
from dxtreme.maxstable.result import MaxStableFit

SANDWICH_CAVEAT = (
    "Standard errors and CLIC take the margins as known. Koh et al. find that such 95% intervals "
    "cover 39% to 61% of the time: use the bootstrap."
)


def stderr_note(estimate: PairwiseEstimate) -> str:
    """A sentence on how the standard errors were computed, and what they leave out."""
    if estimate.settings["stderr"] is None:
        return "No standard errors were asked for."
    if estimate.settings["stderr"] == "godambe":
        return "Godambe standard errors, which allow for the margins. CLIC takes them as known."
    known = estimate.settings["margins"] == "frechet" or estimate.settings["joint"]
    return "Sandwich standard errors." if known else SANDWICH_CAVEAT


def _describe(estimate: PairwiseEstimate) -> Description:
    settings = estimate.settings
    reach = f"within {estimate.max_distance:.4g} {settings['units']}".rstrip()
    reach = reach if np.isfinite(estimate.max_distance) else "(all)"
    title = (
        f"{settings['family']} fit: {int(estimate.variables['n_pairs'].sum()):,} pairs "
        f"{reach}, {len(estimate.blocks)} times, "
        f"margins {estimate.margins.spec.model if estimate.margins else settings['margins']}"
        + (", fitted jointly" if settings["joint"] else "")
    )
    if REGION in estimate.variables.dims:
        labels = estimate.variables[REGION].values
        columns = {str(label): estimate.params.sel({REGION: label}) for label in labels}
        return Description(title, estimate.parameters.tabulate(columns).T.rename_axis(REGION), [])
    errors = {"stderr": estimate.stderr} if estimate.settings["stderr"] else {}
    table = estimate.parameters.tabulate({"estimate": estimate.params, **errors})
    criteria = f"Log-likelihood {float(estimate['loglik']):.2f}, CLIC {float(estimate['clic']):.2f}"
    return Description(title, table, [criteria, stderr_note(estimate)])


def _shares_margins(estimate: PairwiseEstimate) -> bool:
    return not estimate.settings["joint"]


MAXSTABLE = Family(
    result=MaxStableFit,
    group=DEPENDENCE,
    read=read_pairwise,
    attach=with_maxima,
    find_doubts=maxstable_doubts,
    describe=_describe,
    basis_of_comparison=basis_of_comparison,
    criterion=stored_clic,
    for_resampling=for_resampling,
    refits=pairwise_refits,
    share_refits=_shares_margins,
    perturbations=pairwise_perturbations,
)
