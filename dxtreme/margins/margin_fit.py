"""What all marginal fits share: the way to the Frechet scale and back."""

import abc
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import check_data, time_dim
from dxtreme.data.checksum import digest, site_checksums
from dxtreme.data.covariates import Covariates, covariate_table
from dxtreme.data.maxima import whole_in_time
from dxtreme.data.time.blocks import BLOCK_END, EXTREME, Blocks, group_labels, group_members
from dxtreme.data.time.series import is_raw
from dxtreme.doubts import announce
from dxtreme.errors import InputError
from dxtreme.inference.estimate import Estimate
from dxtreme.inference.formulas.parameters import COEFFICIENT
from dxtreme.inference.results import needs_data
from dxtreme.kernels import status
from dxtreme.margins.doubts import outside_support
from dxtreme.margins.estimators import GevEstimator
from dxtreme.margins.gev.model import GevModel, Group
from dxtreme.margins.return_levels import ReturnLevels
from dxtreme.margins.thresholds.data import ThresholdData

#: The dimension of months or seasons while it is unlabelled, or has length 1.
GROUP = "_group"
#: What a fit was made from: "maxima", and for thresholds what `ThresholdData` gives.
Evidence = dict[str, xr.DataArray]
_IN_DATA_UNITS = ("location", "scale", "threshold")


class MarginFit(ReturnLevels):
    """A distribution for each block's maximum at each site."""

    _group = "margins"
    _model_class: ClassVar[type[GevModel]] = GevModel
    _input_names = ("checksum", "threshold_used")
    _evidence: Evidence | None = None

    @property
    def n(self) -> xr.DataArray:
        """The number of maxima, or of exceedances, at each site."""
        return self._estimate["n"]

    @property
    def status(self) -> xr.DataArray:
        """0 ok, 1 no_data, 2 too_few, 3 constant, 4 penalised, 5 not_converged."""
        return self._dataset["status"]

    @property
    def n_outside(self) -> xr.DataArray:
        """How many of each site's maxima lie outside its fitted support."""
        return self._estimate["n_outside"]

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
        maxima = self._input("to_frechet")["maxima"] if maxima is None else maxima
        log_z, outside = self._log_frechet(maxima, covariates)
        if outside.chunks is None:
            announce(outside_support(int(outside.sum())))
        attrs = {"long_name": "maxima on the unit Frechet scale", "units": "1"}
        return _unmarked(xr.ufuncs.exp(log_z)).rename(maxima.name).assign_attrs(attrs)

    @abc.abstractmethod
    def _site_coefficients(self) -> xr.DataArray:
        """Along the sites, `GROUP` and `COEFFICIENT`."""

    @abc.abstractmethod
    def _first_step(self, weights: np.ndarray | None = None) -> tuple[Any, Evidence]:
        """The `Estimator` that the dependence rests on, and what it needs at each site.

        With `weights` it will refit those resamples, and without it will give its influence.
        """

    @abc.abstractmethod
    def _persisted_with(self, *others: Any) -> tuple[Any, ...]:
        """The computed fit and other collections, which then share their reading."""

    def _cut_to(self, box: dict[Any, slice]) -> Self:
        """This fit at some of its sites, in memory."""
        twin = self._with(self._dataset.isel(box).compute())
        twin._evidence = {
            k: v.isel(box).compute() for k, v in (self._evidence or {}).items()
        } or None
        return twin

    def _in_data_units(self, dataset: xr.Dataset) -> xr.Dataset:
        """With the data's units on the constants that have them, and on their errors."""
        names = [k for k in dataset if str(k).removesuffix("_stderr") in _IN_DATA_UNITS]
        return dataset.assign({name: dataset[name].assign_attrs(self._units) for name in names})

    def _time_matrix(self, table: pd.DataFrame | None = None) -> np.ndarray:
        return self._parameters.matrix(table)

    @property
    def _site_dims(self) -> tuple[Any, ...]:
        return self._dataset["checksum"].dims

    @property
    def _members(self) -> dict[Any, np.ndarray]:
        return group_members(self._blocks.month, self._settings["by"])

    @property
    def _uses_thresholds(self) -> bool:
        return "thresholds" in self._settings

    def _input(self, action: str) -> Evidence:
        if self._evidence is None:
            raise needs_data(action, "daily series" if self._uses_thresholds else "maxima")
        return self._evidence

    def _model(self, matrix: np.ndarray | None = None, times: Any = None) -> GevModel:
        """By default over the fit's own blocks."""
        matrix = self._time_matrix() if matrix is None else matrix
        fixed = [np.nan if p.fixed is None else p.working(p.fixed) for p in self._parameters]
        groups = [Group(index, matrix[index]) for index in times or self._members.values()]
        domains = tuple(p.domain for p in self._parameters)
        return self._model_class(
            groups, self._parameters.owner, np.array(fixed), self._sign, domains
        )

    def _log_frechet(
        self, maxima: xr.DataArray, covariates: Covariates | None = None
    ) -> tuple[xr.DataArray, xr.DataArray]:
        """log z, and how many values at each site were outside the support."""
        check_data(maxima, "maxima")
        time, model = time_dim(maxima), self._model_for(maxima, covariates)
        log_z, outside = xr.apply_ufunc(
            model.log_frechet,
            whole_in_time(maxima, time),
            self._at_sites_of(self._site_coefficients(), maxima).reset_coords(drop=True),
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
            self._at_sites_of(self._site_coefficients(), log_z).reset_coords(drop=True).compute(),
            input_core_dims=[[time], [GROUP, COEFFICIENT]],
            output_core_dims=[[time]],
            keep_attrs=True,
        ).transpose(*log_z.dims)

    def _model_for(self, maxima: xr.DataArray, covariates: Covariates | None) -> GevModel:
        """The model laid over the blocks of other maxima."""
        blocks, table = Blocks.of(maxima), self._table
        labels = group_labels(blocks.month, self._settings["by"])
        if blocks.length != self._blocks.length or not set(labels) <= set(self._members):
            raise InputError(
                f"The margins were fitted to blocks of {self._blocks.length} months starting in "
                f"{sorted(set(self._blocks.month.tolist()))}, and these maxima have other blocks. "
                "Take them with the same arguments of block_maxima."
            )
        if covariates is None and np.array_equal(blocks.start, table.index):
            return self._model()
        if covariates is None and np.isin(blocks.start, table.index).all():
            table = table.loc[blocks.start]
        else:
            table = covariate_table(blocks, covariates, self._covariates)
        times = [np.flatnonzero(labels == label) for label in self._members]
        return self._model(self._time_matrix(table), times)

    def _at_sites_of(self, values: xr.DataArray, maxima: xr.DataArray) -> xr.DataArray:
        """Per-site values of this fit at the sites of `maxima`, in their order."""
        for dim, size in self._dataset["checksum"].sizes.items():
            try:
                if dim not in values.dims:
                    continue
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
        """Whether resampling the blocks of these maxima resamples the fit's own data."""
        if not np.array_equal(Blocks.of(maxima).start, self._blocks.start):
            return False
        time, own = time_dim(maxima), self._at_sites_of(self._dataset["checksum"], maxima)
        given = site_checksums(whole_in_time(maxima, time), time)
        return self._uses_thresholds or bool((own.variable == given.variable).all())

    def _attach(self, data: xr.DataArray, trusted: bool) -> bool:
        """Take back the input of a loaded fit, if it is the same."""
        check_data(data, "data")
        sites, time = self._dataset["checksum"], time_dim(data)
        if self._uses_thresholds and not is_raw(data):
            return trusted  # An output of the command holds only the maxima.
        if set(data.dims) != {*sites.dims, time} or data.size != sites.size * data.sizes[time]:
            return False
        data = self._at_sites_of(data, sites)
        if self._uses_thresholds:
            options = self._settings["thresholds"] | {"threshold": self._dataset["threshold_used"]}
            evidence = ThresholdData.stored(data, options).evidence()
            same = trusted or ThresholdData.checksum(evidence).variable.equals(sites.variable)
        else:
            evidence, same = {"maxima": whole_in_time(data, time)}, trusted or self._is_fit_of(data)
        self._evidence = evidence if same else None
        return same

    def _refitted_jointly(self, found: xr.Dataset, maxima: xr.DataArray) -> Self:
        """New margins from the parameters and errors of a joint fit to these maxima.

        Counts, log-likelihood and status are taken again, at the new parameters.
        """
        time, first_step = time_dim(maxima), self._dataset.compute()
        maxima = self._reindexed(maxima).compute()
        own = self._in_data_units(found).assign(checksum=site_checksums(maxima, time).variable)
        own = own.assign_coords(first_step["checksum"].coords)
        fit = self._holding(Estimate(own))
        fit._settings, fit._evidence = self._settings | {"method": "joint"}, {"maxima": maxima}
        model, coef = fit._model(), fit._site_coefficients().transpose(*self._site_dims, ...).values
        values = maxima.values.reshape(-1, len(self._blocks))
        coef = coef.reshape(len(values), 1, -1)
        estimator = GevEstimator(model, [], self._settings["min_n"])
        per_site = {
            "loglik": estimator.logliks(estimator.rows({"maxima": values}), coef),
            "n": (values == values).sum(axis=-1, dtype=np.int32),
            "n_outside": model.log_frechet(values, coef)[1],
        }
        like = first_step["n"]
        maps = {k: like.copy(data=v.reshape(like.shape)) for k, v in per_site.items()}
        if first_step["loglik"].ndim < like.ndim:  # One surface, which has no criterion now.
            maps |= {"loglik": maps["loglik"].sum(), "clic": xr.DataArray(np.nan)}
        maps = {
            k: v.drop_attrs(deep=False).assign_attrs(first_step[k].attrs) for k, v in maps.items()
        }
        left_out = first_step["status"].where(first_step["loglik"].isnull(), status.NO_DATA)
        maps["status"] = left_out.where(maps["loglik"].isnull(), status.OK).astype(np.int8)
        return fit._with(own.assign(maps))

    def _reindexed(self, maxima: xr.DataArray) -> xr.DataArray:
        """Maxima at some of this fit's sites, laid out on all of them along (*sites, time)."""
        sites = self._dataset["checksum"]
        maxima = maxima.expand_dims([dim for dim in sites.dims if dim not in maxima.dims])
        return maxima.reindex(sites.indexes).transpose(*sites.dims, ...)

    def _basis_of_comparison(self) -> dict[str, Any]:
        if self._settings["method"] != "mle":
            raise InputError(f"A fit by method={self._settings['method']!r} has no criterion.")
        used = self.n.where(self._dataset["loglik"].notnull(), 0)
        used = used.sum(set(used.dims) - set(self._site_dims)).transpose(*self._site_dims)
        return {
            "kinds of likelihood": [self._settings["model"], self._settings["minima"]],
            "data or thresholds": digest(self._dataset["checksum"].values),
            "sites that have a fit": digest(used.values.astype(int)),
        }


def _unmarked(data: xr.DataArray) -> xr.DataArray:
    """On the Frechet scale, minima have become maxima."""
    if BLOCK_END not in data.coords:
        return data
    return data.assign_coords({BLOCK_END: data[BLOCK_END].assign_attrs({EXTREME: "maxima"})})
