"""What every result shares: a readable form, and saving."""

import abc
import contextlib
import html
import warnings
from collections.abc import Callable, Generator, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.blocks import Blocks
from dxtreme.data.locations import PathLike, StorageOptions
from dxtreme.data.store import Groups, Store
from dxtreme.errors import InputError
from dxtreme.inference.parameters import Parameters
from dxtreme.inference.schemes import Scheme, Years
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

    def __repr__(self) -> str:
        title, table, notes = self._summary()
        body = [] if table is None else [table.to_string(float_format="{:.5g}".format)]
        return "\n".join([title, *body, *notes])

    def _repr_html_(self) -> str:
        title, table, notes = self._summary()
        body = "" if table is None else table.to_html(float_format="{:.5g}".format, border=0)
        remarks = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
        return f"<div><p><strong>{html.escape(title)}</strong></p>{body}{remarks}</div>"


class Fit(Result):
    """Estimates of a model. Each family adds how it refits resampled data."""

    def __init__(
        self, dataset: xr.Dataset, settings: dict[str, Any], parameters: Parameters, blocks: Blocks
    ) -> None:
        self._dataset, self._settings = dataset, settings
        self._parameters, self._blocks = parameters, blocks

    @property
    def params(self) -> xr.Dataset:
        """Constants on their natural scale; formulas as ``<name>_coef`` along ``<name>_term``."""
        return self._dataset[[p.variable for p in self._parameters]]

    @property
    def stderr(self) -> xr.Dataset:
        """Standard errors, laid out like `params`. They are 0 for fixed parameters."""
        names = {f"{p.variable}_stderr": p.variable for p in self._parameters}
        return self._dataset[list(names)].rename(names)

    @property
    def loglik(self) -> Any:
        """The log-likelihood at the estimate."""
        return self._dataset["loglik"]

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
        return self._with(self._dataset.assign(rows[list(self.params)].data_vars))

    def _with(self, dataset: xr.Dataset) -> Self:
        """The same model with other estimates."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _dataset=dataset)
        return twin

    def _spread(self) -> pd.DataFrame:
        """Quantiles of each coefficient over the sites."""
        titles = ["5% of sites", "median", "95% of sites"]
        params = self.params.compute()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # If no site has a fit.
            spread = params.quantile([0.05, 0.5, 0.95], self._dataset["status"].dims)
        return self._parameters.tabulate({t: spread.isel(quantile=k) for k, t in enumerate(titles)})

    def _own_groups(self) -> Groups:
        table = self._table
        blocks = xr.Dataset(
            {f"covariate_{name}": ("block", column.to_numpy()) for name, column in table.items()},
            {"block_start": ("block", self._blocks.start, {"long_name": "12 year + month - 1"})},
            {"block_months": self._blocks.length},
        )
        attrs = {"kind": type(self).__name__, "settings": self._settings}
        return {self._group: self._dataset.assign_attrs(attrs), f"{self._group}/blocks": blocks}

    @abc.abstractmethod
    def _doubts(self) -> list[str]:
        """What users must hear about a computed fit, in warnings and in the report."""

    @abc.abstractmethod
    def _attach(self, data: xr.DataArray, trusted: bool) -> bool:
        """Take back the input of a loaded fit, and say whether it is the same."""

    @abc.abstractmethod
    def _identity(self) -> dict[str, Any]:
        """The settings and digests of the inputs: equal only for fits that are the same."""

    @abc.abstractmethod
    def _replicates(self, weights: np.ndarray) -> Generator[tuple[np.ndarray, xr.Dataset]]:
        """Refit for each row of multiplicities. Yields row numbers and results, batch by batch.

        A result is laid out like `params` along `replicate`, NaN where the refit failed, and
        also has `original_loglik`.
        """

    def _normal_replicates(self, weights: np.ndarray) -> Generator[tuple[np.ndarray, xr.Dataset]]:
        """The estimate plus each block's influence times its weight, laid out the same way."""
        raise InputError(f"A {type(self).__name__} takes only method='resample'.")

    @classmethod
    def _replicates_of(
        cls, fits: Sequence[Self], weights: np.ndarray
    ) -> Generator[tuple[np.ndarray, list[xr.Dataset]]]:
        """Like `_replicates`, for comparable fits. A family overrides this to share work."""
        if len(fits) > 1:
            raise InputError(f"Several {cls.__name__}s share no work. Resample each on its own.")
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


def read_fit(store: Store, group: str) -> tuple[xr.Dataset, dict[str, Any], pd.DataFrame, Blocks]:
    """The estimates, settings, covariates and blocks that `Fit._own_groups` stored."""
    dataset, stored = store.read(group), store.read(f"{group}/blocks")
    settings, dataset.attrs = dataset.attrs["settings"], {}
    columns = {str(name).removeprefix("covariate_"): v.values for name, v in stored.items()}
    table = pd.DataFrame(columns, index=stored["block_start"].values)
    dayofyear = table["dayofyear"].to_numpy(np.int64)
    blocks = Blocks(stored["block_start"].values, int(stored.attrs["block_months"]), dayofyear)
    return dataset, settings, table, blocks


def needs_data(action: str, what: str = "maxima") -> InputError:
    """The refusal of a loaded fit to do what takes its input."""
    return InputError(
        f"{action} needs the {what}, which a saved result does not hold. "
        f"Open it with dxtreme.load(path, data={what.split()[-1]})."
    )
