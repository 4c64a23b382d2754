"""Choosing among models."""

from collections.abc import Mapping
from typing import Any, Literal, overload

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.doubts import Doubt, announce
from dxtreme.errors import InputError
from dxtreme.inference.estimate import ORIGINAL_LOGLIK, REPLICATE
from dxtreme.inference.family import FITTED_SITES
from dxtreme.inference.resampling.driver import basis_of_comparison, bootstrap, check_comparable
from dxtreme.inference.resampling.replicates import Replicates
from dxtreme.inference.resampling.result import Bootstrap, replicates_of
from dxtreme.inference.results import Fit, estimate_of
from dxtreme.kernels import status


@overload
def compare(
    models: Mapping[str, Fit | Bootstrap],
    n: int | None = ...,
    *,
    block: int | str | None = ...,
    seed: int = ...,
    by_site: Literal[False] = ...,
    period: float = ...,
    at: Mapping[str, Any] | None = ...,
) -> pd.DataFrame: ...


@overload
def compare(
    models: Mapping[str, Fit | Bootstrap],
    n: int | None = ...,
    *,
    block: int | str | None = ...,
    seed: int = ...,
    by_site: Literal[True],
    period: float = ...,
    at: Mapping[str, Any] | None = ...,
) -> xr.Dataset: ...


def compare(
    models: Mapping[str, Fit | Bootstrap],
    n: int | None = None,
    *,
    block: int | str | None = None,
    seed: int = 0,
    by_site: bool = False,
    period: float = 100,
    at: Mapping[str, Any] | None = None,
) -> pd.DataFrame | xr.Dataset:
    """Rank several fits of the same data by an information criterion. Lower is better.

    The fits must share their data, pairs of sites and mask. By default they are ranked by CLIC, the
    composite likelihood information criterion, which is an analogue of AIC. CLIC takes each site's
    own distribution as known, and so favours large models of dependence if that was estimated. The
    bootstrap criterion of Koh et al. (2022, equation 18) does not, and is used instead if all the
    models have bootstrap replicates.

    Fits of different distributions at each site are ranked by AIC, summed over the sites that all
    of them could fit. With members or persistent years they too are ranked by CLIC.

    Parameters
    ----------
    models : mapping
        The fits by name, or bootstraps that were made from the same resamples.
    n, block, seed
        If `n` is given, the fits are first resampled together, as by
        ``bootstrap(models, n, block=block, seed=seed)``.
    by_site : bool
        For marginal fits, return the ranking at each site, and not the table.
    period, at
        For marginal fits, the return period of the level that is compared, and the values of any
        covariates. By default those are the last block's.

    Returns
    -------
    pandas.DataFrame or xarray.Dataset
        One row for each model, with the best first. The columns are ``n_params``, ``loglik``,
        ``clic``, and the ``difference`` from the best model in the criterion that decides. With
        replicates there are also ``bootstrap_clic``, from the replicates that all models could fit,
        and the number that ``failed``. Fits by MCMC have ``deviance`` instead of
        ``clic``.

        Different distributions also have ``share_best``, the share of sites at which each wins, and
        ``share_plausible``, at which it is within 4 of the winner. ``level`` is the median of its
        return level, and ``level_shift`` that of its distance from the winner's, where plausible.

        With `by_site`, a Dataset along ``model`` and the sites has ``loglik``, ``criterion``,
        ``difference``, the flags ``best`` and ``plausible``, and ``return_level``. Its
        ``level_spread`` is the range of that level among the plausible models.

    Examples
    --------
    >>> models = {"smith": dx.Smith(), "brown": dx.BrownResnick()}
    >>> fits = {k: dx.fit_maxstable(maxima, model, max_distance=2) for k, model in models.items()}
    >>> dx.compare(fits, 20).index.tolist()
    ['brown', 'smith']
    """
    if not isinstance(models, Mapping):
        raise InputError("models must map names to fits, as in {'smith': fit, ...}.")
    boots = {name: m for name, m in models.items() if isinstance(m, Bootstrap)}
    fits: dict[str, Any] = {k: boots[k].fit if k in boots else m for k, m in models.items()}
    if by_site or (n is None and not boots and _differ_in_distribution(fits)):
        ranking = _ranking(fits, period, at)
        return ranking if by_site else _over_the_map(fits, ranking)
    check_comparable(fits)
    if boots and n is not None:
        raise InputError("Some of the models are bootstraps already. Leave out n, or pass .fit.")
    if n is not None:
        boots = bootstrap(fits, n, block=block, seed=seed)
    table = pd.DataFrame([_row(*named) for named in fits.items()], pd.Index(fits, name="model"))
    deciding = table.columns[-1]
    if len(boots) == len(fits):
        table = table.assign(**_bootstrap_columns({k: replicates_of(b) for k, b in boots.items()}))
        deciding = "bootstrap_clic"
    elif boots:
        finding = "Only some of the models are bootstraps, so all are ranked by CLIC."
        announce([Doubt("mixed_criteria", finding, "Pass the fits themselves, with n=.")])
    criterion = table[deciding]
    return table.assign(difference=criterion - criterion.min()).sort_values(
        "difference", kind="stable"
    )


def _differ_in_distribution(fits: Mapping[str, Any]) -> bool:
    estimates = [estimate_of(fit) for fit in fits.values() if isinstance(fit, Fit)]
    if not all(each.family.ranked_at_sites for each in estimates):
        return False
    return len({each.settings["model"] for each in estimates}) > 1


def _ranking(fits: Mapping[str, Any], period: float, at: Mapping[str, Any] | None) -> xr.Dataset:
    if all(isinstance(fit, Fit) and hasattr(fit, "persist") for fit in fits.values()):
        fits = {name: fit.persist() for name, fit in fits.items()}  # Each is read several times.
    check_comparable(fits, apart_from=FITTED_SITES)
    estimates = {name: estimate_of(fit) for name, fit in fits.items()}
    rankers = [each.family.ranked_at_sites for each in estimates.values()]
    if rankers[0] is None or not all(rankers):
        raise InputError("by_site=True is for marginal fits with an estimate at each site.")
    return rankers[0](estimates, period, at)


def _over_the_map(fits: Mapping[str, Fit], ranking: xr.Dataset) -> pd.DataFrame:
    """The table of a ranking at each site."""

    def columns(name: str) -> pd.DataFrame:
        values = ranking[name].transpose(..., "model").values
        return pd.DataFrame(values.reshape(-1, len(fits)), columns=list(fits))

    ranked = columns("best").any(axis=1)
    if not ranked.any():
        raise InputError("No site has an estimate in all of the fits. See their .status.")
    criterion = columns("criterion")[ranked].sum()
    best = columns("best")[ranked]
    plausible = columns("plausible")[ranked]
    level = columns("return_level")[ranked]
    shift = level.sub(level.where(best).sum(axis=1), axis=0).where(plausible)
    table = {
        "n_params": {k: estimate_of(fit).parameters.size * len(best) for k, fit in fits.items()},
        "loglik": columns("loglik")[ranked].sum(),
        ranking.attrs["criterion"]: criterion,
        "difference": criterion - criterion.min(),
        "share_best": best.mean(),
        "share_plausible": plausible.mean(),
        "level": level.median(),
        "level_shift": shift.median(),
    }
    return pd.DataFrame(table).rename_axis("model").sort_values("difference", kind="stable")


def _row(name: str, fit: Fit) -> dict[str, Any]:
    """The number of parameters, the log-likelihood, and last the criterion."""
    basis_of_comparison(fit)  # Also a lone model must be of a kind that has a criterion.
    estimate = estimate_of(fit)
    fitted = estimate["loglik"].notnull()
    title, values = estimate.family.criterion(estimate)
    loglik = float(estimate["loglik"].where(fitted, 0).sum(skipna=False))
    clic = float(xr.where(fitted, values, 0).sum(skipna=False))
    if not fitted.any() or (fitted & (estimate["status"] == status.NOT_CONVERGED)).any():
        finding = f"The fit {name!r} did not converge, so it has no criterion and comes last."
        announce([Doubt("not_converged", finding, "See its .doubts.")])
        clic = np.nan
    return {"n_params": estimate.parameters.size * int(fitted.sum()), "loglik": loglik, title: clic}


def _bootstrap_columns(boots: Mapping[str, Replicates]) -> dict[str, Any]:
    drawn = {}
    for name, boot in boots.items():
        drawn[name] = boot.spec.as_settings() | {"n": boot.variables.sizes[REPLICATE]}
    if any(settings != next(iter(drawn.values())) for settings in drawn.values()):
        raise InputError(f"The bootstraps must share their resamples, but they have {drawn}.")
    if any(boot.is_normal for boot in boots.values()):
        raise InputError(
            "The bootstrap criterion needs replicates with method='resample'.",
            advises=[("bootstrap.method", "resample")],
        )
    losses = np.array([_total(boot) for boot in boots.values()])
    if not (shared := np.isfinite(losses).all(axis=0)).any():
        raise InputError("No replicate succeeded for all the models. Leave out the worst of them.")
    return {
        "bootstrap_clic": losses[:, shared].mean(axis=1),
        "failed": np.isnan(losses).sum(axis=1),
    }


def _total(boot: Replicates) -> np.ndarray:
    """Each replicate's term of the criterion, summed over regions."""
    loglik = boot.estimate["loglik"]
    terms = xr.where(loglik.notnull(), 2 * loglik - 4 * boot.variables[ORIGINAL_LOGLIK], 0)
    return terms.sum(loglik.dims, skipna=False).values
