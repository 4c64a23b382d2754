"""What a fit of the conditional model found."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.conditional.fitting.data import ConditionalData
from dxtreme.conditional.model import ConditionalModel
from dxtreme.data.space.sites import Sites
from dxtreme.inference.estimate import Estimate, needs_data
from dxtreme.inference.optimisation import tabulation


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ConditionalEstimate(Estimate):
    """One set of parameters for all the sites."""

    #: The coordinates and checksums of the sites, and which were usable.
    site_inputs: xr.Dataset
    #: None in a fit that was loaded without its data.
    source: ConditionalData | None = None

    @property
    def inputs(self) -> xr.Dataset:
        return self.site_inputs

    @property
    def data(self) -> ConditionalData:
        """The fitted days. A fit that was loaded without them refuses."""
        if self.source is None:
            raise needs_data("This", "daily series")
        return self.source

    @property
    def given(self) -> ConditionalModel:
        """The model as the user wrote it."""
        return ConditionalModel(**self.settings["model"])

    @property
    def max_distance(self) -> float:
        """The radius of a neighbourhood, as given or chosen."""
        return float(self.settings["max_distance"])

    @functools.cached_property
    def sites(self) -> Sites:
        """The positions of all the sites."""
        return Sites.of(self.inputs["usable"], self.settings["metric"])

    @property
    def usable(self) -> np.ndarray:
        """For each of `sites`, whether it took part in the fit."""
        return self.sites.flatten(self.inputs["usable"])

    def model_at(self, covariates: Mapping[str, Any]) -> ConditionalModel:
        """The model with every parameter fixed, at one value of each covariate."""
        return tabulation.model_at(self.given, self, covariates)
