"""What every result shares: a readable form, and saving."""

import abc
import contextlib
import html
import warnings
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.time.blocks import Blocks
from dxtreme.doubts import Doubt, announce
from dxtreme.errors import InputError
from dxtreme.inference.estimate import Estimate
from dxtreme.inference.formulas.parameters import Parameters
from dxtreme.inference.recipe import Recipe
from dxtreme.inference.resampling.schemes import Scheme, Years
from dxtreme.inference.stored import blocks_dataset, result_groups
from dxtreme.io.paths import PathLike, StorageOptions
from dxtreme.io.store import Groups, Store
from dxtreme.kernels import status

REPLICATE, BLOCK = "replicate", "block"
#: The log-likelihood of the original data at a replicate's estimate.
ORIGINAL_LOGLIK = "original_loglik"


class Result(abc.ABC):
    """Something that can be shown and saved."""

    #: The group that holds it in a store.
    _group: ClassVar[str]

    @abc.abstractmethod
    def _own_groups(self) -> Groups:
        """What to store of this result itself. The attribute `kind` names its class."""

    def _groups(self) -> Groups:
        """Its own groups, after those of the results that it rests on."""
        return self._own_groups()

    @abc.abstractmethod
    def _summary(self) -> tuple[str, pd.DataFrame | None, list[str]]:
        """A title, a table and notes."""

    def save(
        self, path: PathLike, *, overwrite: bool = False, storage_options: StorageOptions = None
    ) -> None:
        """Write the result, without its input, as a Zarr store that `dxtreme.load` opens.

        Parameters
        ----------
        path : str or path
            A local path or an fsspec URL.
        overwrite : bool
            Replace an earlier result, once the new one is whole. Nothing else is ever replaced.
        storage_options : mapping, optional
            Passed to fsspec, and never stored.

        Examples
        --------
        >>> dx.fit_gev(maxima).save(folder / "margins.zarr")
        >>> list(xr.open_datatree(folder / "margins.zarr", engine="zarr"))
        ['margins']
        """
        header = {"dxtreme_result": self._group}
        with Store(path, storage_options).creating(header, overwrite=overwrite) as store:
            store.write(self._groups())

    @property
    def _known_doubts(self) -> list[Doubt]:
        """The doubts that can be shown without starting a computation."""
        return list(getattr(self, "doubts", ()))

    def _shown(self) -> tuple[str, pd.DataFrame | None, list[str]]:
        """The summary, with the doubts after its notes."""
        title, table, notes = self._summary()
        return title, table, [*notes, *(f"Doubt ({d.code}): {d}" for d in self._known_doubts)]

    def __repr__(self) -> str:
        title, table, notes = self._shown()
        body = [] if table is None else [table.to_string(float_format="{:.5g}".format)]
        return "\n".join([title, *body, *notes])

    def _repr_html_(self) -> str:
        title, table, notes = self._shown()
        body = "" if table is None else table.to_html(float_format="{:.5g}".format, border=0)
        remarks = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
        return f"<div><p><strong>{html.escape(title)}</strong></p>{body}{remarks}</div>"


class Fit(Result):
    """Estimates of a model. Each family adds how it refits resampled data."""

    #: The variables that describe the input and not the estimate. Replicates share them.
    _input_names: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self, estimate: Estimate, settings: dict[str, Any], parameters: Parameters, blocks: Blocks
    ) -> None:
        self._estimate, self._settings = estimate, settings
        self._parameters, self._blocks = parameters, blocks
        # The doubts that have been raised as warnings. The copies that `compute` and `persist`
        # make share the set, so that each warning comes once.
        self._warned = set(parameters.doubts)

    @property
    def doubts(self) -> list[Doubt]:
        """What to distrust in this fit and in its margins. A lazy fit is computed to find out."""
        earlier = self._rests_on.doubts if self._rests_on else []
        return list(dict.fromkeys([*earlier, *self._own_doubts]))

    @property
    def params(self) -> xr.Dataset:
        """Constants on their natural scale; formulas as ``<name>_coef`` along ``<name>_term``."""
        return self._dataset[[p.variable for p in self._parameters]]

    @property
    def stderr(self) -> xr.Dataset:
        """Standard errors, laid out like `params`. They are 0 for fixed parameters."""
        names = {f"{p.variable}_stderr": p.variable for p in self._parameters}
        return self._estimate.select(names).rename(names)

    @property
    def loglik(self) -> Any:
        """The log-likelihood at the estimate."""
        return self._estimate["loglik"]

    def at(self, at: Mapping[str, Any] | None = None, **values: Any) -> xr.Dataset:
        """The parameters on their natural scale, at given values of the covariates.

        Parameters
        ----------
        at, **values
            A number, a list or a DataArray for each covariate of the formulas.

        Returns
        -------
        xarray.Dataset

        Examples
        --------
        >>> dx.fit_gev(maxima, location="1 + year").at(year=[2000, 2020]).location.dims
        ('y', 'x', 'year')
        """
        return self._with_units(self._parameters.at(self.params, {**(at or {}), **values}))

    def _with_units(self, natural: xr.Dataset) -> xr.Dataset:
        """A marginal fit's units are the data's, and those of a spatial one are of distance."""
        for name in {"location", "scale", "threshold", "range", "phi_s"} & set(natural):
            if units := self._settings.get("units"):
                natural[name] = natural[name].assign_attrs(units=units)
        return natural

    @property
    def _dataset(self) -> xr.Dataset:
        return self._estimate.variables

    @property
    def _inputs(self) -> xr.Dataset:
        """The checksum of each site's data, the coordinates, and the arrays that were arguments."""
        return self._dataset[[name for name in self._input_names if name in self._dataset]]

    @property
    def _recipe(self) -> Recipe:
        """All that determined this fit."""
        margins = self._rests_on._recipe if self._rests_on else None
        return Recipe.of(type(self).__name__, self._settings, self._inputs, self._table, margins)

    @property
    def _own_doubts(self) -> tuple[Doubt, ...]:
        """Without those of the margins. The checks run once."""
        if (doubts := self._estimate.doubts) is None:
            doubts = (*self._parameters.doubts, *self._find_doubts())
            self._estimate = replace(self._estimate, doubts=doubts)
        return doubts

    @property
    def _known_doubts(self) -> list[Doubt]:
        return [] if self._estimate.doubts is None and self._estimate.is_lazy else self.doubts

    def _announced(self) -> Self:
        """Warn of the doubts that neither this fit nor its margins have warned of."""
        told = self._warned | set(self._rests_on.doubts if self._rests_on else ())
        fresh = [doubt for doubt in dict.fromkeys(self._own_doubts) if doubt not in told]
        self._warned.update(fresh)
        announce(fresh)
        return self

    def _shown(self) -> tuple[str, pd.DataFrame | None, list[str]]:
        if self._estimate.is_replicate:
            return f"A {type(self).__name__} at resampled parameters", None, ["See .params."]
        return super()._shown()

    @property
    def _table(self) -> pd.DataFrame:
        """The covariates of each block."""
        return self._parameters.table

    @property
    def _covariates(self) -> list[str]:
        """Those of them that the formulas use."""
        return self._parameters.variables

    def _used(self, at: dict[str, Any]) -> dict[str, Any]:
        """Those of the given covariates that the formulas use."""
        return {name: value for name, value in at.items() if name in self._covariates}

    @property
    def _criterion(self) -> str:
        """The attribute by which `compare` ranks it."""
        return "clic"

    @property
    def _rests_on(self) -> "Fit | None":
        """An earlier step, which every replicate refits too."""
        return None

    def _resampled(self, rows: xr.Dataset, earlier: Callable[[], xr.Dataset]) -> Self:
        """This fit at the estimates of some replicates. `earlier` gives those of `_rests_on`."""
        params = rows[list(self.params)]
        first = params[self._parameters.free[0].variable]
        fitted = first.notnull().all([dim for dim in first.dims if str(dim).endswith("_term")])
        inputs = self._inputs.drop_vars(set(self._inputs.variables) - set(self._dataset.variables))
        return self._holding(Estimate.of_replicate(params, fitted, inputs))

    def _holding(self, estimate: Estimate) -> Self:
        """The same model and data, with another estimate."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _estimate=estimate)
        return twin

    def _with(self, dataset: xr.Dataset) -> Self:
        """The same model and data, with a new estimate that has not been checked yet."""
        return self._holding(Estimate(dataset, is_replicate=self._estimate.is_replicate))

    def _moved(self, dataset: xr.Dataset) -> Self:
        """The same estimate, after its variables were computed or brought to this process."""
        return self._holding(replace(self._estimate, variables=dataset))

    def _spread(self) -> pd.DataFrame:
        """Quantiles of each coefficient over the sites."""
        titles = ["5% of sites", "median", "95% of sites"]
        params = self.params.compute()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # If no site has a fit.
            spread = params.quantile([0.05, 0.5, 0.95], self._dataset["status"].dims)
        return self._parameters.tabulate({t: spread.isel(quantile=k) for k, t in enumerate(titles)})

    def _own_groups(self) -> Groups:
        if self._estimate.is_replicate:
            raise InputError("A replicate cannot be saved on its own. Save its bootstrap.")
        attrs = {"kind": type(self).__name__, "settings": self._settings}
        own = result_groups(self._group, self._dataset, self._own_doubts, **attrs)
        return own | {f"{self._group}/blocks": blocks_dataset(self._blocks, self._table)}

    @classmethod
    @abc.abstractmethod
    def _load(cls, store: Store) -> Self:
        """The fit in its group of a store, without its input."""

    @abc.abstractmethod
    def _find_doubts(self) -> list[Doubt]:
        """Run the checks that this fit allows, with or without its input."""

    @abc.abstractmethod
    def _attach(self, data: xr.DataArray, trusted: bool) -> bool:
        """Take back the input of a loaded fit, and say whether it is the same."""

    def _replicates(self, weights: np.ndarray) -> Generator[tuple[np.ndarray, xr.Dataset]]:
        """Refit for each row of multiplicities. Yields row numbers and results, batch by batch.

        A result is laid out like `params` along `replicate`, NaN where the refit failed, and
        also has `original_loglik`. A family defines either this or `_replicates_of`.
        """
        raise NotImplementedError

    def _normal_replicates(self, weights: np.ndarray) -> Generator[tuple[np.ndarray, xr.Dataset]]:
        """The estimate plus each block's influence times its weight, laid out the same way."""
        raise InputError(f"A {type(self).__name__} takes only method='resample'.")

    @property
    def _shares_refits(self) -> bool:
        """Whether `_replicates_of` takes several comparable fits, to refit their margins once."""
        return False

    @classmethod
    def _replicates_of(
        cls, fits: Sequence[Self], weights: np.ndarray, scheme: Scheme
    ) -> Generator[tuple[np.ndarray, list[xr.Dataset]]]:
        """Like `_replicates`, with a result for each fit. `scheme` drew the weights."""
        with contextlib.closing(fits[0]._replicates(weights)) as batches:
            yield from ((rows, [batch]) for rows, batch in batches)

    def _resampling(self, block: int | str | None) -> Scheme:
        """How replicates are drawn. Refuses a block that does not suit the record."""
        return Years.of(self._blocks, 1 if block is None else block)

    def _check_estimate(self) -> None:
        """Refuse to resample around nothing."""
        if not (self._dataset["status"] == status.OK).any():
            raise InputError(
                "The fit did not converge, so there is no estimate to resample around."
            )

    def _basis_of_comparison(self) -> dict[str, Any]:
        """What fits must share for their criteria to be comparable, under plural nouns."""
        raise InputError(f"A {type(self).__name__} has no single criterion to compare.")

    @abc.abstractmethod
    def _for_resampling(self) -> Self:
        """This fit with its input in memory. Raises if replicates cannot be made."""


def needs_data(action: str, what: str = "maxima") -> InputError:
    """The refusal of a loaded fit to do what takes its input."""
    return InputError(
        f"{action} needs the {what}, which a saved result does not hold. "
        f"Open it with dxtreme.load(path, data={what.split()[-1]})."
    )
