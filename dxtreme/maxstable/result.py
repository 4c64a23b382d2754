"""The result of `fit_maxstable`."""

from collections.abc import Generator, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.doubts import Doubt
from dxtreme.errors import InputError
from dxtreme.inference.estimate import Estimate
from dxtreme.inference.optimisation.tabulation import REGION
from dxtreme.inference.resampling.schemes import Scheme
from dxtreme.maxstable.diagnostics.doubts import maxstable_doubts, region_doubts
from dxtreme.maxstable.fitting import pilot
from dxtreme.maxstable.fitting.field import Field
from dxtreme.maxstable.fitting.joint.estimates import joint_replicates
from dxtreme.maxstable.fitting.likelihood import PairLikelihood
from dxtreme.maxstable.fitting.refit import Candidate, Refitter
from dxtreme.maxstable.fitting.start import search_bounds
from dxtreme.maxstable.simulation.risk import JointRisk
from dxtreme.parallel.parts import Parts
from dxtreme.parallel.plan import Plan

SANDWICH_CAVEAT = (
    "Standard errors and CLIC take the margins as known. Koh et al. find that such 95% intervals "
    "cover 39% to 61% of the time: use the bootstrap."
)


class MaxStableFit(JointRisk):
    """A max-stable model fitted by pairwise likelihood, as `dxtreme.fit_maxstable` returns it.

    With ``regions=``, what is otherwise a number is a DataArray along ``region``.
    """

    def sel(self, *, region: Any) -> Self:
        """The fit of one region.

        Parameters
        ----------
        region
            One of the labels of ``regions=``.

        Returns
        -------
        MaxStableFit

        Examples
        --------
        >>> halves = xr.where(maxima.x < 3, "west", "east")
        >>> dx.fit_maxstable(maxima, dx.BrownResnick(), regions=halves).sel(region="east").n_pairs
        153
        """
        labels = self._dataset[REGION].values.tolist() if REGION in self._dataset.dims else []
        if region not in labels:
            raise InputError(f"There is no region {region!r}. This fit has: {labels}.")
        part = self._with(self._dataset.sel({REGION: region}))
        if self._estimate.is_replicate:
            return part
        return part._holding(Estimate(part._dataset, region_doubts(self, part)))

    def _find_doubts(self, field: Field | None = None, plan: Plan | None = None) -> list[Doubt]:
        return maxstable_doubts(self, field, plan)

    @property
    def _shares_refits(self) -> bool:
        return not self._settings["joint"]

    @classmethod
    def _replicates_of(
        cls, fits: Sequence[Self], weights: np.ndarray, scheme: Scheme
    ) -> Generator[tuple[np.ndarray, list[xr.Dataset]]]:
        field = fits[0]._field
        plan = field.plan(fits[0].max_distance)
        if fits[0]._settings["joint"]:
            yield from cls._one_step_replicates(fits, plan, weights)
            return
        standardiser, data = field.first_step(weights)
        parts = field.tiles(plan, *(fit._given for fit in fits), data=data, spread=True)
        refitter = Refitter(standardiser, [fit._candidate(field, plan, parts) for fit in fits])
        for rows, found in refitter.run(parts, plan, weights):
            yield rows, [fit._with_failed_regions(f) for fit, f in zip(fits, found, strict=True)]

    @classmethod
    def _one_step_replicates(
        cls, fits: Sequence[Self], plan: Plan, weights: np.ndarray
    ) -> Generator[tuple[np.ndarray, list[xr.Dataset]]]:
        (fit,) = fits
        likelihood, bounds = (
            PairLikelihood.of(fit._given, fit._parameters),
            search_bounds(fit._parameters, plan),
        )
        for rows, own, margins in joint_replicates(
            fit._field, plan, likelihood, fit._centres()[0], bounds, weights
        ):
            yield rows, [fit._label_replicates(own).assign(margins.data_vars)]

    def _normal_replicates(self, weights: np.ndarray) -> Generator[tuple[np.ndarray, xr.Dataset]]:
        if (
            self.stderr_kind != "godambe"
            and self._settings["margins"] != "frechet"
            and not self._settings["joint"]
        ):
            raise InputError("method='normal' needs a fit with stderr='godambe', or known margins.")
        self._check_estimate()
        moves = self._dataset["influence"].values.reshape(
            -1, weights.shape[1], self._parameters.size
        )
        points = (
            self._centres()
            + (weights @ moves).transpose(1, 0, 2) @ np.linalg.inv(self._parameters.basis()[1]).T
        )
        for p in self._parameters.free:
            if not p.linked:
                points[..., p.span] = points[..., p.span].clip(
                    p.domain.lower + 1e-6, p.domain.upper
                )
        loglik = (
            np.where(self.converged, self.loglik, np.nan).reshape(1, -1, 1) + 0 * points[..., :1]
        )
        yield (
            np.arange(len(weights)),
            self._label_replicates(np.concatenate([points, loglik], axis=-1)),
        )

    def _candidate(self, field: Field, plan: Plan, parts: Parts) -> Candidate:
        labels, centres = field.request.region_numbers()[1], self._centres()
        own = [0]
        if labels is not None:
            own = pd.Index(labels).get_indexer(self._dataset[REGION].values.ravel())
        likelihood, good = (
            PairLikelihood.of(self._given, self._parameters),
            np.ravel(self.converged),
        )
        estimates = {own[k]: centres[k] for k in np.flatnonzero(good)}
        large = self._dataset["n_terms"].values.ravel()[good].min() >= pilot.MIN_TERMS
        stand_in = pilot.Pilot.at(likelihood, parts, estimates) if large else None
        return Candidate(likelihood, estimates, search_bounds(self._parameters, plan), stand_in)

    def _with_failed_regions(self, found: np.ndarray) -> xr.Dataset:
        converged = np.ravel(self.converged)
        results = np.full((len(found), len(converged), found.shape[-1]), np.nan)
        results[:, converged] = found
        return self._label_replicates(results)

    def _summary(self) -> tuple[str, pd.DataFrame | None, list[str]]:
        settings = self._settings
        reach = f"within {self.max_distance:.4g} {settings['units']}".rstrip()
        title = (
            f"{settings['family']} fit: {int(self._dataset['n_pairs'].sum()):,} pairs "
            f"{reach if np.isfinite(self.max_distance) else '(all)'}, {len(self._blocks)} times, "
            f"margins {self.margins._settings['model'] if self.margins else settings['margins']}"
            + (", fitted jointly" if settings["joint"] else "")
        )
        if REGION in self._dataset.dims:
            labels = self._dataset[REGION].values
            columns = {str(label): self.params.sel({REGION: label}) for label in labels}
            return title, self._parameters.tabulate(columns).T.rename_axis(REGION), []
        errors = {"stderr": self.stderr} if self.stderr_kind else {}
        table = self._parameters.tabulate({"estimate": self.params, **errors})
        criteria = f"Log-likelihood {self.loglik:.2f}, CLIC {self.clic:.2f}"
        return title, table, [criteria, self._stderr_note()]

    def _stderr_note(self) -> str:
        if self.stderr_kind is None:
            return "No standard errors were asked for."
        if self.stderr_kind == "godambe":
            return "Godambe standard errors, which allow for the margins. CLIC takes them as known."
        known = self._settings["margins"] == "frechet" or self._settings["joint"]
        return "Sandwich standard errors." if known else SANDWICH_CAVEAT
