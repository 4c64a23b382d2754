"""Tables that follow from a study's fits: intervals, diagnostics and validation.

They are cheap, so a change in their settings remakes them and spoils nothing else.
"""

import functools
import itertools
import json
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dxtreme.concurrence.area import concurrence_area
from dxtreme.concurrence.contrast import concurrence_contrast
from dxtreme.concurrence.probability import concurrence_probability
from dxtreme.doubts import carrying
from dxtreme.inference.formulas.expressions import stratum_members
from dxtreme.inference.optimisation.tabulation import REGION
from dxtreme.inference.resampling.replicates import Bootstrap
from dxtreme.io.store import Store
from dxtreme.margins.site_inference import SiteInference
from dxtreme.maxstable.diagnostics.coefficients import STRATUM, extremal_coefficient
from dxtreme.maxstable.diagnostics.stability_result import WINDOW, MaxStabilityTest
from dxtreme.maxstable.result import MaxStableFit
from dxtreme.study.collecting import collected, doubts_among
from dxtreme.study.reading.inputs import Inputs
from dxtreme.study.settings import Risk

CONFIDENCE = 0.9
ESTIMATES, VALIDATION, JOINT_LEVELS = "estimates", "validation", "joint_return_levels"
GOODNESS, LEVELS, THRESHOLD_SCAN = "goodness_of_fit", "return_levels", "threshold_scan"
_OF_THE_FIT = (
    ESTIMATES,
    "surface",
    "theta",
    "theta_map",
    JOINT_LEVELS,
    VALIDATION,
    "validation_by_window",
)
# Beyond this, a table of single pairs is too large to be worth storing unasked.
_MAX_PAIRS = 500_000


class Findings(NamedTuple):
    """What the tables are made from."""

    inputs: Inputs
    maxima: xr.DataArray
    margins: Any
    test: MaxStabilityTest | None
    #: None for the margins alone.
    fit: Any
    boot: Bootstrap | None

    def with_limits(self, statistic: Callable[[Any], Any], transform: str | None = None) -> Any:
        """The estimate along `statistic`, with bias correction and limits if there are any."""
        if self.boot:
            return self.boot.summary(
                CONFIDENCE, statistic=statistic, transform=transform, batched=True
            )
        return statistic(self.fit).expand_dims(statistic=["estimate"], axis=-1)


def write_tables(findings: Findings, store: Store) -> None:
    """Make the tables that the study asks for, and remove those that it no longer does."""
    study, boot = findings.inputs.study, findings.boot
    asked = study.model_dump(
        include={"diagnostics", "validation", "margin_checks", "risk", "concurrence"}
    )
    model = findings.fit and repr(findings.fit.model)
    stamp = json.dumps([asked, model, boot and boot.replicates.sizes["replicate"]])
    makers = {
        group: functools.partial(make, findings)
        if (findings.fit and findings.fit.converged) or group not in _OF_THE_FIT
        else lambda: None
        for group, make in _MAKERS.items()
    }
    keep_tables(store, makers, stamp)


def keep_tables(
    store: Store, makers: Mapping[str, Callable[[], xr.Dataset | None]], stamp: str
) -> None:
    """Remake each group that was not made from `stamp`. A maker gives None for no table."""
    for group, make in makers.items():
        if not (store.has(group) and store.attrs(group).get("made_from") == stamp):
            with collected() as warned:
                table = make()
            if table is not None:
                table = carrying(table, doubts_among(warned))
                store.write({group: table.assign_attrs(made_from=stamp)})
            elif store.attrs(group):
                store.remove(group)


def _estimates(findings: Findings) -> xr.Dataset | None:
    """Table 3 of Koh et al."""
    asked = findings.inputs.study.diagnostics or findings.inputs.study.dependence.candidates
    if not (asked and findings.boot):
        return None
    constants = [p.name for p in findings.fit._parameters if not p.design]
    return findings.boot.summary(CONFIDENCE)[constants]


def _empirical(findings: Findings, binned: bool = True) -> xr.Dataset | None:
    """Their Fig. 1."""
    study, fit = findings.inputs.study, findings.fit
    if not study.diagnostics or (not binned and fit.n_pairs > _MAX_PAIRS):
        return None
    return extremal_coefficient(
        findings.maxima,
        by=study.margins.by,
        max_distance=study.diagnostics.max_distance or fit.max_distance,
        metric=study.dependence.metric,
        bins=study.diagnostics.bins if binned else None,
        strata=study.diagnostics.strata or None,
        covariates=findings.inputs.covariates,
        minima=study.maxima.minima,
    )


def _surface(findings: Findings) -> xr.Dataset | None:
    """Their Fig. 3."""
    asked = findings.inputs.study.diagnostics
    if not (asked and asked.at):
        return None
    return findings.with_limits(lambda fit: fit.at(findings.fit._used(asked.at)))


def _theta(findings: Findings) -> xr.Dataset | None:
    """Their Fig. 4, and the lines of their Fig. 6."""
    asked = findings.inputs.study.diagnostics
    if not (asked and asked.distances):
        return None
    place = asked.distances, asked.direction, findings.fit._used(asked.at)
    theta = findings.with_limits(lambda f: f.extremal_coefficient(*place), "extremal_coefficient")
    return theta.to_dataset(name="theta")


def _theta_map(findings: Findings) -> xr.Dataset | None:
    """Their Fig. 5."""
    diagnostics = findings.inputs.study.diagnostics
    if not (diagnostics and diagnostics.map):
        return None
    place = diagnostics.map.origin, findings.fit._used(diagnostics.map.at)
    theta = findings.with_limits(
        lambda f: f.extremal_coefficient_map(*place), "extremal_coefficient"
    )
    return theta.to_dataset(name="theta")


def _validation(findings: Findings, by_window: bool = False) -> xr.Dataset | None:
    """The boxes of their Fig. 6: over all that was held out, or for each window and month."""
    inputs, test = findings.inputs, findings.test
    if not (test and (settings := inputs.study.test) and settings.mask):
        return None
    held_out = ~test.retained(findings.maxima, settings.level)
    if not held_out.any() or (by_window and WINDOW not in test.pvalue.dims):
        return None
    options: dict[str, Any] = inputs.study.validation.model_dump() | {
        "covariates": inputs.covariates
    }
    classes = options.pop("strata") or {"all": "month > 0"}
    if not by_window:
        return findings.fit.validate(findings.maxima, held_out, strata=classes, **options)
    months = test.pvalue["month"].values.tolist() if "month" in test.pvalue.dims else []
    strata = {
        f"{name}|{month}": f"({text}) and month == {month}"
        for (name, text), month in itertools.product(classes.items(), months)
    }
    if strata:
        members = stratum_members(strata, inputs.request.blocks, inputs.covariates, empty=True)
        strata = {name: strata[name] for name, chosen in members.items() if chosen.any()}
    table = findings.fit.validate(
        findings.maxima, held_out, strata=strata or classes, regions=test.windows, **options
    ).rename({REGION: WINDOW})
    if not months:
        return table
    names, _, numbers = zip(*(label.rpartition("|") for label in strata), strict=True)
    split = {"_class": (STRATUM, list(names)), "month": (STRATUM, list(map(int, numbers)))}
    table = table.drop_vars(STRATUM).assign_coords(split).set_index(stratum=["_class", "month"])
    table = table.unstack(STRATUM).rename(_class=STRATUM)
    return table.assign_coords({STRATUM: table[STRATUM].values.astype(str)})


def _goodness_of_fit(findings: Findings) -> xr.Dataset | None:
    checks = findings.inputs.study.margin_checks
    if not (checks and checks.goodness_of_fit):
        return None
    return findings.margins.goodness_of_fit(checks.goodness_of_fit, level=checks.level, seed=0)


def _effects(findings: Findings) -> xr.Dataset | None:
    """Where each covariate of the margins matters."""
    checks, margins = findings.inputs.study.margin_checks, findings.margins
    labels = [k for k in margins._parameters.labels if ": " in k and not k.endswith(": Intercept")]
    if not (checks and labels and isinstance(margins, SiteInference)):
        return None
    tables = [margins.significance(*label.split(": ", 1), level=checks.level) for label in labels]
    return xr.concat(tables, xr.Variable("effect", labels), data_vars="all")


def _return_levels(findings: Findings) -> xr.Dataset | None:
    """With profile-likelihood limits, where the margins are a likelihood fit at each site."""
    study = findings.inputs.study
    if not (study.risk or study.margins_alone):
        return None
    margins = findings.fit.margins if study.dependence.joint else findings.margins
    risk, last = study.risk or Risk(), margins._table.iloc[-1]
    at = {name: risk.at[name] if study.risk else last[name] for name in margins._covariates}
    table = margins.return_level(risk.periods, at).to_dataset()
    free = any(parameter.fixed is None for parameter in list(margins._parameters)[:2])
    if isinstance(margins, SiteInference) and margins._settings["method"] == "mle" and free:
        table["limits"] = margins.return_level_interval(risk.periods, at, confidence=CONFIDENCE)
    return table.assign_coords(
        {k: v for k, v in at.items() if k not in table.coords and not np.ndim(v)}
    )


def _joint_return_levels(findings: Findings) -> xr.Dataset | None:
    """Table 2 of Shang et al."""
    if not ((risk := findings.inputs.study.risk) and risk.joint):
        return None
    known = {
        *findings.fit._covariates,
        *findings.fit.margins._covariates,
        findings.fit.margins._settings["by"],
    }
    at = {name: value for name, value in risk.at.items() if name in known}

    def levels(fit: MaxStableFit) -> xr.DataArray:
        each = [fit.joint_return_level(risk.periods, sites, at) for sites in risk.joint.values()]
        return xr.concat(each, xr.Variable("sites", list(risk.joint)))

    return findings.with_limits(levels).to_dataset(name="joint_return_level")


def _concurrence(findings: Findings, what: str) -> xr.Dataset | None:
    study, maxima = findings.inputs.study, findings.maxima
    if not ((asked := study.concurrence) and getattr(asked, what)):
        return None
    shared: dict[str, Any] = {"by": study.margins.by, "metric": study.dependence.metric}
    shared |= {"minima": study.maxima.minima, "max_distance": asked.max_distance}
    method = asked.model_dump(include={"method", "block_size", "ties"})
    if what == "origins":
        maps = [
            concurrence_probability(maxima, origin=o, **shared, **method)
            for o in asked.origins.values()
        ]
        return xr.concat(maps, xr.Variable("origin", list(asked.origins)), data_vars="all")
    shared["interpolation"] = asked.interpolation
    if what == "area":
        return concurrence_area(maxima, **shared, **method).to_dataset()
    shared |= {"n": asked.n, "block": study.bootstrap.block, "seed": study.bootstrap.seed}
    return concurrence_contrast(
        maxima, asked.strata, covariates=findings.inputs.covariates, **shared
    )


_MAKERS: dict[str, Callable[[Findings], xr.Dataset | None]] = {
    ESTIMATES: _estimates,
    "empirical": _empirical,
    "empirical_pairs": lambda findings: _empirical(findings, binned=False),
    "surface": _surface,
    "theta": _theta,
    "theta_map": _theta_map,
    GOODNESS: _goodness_of_fit,
    "effects": _effects,
    THRESHOLD_SCAN: lambda findings: findings.inputs.scan(),
    LEVELS: _return_levels,
    JOINT_LEVELS: _joint_return_levels,
    "concurrence": lambda findings: _concurrence(findings, "origins"),
    "concurrence_area": lambda findings: _concurrence(findings, "area"),
    "concurrence_contrast": lambda findings: _concurrence(findings, "strata"),
    VALIDATION: _validation,
    "validation_by_window": lambda findings: _validation(findings, by_window=True),
}
#: The groups that these tables can take.
TABLES = tuple(_MAKERS)
