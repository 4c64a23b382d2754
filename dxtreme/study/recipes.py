"""Whether work that an output holds was done with the settings that a study has now.

Each piece of work has a `Recipe`: the fits, the replicates, and each further group. `changes`
compares it with the stored one. The caller refuses the output if the fits or the replicates
differ, and makes any other group again. Whether the data is still the same is the question of
`provenance.py`.
"""

import json
from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from dxtreme.defaults import CONFIDENCE
from dxtreme.inference.recipe import Recipe
from dxtreme.io.differences import differences
from dxtreme.io.store import Store
from dxtreme.study.settings import Section

#: The kinds of the two recipes that the root keeps. Any other kind is the name of a group.
FITS = "fits"
REPLICATES = "replicates"
#: The attribute in which a group keeps its recipe. It is JSON text, which NetCDF can hold too.
RECIPE = "recipe"
# The attribute of the root with the settings of the replicates.
_RESAMPLING = "resampling"

# The first two releases described a group by a JSON list in this attribute.
_RELEASED_STAMP = "made_from"
_RELEASED_FIT_SCALE = "on the scale of the fit"


def group_recipe(
    group: str,
    keys: Mapping[str, Any],
    *,
    scheme: Mapping[str, Any] | None = None,
    candidate: str | None = None,
    replicates: int | None = None,
    on_fit_scale: bool = False,
    files: str | None = None,
    confidence: float = CONFIDENCE,
) -> Recipe:
    """The recipe of a group that is made after the fits.

    Parameters
    ----------
    group
        Its name in the output.
    keys
        The settings that ask for it.
    scheme
        What decides the resamples of the study's bootstrap.
    candidate, replicates
        The model that won, and the size of its bootstrap, if the group follows from them.
    on_fit_scale
        Whether a change of the margins was taken out of the maxima that it is made from.
    files
        A digest of the files that only this group reads.
    confidence
        That of its limits.
    """
    settings = {
        "keys": dict(keys),
        "scheme": scheme,
        "candidate": candidate,
        "replicates": replicates,
        "on_fit_scale": on_fit_scale or None,
        "confidence": None if confidence == CONFIDENCE else confidence,
    }
    # What does not apply is left out, so that an entry can be added without remaking any group.
    settings = {name: value for name, value in settings.items() if value is not None}
    digests = {"files": files} if files else {}
    return Recipe(group, settings, digests)


def changes(store: Store, wanted: Recipe, table: type[Section] | None = None) -> list[str]:
    """In words, how the stored recipe of this kind differs. Empty if the work is still valid.

    `table` is the table of the study file whose changed keys the recipe of a group holds.
    """
    found = stored_recipe(store, wanted.kind, table)
    if found is None:
        return [f"it does not say how '{wanted.kind}' was made"]
    return differences({RECIPE: found}, {RECIPE: wanted.as_header()})


def stored_recipe(
    store: Store, kind: str, table: type[Section] | None = None
) -> dict[str, Any] | None:
    """The recipe that an output of any release holds, as `Recipe.as_header` gives it."""
    if kind == FITS:
        header = store.attrs("")
        return {"kind": kind, "result": header.get("dxtreme_result"), **header.get("settings", {})}
    if kind == REPLICATES:
        resampling = stored_resampling(store)
        if resampling is None:
            return None
        return replicate_recipe(resampling).as_header()

    attrs = store.attrs(kind)
    if RECIPE in attrs:
        return json.loads(attrs[RECIPE])
    if _RELEASED_STAMP in attrs:
        return _migrated(kind, json.loads(attrs[_RELEASED_STAMP]), table).as_header()
    return None


def as_attribute(recipe: Recipe) -> dict[str, str]:
    """The attribute by which a group keeps its recipe."""
    return {RECIPE: json.dumps(recipe.as_header())}


def fit_recipe(result: str, tables: Mapping[str, Any], covariates: str | None) -> Recipe:
    """The recipe of the fits: the group put forward, the deciding keys and the indices' digest."""
    return Recipe(FITS, {"result": result, **tables, "covariate_digest": covariates}, {})


def as_root_attributes(fits: Recipe) -> dict[str, Any]:
    """The attributes by which an output keeps the recipe of its fits."""
    settings = dict(fits.settings)
    result = settings.pop("result")
    return {"dxtreme_result": result, "settings": settings}


def replicate_recipe(resampling: Mapping[str, Any]) -> Recipe:
    """The recipe of the replicates. Their number is no part of it, so that more can be added."""
    return Recipe(REPLICATES, {"bootstrap": {"method": "resample", **resampling}}, {})


def stored_resampling(store: Store) -> dict[str, Any] | None:
    """The block, the seed and any method but "resample" with which replicates were last drawn."""
    return store.attrs("").get(_RESAMPLING)


def keep_resampling(store: Store, resampling: Mapping[str, Any]) -> None:
    """Record the settings with which replicates are about to be drawn."""
    store.annotate("", {_RESAMPLING: resampling})


def _migrated(group: str, stamp: list[Any], table: type[Section] | None) -> Recipe:
    """The recipe that the list of one of the first two releases stands for.

    The parts of an event set have ``[keys, candidate]``. Any other group has ``[keys, scheme]``,
    and then whichever of these apply: the candidate and the number of replicates; the digest of
    its files; the mark of the fit's scale and the candidate.
    """
    keys, scheme, *rest = stamp
    if not isinstance(scheme, dict):
        return group_recipe(group, keys, candidate=scheme)

    candidate = replicates = files = None
    on_fit_scale = _RELEASED_FIT_SCALE in rest[-2:-1]
    if on_fit_scale:
        *rest, _, candidate = rest
    if len(rest) % 2:
        *rest, files = rest
    if rest:
        candidate, replicates = rest
    return group_recipe(
        group,
        _changed_keys(keys, table),
        scheme=scheme,
        candidate=candidate,
        replicates=replicates,
        on_fit_scale=on_fit_scale,
        files=files,
    )


def _changed_keys(keys: dict[str, Any], table: type[Section] | None) -> dict[str, Any]:
    """Those keys that are not at their defaults. The releases stored all that they had."""
    if table is None:
        return keys
    try:
        return table.model_validate(keys).changed_keys()
    except ValidationError:  # No study can have these settings now, so the group is made again.
        return keys
