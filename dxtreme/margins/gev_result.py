"""The result of `fit_gev`."""

import types
from collections.abc import Generator
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.cluster.scheduler import persist
from dxtreme.data.axes import check_data, time_dim
from dxtreme.data.blocks import BLOCK_END, EXTREME, Blocks, group_labels, group_members
from dxtreme.data.checksum import digest, site_checksums
from dxtreme.data.covariates import Covariates, covariate_table
from dxtreme.data.maxima import split_by_site, whole_in_time
from dxtreme.data.store import Groups, Store
from dxtreme.errors import InputError, warn
from dxtreme.inference.parameters import COEFFICIENT, Parameters
from dxtreme.inference.results import ORIGINAL_LOGLIK, REPLICATE, Fit, needs_data, read_fit
from dxtreme.margins.gev_model import DOMAINS, GevEstimator, GevModel, Group
from dxtreme.margins.return_levels import ReturnLevels
from dxtreme.margins.site_status import count_statuses, status_note, tally

#: The dimension of months or seasons while it is unlabelled, or has length 1.
GROUP = "_group"
_BATCH = 25

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


class GevFit(ReturnLevels):
    """A GEV at every site, as `dxtreme.fit_gev` returns it."""

    _group = "margins"
    _maxima: xr.DataArray | None = None

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        # Shared with the twins that `compute` and `persist` make, so that only one of them warns.
        self._warned = types.SimpleNamespace(done=False)

    @property
    def n(self) -> xr.DataArray:
        """The number of maxima at each site."""
        return self._dataset["n"]

    @property
    def status(self) -> xr.DataArray:
        """0 ok, 1 no_data, 2 too_few, 3 constant, 4 penalised, 5 not_converged."""
        return self._dataset["status"]

    @property
    def n_outside(self) -> xr.DataArray:
        """How many of each site's maxima lie outside its fitted support."""
        return self._dataset["n_outside"]

    def compute(self) -> Self:
        """Run a lazy fit, and bring its results into this process.

        Examples
        --------
        >>> dx.fit_gev(maxima.chunk(x=3)).compute().status.chunks is None
        True
        """
        return self._with(persist("Margins", self._dataset)[0].compute())._announced()

    def persist(self) -> Self:
        """Run a lazy fit, and keep its results and its maxima where they were computed.

        Examples
        --------
        >>> dx.fit_gev(maxima.chunk(x=3)).persist().status.chunks
        ((6,), (3, 3))
        """
        dataset, maxima = persist("Margins", self._dataset, self._maxima)
        held = self._with(dataset)
        held._maxima = maxima
        return held

    def to_frechet(
        self, maxima: xr.DataArray | None = None, *, covariates: Covariates | None = None
    ) -> xr.DataArray:
        """Maxima on the unit Frechet scale, ``-1 / log F``.

        A value above the fitted support gets the probability ``n / (n + 1)``, or that of the
        site's largest value inside if this is higher; likewise below. Data in memory warns with
        their number. For the fit's own maxima it is `n_outside`.

        Parameters
        ----------
        maxima : xarray.DataArray, optional
            Maxima at some or all of the fit's sites; by default its own.
        covariates : Series, DataFrame, DataArray or Dataset, optional
            Needed only for blocks that the fit has not seen.

        Returns
        -------
        xarray.DataArray

        Examples
        --------
        >>> bool((dx.fit_gev(maxima).to_frechet() > 0).all())
        True
        """
        maxima = self._input("to_frechet") if maxima is None else maxima
        log_z, outside = self._log_frechet(maxima, covariates)
        if outside.chunks is None:
            warn_outside(int(outside.sum()))
        attrs = {"long_name": "maxima on the unit Frechet scale", "units": "1"}
        return _unmarked(xr.ufuncs.exp(log_z)).rename(maxima.name).assign_attrs(attrs)

    @property
    def _members(self) -> dict[Any, np.ndarray]:
        return group_members(self._blocks.month, self._settings["by"])

    def _input(self, action: str) -> xr.DataArray:
        if self._maxima is None:
            raise needs_data(action)
        return self._maxima

    def _model(self, matrix: np.ndarray, times: list[np.ndarray]) -> GevModel:
        fixed = [np.nan if p.fixed is None else p.working(p.fixed) for p in self._parameters]
        groups = [Group(index, matrix[index]) for index in times]
        return GevModel(groups, self._parameters.owner, np.array(fixed), self._sign)

    def _estimator(self) -> GevEstimator:
        times = list(self._members.values())
        return GevEstimator(
            self._model(self._parameters.matrix(), times),
            [self._parameters.basis(index) for index in times],
            self._settings["min_n"],
            self._settings["method"] == "lmoments",
        )

    def _label_groups(self, result: Labelled) -> Labelled:
        if by := self._settings["by"]:
            return result.rename({GROUP: by}).assign_coords({by: list(self._members)})
        return result.squeeze(GROUP)

    def _log_frechet(
        self, maxima: xr.DataArray, covariates: Covariates | None = None
    ) -> tuple[xr.DataArray, xr.DataArray]:
        """log z, and how many values at each site were outside the support."""
        check_data(maxima, "maxima")
        time, model = time_dim(maxima), self._model_for(maxima, covariates)
        log_z, outside = xr.apply_ufunc(
            model.log_frechet,
            whole_in_time(maxima, time),
            self._coefficients_for(maxima),
            input_core_dims=[[time], [GROUP, COEFFICIENT]],
            output_core_dims=[[time], [GROUP]],
            dask="parallelized",
            output_dtypes=[float, np.int32],
            dask_gufunc_kwargs={"allow_rechunk": True},
            keep_attrs=True,
        )
        return log_z.transpose(*maxima.dims, ...).drop_attrs(deep=False), outside

    def _from_log_frechet(self, log_z: xr.DataArray) -> xr.DataArray:
        """The inverse of `_log_frechet`, in memory."""
        time = time_dim(log_z)
        return xr.apply_ufunc(
            self._model_for(log_z, None).from_log_frechet,
            log_z,
            self._coefficients_for(log_z).compute(),
            input_core_dims=[[time], [GROUP, COEFFICIENT]],
            output_core_dims=[[time]],
            keep_attrs=True,
        ).transpose(*log_z.dims)

    def _coefficients_for(self, maxima: xr.DataArray) -> xr.DataArray:
        by = self._settings["by"]
        coef = self._at_sites_of(self._parameters.coefficients(self.params), maxima)
        coef = coef.drop_vars(by).rename({by: GROUP}) if by else coef.expand_dims(GROUP)
        return coef.reset_coords(drop=True)

    def _model_for(self, maxima: xr.DataArray, covariates: Covariates | None) -> GevModel:
        """The model laid over the blocks of other maxima."""
        blocks, table = Blocks.of(maxima), self._parameters.table
        labels = group_labels(blocks.month, self._settings["by"])
        if blocks.length != self._blocks.length or not set(labels) <= set(self._members):
            raise InputError(
                f"The margins were fitted to blocks of {self._blocks.length} months starting in "
                f"{sorted(set(self._blocks.month.tolist()))}, and these maxima have other blocks. "
                "Take them with the same arguments of block_maxima."
            )
        if covariates is None and np.isin(blocks.start, table.index).all():
            table = table.loc[blocks.start]
        else:
            table = covariate_table(blocks, covariates, self._parameters.variables)
        times = [np.flatnonzero(labels == label) for label in self._members]
        return self._model(self._parameters.matrix(table), times)

    def _at_sites_of(self, values: xr.DataArray, maxima: xr.DataArray) -> xr.DataArray:
        """Per-site values of this fit at the sites of `maxima`, in their order."""
        for dim, size in self._dataset["checksum"].sizes.items():
            try:
                if dim not in values.indexes:
                    if maxima.sizes.get(dim) != size:
                        raise KeyError(dim)
                elif not values[dim].variable.equals(maxima.coords[dim].variable):
                    values = values.sel({dim: maxima.coords[dim].variable})
            except KeyError:
                raise InputError(
                    f"The margins were fitted at other sites: '{dim}' does not match the maxima. "
                    "Fit them to these maxima."
                ) from None
        return values

    def _is_fit_of(self, maxima: xr.DataArray) -> bool:
        """Whether these are the maxima that were fitted, at some or all of the sites."""
        time = time_dim(maxima)
        given = site_checksums(whole_in_time(maxima, time), time)
        own = self._at_sites_of(self._dataset["checksum"], maxima)
        same_blocks = np.array_equal(Blocks.of(maxima).start, self._blocks.start)
        return same_blocks and bool((own.variable == given.variable).all())

    def _announced(self) -> Self:
        """Warn, once, about the sites of a fit that has been computed."""
        if not self._warned.done:
            self._warned.done = True
            if note := status_note(count_statuses(self.status)):
                warn(note)
            if self._settings["method"] == "lmoments":
                warn_outside(int(self.n_outside.sum()))
        return self

    def _own_groups(self) -> Groups:
        held = self._with(persist("Margins", self._dataset)[0])._announced()
        return Fit._own_groups(held)

    @classmethod
    def _load(cls, store: Store) -> Self:
        dataset, settings, table, blocks = read_fit(store, cls._group)
        fit = cls(dataset, settings, Parameters(DOMAINS, settings, table), blocks)
        fit._warned.done = True
        return fit

    def _attach(self, data: xr.DataArray, trusted: bool) -> bool:
        """Take back the maxima of a loaded fit, if they are the same."""
        check_data(data, "data")
        sites = self._dataset["checksum"]
        if not trusted and (
            data.size != sites.size * len(self._blocks) or not self._is_fit_of(data)
        ):
            return False
        order = {dim: sites[dim].values for dim in sites.indexes}
        self._maxima = whole_in_time(data if trusted else data.sel(order), time_dim(data))
        return True

    def _identity(self) -> dict[str, Any]:
        inputs = digest(self._dataset["checksum"].values, self._parameters.table.to_numpy())
        return {"margins": self._settings, "input_digest": inputs}

    def _for_resampling(self) -> Self:
        self._input("The bootstrap")
        return self.persist()._announced()

    def _replicates(self, weights: np.ndarray) -> Generator[tuple[np.ndarray, xr.Dataset]]:
        maxima, estimator = self._input("The bootstrap"), self._estimator()
        time = time_dim(maxima)
        chunked = split_by_site(maxima, time)
        for rows in np.array_split(np.arange(len(weights)), -(-len(weights) // _BATCH)):
            sizes = {REPLICATE: len(rows), GROUP: len(estimator.bases)}
            coef, loglik = xr.apply_ufunc(
                _refit_chunk,
                chunked,
                xr.DataArray(weights[rows], dims=(REPLICATE, "_time")).chunk({REPLICATE: 5}),
                kwargs={"estimator": estimator},
                input_core_dims=[[time], ["_time"]],
                output_core_dims=[[GROUP, COEFFICIENT], [GROUP]],
                dask="parallelized",
                output_dtypes=[float, float],
                dask_gufunc_kwargs={
                    "output_sizes": {GROUP: sizes[GROUP], COEFFICIENT: self._parameters.size}
                },
                keep_attrs=False,
            )
            batch = self._parameters.to_dataset(coef, loglik.notnull())
            batch = self._label_groups(batch.assign({ORIGINAL_LOGLIK: loglik}))
            batch = batch.transpose(REPLICATE, ...).assign_coords(self.params.coords)
            yield rows, batch.compute() if maxima.chunks is None else persist("Refits", batch)[0]

    def _summary(self) -> tuple[str, pd.DataFrame | None, list[str]]:
        what = "minima (negated)" if self._settings["minima"] else "maxima"
        sizes = ", ".join(f"{dim}: {size}" for dim, size in self.status.sizes.items())
        title = f"GEV fit ({self._settings['method']}) to {len(self._blocks)} {what}"
        title += f" at ({sizes})" if sizes else ""
        if self.status.chunks is not None:
            return title, None, ["Lazy: call .compute() to see the estimates."]
        notes = [f"Status: {tally(self.status)}"]
        if self.status.ndim:
            return title, self._spread(), notes
        columns = {"estimate": self.params, "stderr": self.stderr}
        return title, self._parameters.tabulate(columns), notes


def warn_outside(count: int) -> None:
    """Say how many maxima lie outside their fitted support."""
    if count:
        warn(
            f"{count:,} maxima lie outside the support of their fitted margin. On the Frechet "
            "scale they take the place of their site's most extreme rank."
        )


def _unmarked(data: xr.DataArray) -> xr.DataArray:
    """On the Frechet scale, minima have become maxima."""
    if BLOCK_END not in data.coords:
        return data
    return data.assign_coords({BLOCK_END: data[BLOCK_END].assign_attrs({EXTREME: "maxima"})})


def _refit_chunk(
    values: np.ndarray, weights: np.ndarray, estimator: GevEstimator
) -> tuple[np.ndarray, np.ndarray]:
    """`values` is (*sites, 1, time), or (time,) for one series; `weights` is (replicate, time)."""
    values = values[..., 0, :] if values.ndim > 1 else values
    coefs = [estimator.fit(values, weight).coef for weight in weights]
    logliks = [estimator.model.loglik(values, coef) for coef in coefs]
    return np.stack(coefs, axis=-3), np.stack(logliks, axis=-2)
