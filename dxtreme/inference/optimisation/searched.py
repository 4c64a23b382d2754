"""What the fits of a composite likelihood over many sites share."""

import abc
from collections.abc import Mapping
from typing import Any

import xarray as xr

from dxtreme.errors import InputError
from dxtreme.inference.optimisation.tabulation import flagged
from dxtreme.inference.results import Fit
from dxtreme.kernels import status


class SearchedFit(Fit):
    """The end of one search for a model's maximum, or of one for each region."""

    @property
    def converged(self) -> Any:
        """Whether the search ended at a maximum, which may lie on a bound."""
        return plain((self._dataset["status"] == status.OK).drop_attrs(deep=False))

    @property
    def on_bound(self) -> tuple[str, ...]:
        """The parameters that ended on a bound, in any region. They have no standard error."""
        return flagged(self._estimate.select(["on_bound"]), "on_bound")

    @property
    def model(self) -> Any:
        """The model with its constant parameters fixed at their estimates."""
        self._check_one_region()
        constants = {p.name: float(self._dataset[p.name]) for p in self._parameters if not p.design}
        return self._given._replace(**constants)

    def model_at(self, at: Mapping[str, Any] | None = None, **values: Any) -> Any:
        """The model with every parameter fixed, at one value of each covariate.

        Examples
        --------
        >>> fit = dx.fit_maxstable(maxima, dx.Smith(range="1 + year"))
        >>> fit.model_at(year=2000).covariance.shape
        (2, 2)
        """
        self._check_one_region()
        if (natural := self.at(at, **values)).sizes:
            raise InputError(
                "This takes one value for each covariate, and one replicate at a time."
            )
        return self._given._replace(**{str(name): float(value) for name, value in natural.items()})

    @property
    @abc.abstractmethod
    def _given(self) -> Any:
        """The model as the user wrote it."""

    def _check_one_region(self) -> None:
        """Refuse what needs a single estimate, in a fit that can have several."""


def plain(values: xr.DataArray) -> Any:
    """A Python scalar, unless there is one value for each region or site."""
    return values if values.ndim else values.item()
