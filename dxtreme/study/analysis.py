"""What the run, the summary and `inspect` need to know of one table of a study file."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import xarray as xr

from dxtreme.doubts import Doubt
from dxtreme.inference.resampling.result import Bootstrap
from dxtreme.inference.results import estimate_of
from dxtreme.io.store import Store
from dxtreme.loading import load_group
from dxtreme.study.inputs import Inputs
from dxtreme.study.settings import Section, Study

#: The usual kind of study, whose fits all start from block maxima.
OF_MAXIMA = "maxima"
#: The label of the line of `inspect` that says what prevents a fit.
OBSTACLE = "Cannot fit"

_LARGE_GAP = 0.1


@dataclass
class Run:
    """The work on one variable, as far as it has come."""

    inputs: Inputs
    store: Store
    #: The digest of the source's files, or None if only their values can tell a change.
    files: str | None
    #: What the `run` of each earlier analysis returned, by the name of its table.
    results: dict[str, Any] = field(default_factory=dict)
    #: The fit that the output puts forward, with its data.
    fit: Any = None
    converged: bool = True
    #: Whether `fit` was resampled already, as candidates are in order to be compared.
    resampled: bool = False
    bootstrap: Bootstrap | None = None

    @property
    def study(self) -> Study:
        """The settings of the study."""
        return self.inputs.study

    @property
    def confidence(self) -> float:
        """That of all limits."""
        return self.study.output.confidence

    @property
    def changing_margins(self) -> Any:
        """The margins that the study rests on, if they follow covariates. Otherwise None."""
        margins = self.fit.margins if self.inputs.group == "dependence" else self.fit
        if margins is None or not estimate_of(margins).covariates:
            return None
        return margins

    def maxima_on_fit_scale(self) -> xr.DataArray:
        """The maxima for estimates that use their ranks, with any change of the margins taken out.

        A trend that all sites share would otherwise pass for dependence. Margins that do not
        change leave the ranks as they are, and months are ranked apart anyway.
        """
        maxima = self.results["maxima"]
        if (margins := self.changing_margins) is None:
            return maxima
        frechet = margins.to_frechet(maxima).transpose(*maxima.dims)
        # They keep the labels of the maxima, so minima must still be the lowest values.
        return maxima.copy(data=estimate_of(margins).sign * frechet.data)

    def with_limits(self, statistic: Callable[[Any], Any], transform: str | None = None) -> Any:
        """A statistic of the fit along `statistic`, with the bootstrap's limits if there is one."""
        if self.bootstrap:
            return self.bootstrap.summary(
                self.confidence, statistic=statistic, transform=transform, batched=True
            )
        return statistic(self.fit).expand_dims(statistic=["estimate"], axis=-1)


class Outcome(NamedTuple):
    """The results for one variable, as the finished output holds them."""

    inputs: Inputs
    store: Store
    #: The fit that the output puts forward.
    fit: Any
    bootstrap: Bootstrap | None
    doubts: list[Doubt]

    @property
    def confidence(self) -> float:
        """That of all limits."""
        return self.inputs.study.output.confidence

    def result(self, group: str) -> Any:
        """Any stored fit or test, without its data."""
        return load_group(self.store, group, None, trusted=True)


class Table(NamedTuple):
    """A further group of the output. A change of its settings remakes it, and nothing else."""

    #: Gives None if the study does not ask for the group.
    make: Callable[[Run], xr.Dataset | None]
    #: Whether it follows from `Run.fit`. It then needs a fit that converged, and is remade when
    #: another candidate wins or replicates are added.
    uses_fit: bool | Callable[[Study], bool] = False
    #: A digest of the files that only this group reads. It is remade when they change.
    of_files: Callable[[Run], str] | None = None
    #: Whether it is made from `Run.maxima_on_fit_scale`.
    on_fit_scale: bool = False

    def follows_fit(self, study: Study) -> bool:
        """The value of `uses_fit` in this study."""
        if callable(self.uses_fit):
            return self.uses_fit(study)
        return self.uses_fit


def _nothing(*_: Any) -> Any:
    return ()


@dataclass(frozen=True)
class Analysis:
    """One table of a study file, and the steps that it adds to a run. Each step is optional."""

    #: The name of the table, and of its attribute in a `Study`.
    name: str
    settings: type[Section]
    #: Whether it applies, with its defaults, to a study that lacks the table.
    always: bool = False
    #: The kind of study that it belongs to: `OF_MAXIMA`, its own name, or None for all.
    kind: str | None = OF_MAXIMA
    #: Refuses whatever would fail later, and computes nothing. `Inputs.prepared` keeps its result.
    prepare: Callable[[Inputs], Any] = _nothing
    #: Fits and stores what the output still lacks. `Run.results` keeps its result.
    run: Callable[[Run], Any] = _nothing
    #: Whether a study gives it nothing to do, so that a stopped run cannot lack it.
    is_idle: Callable[[Study], bool] = lambda study: False
    #: Those of the groups that `run` writes which go when a study drops the table.
    groups: tuple[str, ...] = ()
    #: Groups that serve only to resume a run, and are removed once it has ended.
    scratch: tuple[str, ...] = ()
    #: Groups that are made after all the fits.
    tables: Mapping[str, Table] = field(default_factory=dict)
    #: Its paragraph in the terminal, line by line.
    summary: Callable[[Outcome], Iterable[str]] = _nothing
    #: The labelled lines of `inspect`, given the number of cores.
    inspect: Callable[[Inputs, int], Iterable[tuple[str, str]]] = _nothing
    #: Doubts that follow from the stored groups, beyond those that fits and tables carry.
    doubts: Callable[[Store], Iterable[Doubt]] = _nothing
    #: The keys of its inner tables, for advice that names a Python argument.
    arguments: Mapping[str, Collection[str]] = field(default_factory=dict)
    #: The keys that stand for other advice, such as that to call some function.
    spellings: Mapping[str, list[str]] = field(default_factory=dict)

    @property
    def is_main_fit(self) -> bool:
        """Whether it decides a fit that every study of its kind has."""
        return self.settings.decides_fits and (self.always or self.kind == self.name)

    @property
    def ends_with_run(self) -> bool:
        """Whether it counts as finished once `run` returns, and not only after its tables."""
        return not self.tables or (self.always and self.run is not _nothing)


def large_gap(store: Store, group: str, code: str, what: str) -> Iterator[Doubt]:
    """A doubt if a group's fitted measure of dependence is far from its empirical one."""
    if not store.has(group):
        return
    table = store.read(group)
    gap = float(abs(table["empirical"] - table["fitted"]).max())
    if gap > _LARGE_GAP:
        yield Doubt(
            code,
            f"The fitted {what} is up to {gap:.2f} from the empirical one.",
            f"See in the group '{group}' where, and do not use the fit there.",
        )
