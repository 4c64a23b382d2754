"""One rule for every analysis: nothing grows faster than the job, and the client stays small.

Each runs on a cluster at a base size, and at four times the sites, the years or the members. The
test counts tasks and bytes, and times nothing.
"""

import inspect
import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Callable
from typing import NamedTuple

import dask
import dask.array as da
import distributed
import numpy as np
import pytest
import xarray as xr
from distributed.comm import tcp

import dxtreme as dx

pytestmark = [pytest.mark.system, pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")]

# Limits that large jobs reach, lowered so that these small ones are beyond them.
SMALL_LIMITS = {
    "dxtreme.eager-bytes": 1000,
    "dxtreme.smoothing-tile": 400,
    "dxtreme.tile-terms": 60_000,
}
# The same for tiles of windows, and for the excerpts on which the client runs some checks.
SMALL_EXCERPTS = {
    "empirical.sampling._VALUES": 240,
    "parallel.tiles._TILE_WINDOWS": 64,
    "empirical.sampling._FEWEST_SITES": 2,
    "data.running_totals._VALUES_READ": 2000,
    "events.record._SAMPLED_SITES": 4,
    "events.record._TILE_SITES": (16, 16),
    "events.description._SAMPLED_SITES": 8,
}
CLIMATES = {"factual": {"year": 1920}, "counterfactual": {"year": 1901}}
BROWN = dx.BrownResnick(smooth=1)
FIXED = dx.BrownResnick(range=1, smooth=1)
SPELLS = dx.ConditionalModel(separable=True, beta=0.5, kappa_s=1, kappa_t=1, p_s=1, p_t=1)


class Size(NamedTuple):
    side: int
    years: int
    members: int = 2


def field(size, times, members=False):
    """Lazy simulated values, in chunks of one size whatever the job, in which neighbours agree."""
    shape = (len(times), size.members, size.side, size.side + 1)
    chunks = (-1, -1, 16, -1 if size.side < 16 else 17)
    noise = da.random.default_rng(0).gumbel(30, 4, shape, chunks=chunks)
    values = np.maximum(noise[..., 1:], noise[..., :-1]).rechunk((-1, -1, 16, 16))
    coords = {"time": times, "member": range(size.members)}
    coords |= {"y": np.arange(size.side * 1.0), "x": np.arange(size.side * 1.0)}
    data = xr.DataArray(values, coords, name="rain", attrs={"units": "mm"})
    return data if members else data.isel(member=0, drop=True)


def maxima(size, members=False):
    return field(size, 1901 + np.arange(size.years), members)


def daily(size):
    return field(size, xr.date_range("1901", f"{1900 + size.years}-12-31"))


def trend(size, **options):
    data = maxima(size, "members" in options)
    return dx.fit_gev(data, location="1 + year", **options)


def models(size):
    """A fit whose members are climate models, each with a warming of its own."""
    data = maxima(size, True).rename(member="model")
    gmst = ((data["time"] - 1900) * (2 + data["model"]) / 50).rename("gmst")
    return dx.fit_gev(data, location="1 + gmst", covariates=gmst)


def whole_attribution(size):
    fit = models(size)
    changes = fit.change(20, base={"gmst": 0}, to={"gmst": [1, 1.5]})
    moved = dx.join_models({"one": changes.isel(model=0, drop=True)}, onto=maxima(size))
    grades = dx.evaluate_models(fit, trend(size))
    design = dx.apply_change(trend(size).return_level(20, year=1910), dx.summarise_models(changes))
    return [dx.synthesise(None, changes, grades=grades), moved, design]


def dependence(size, model=BROWN):
    return dx.fit_maxstable(maxima(size), model, max_distance=1.5)


def storms(size):
    return dependence(size._replace(years=20), FIXED).storms(2 * size.years, period=2)


def stored_storms(size):
    with tempfile.TemporaryDirectory() as folder:
        fit = dependence(size._replace(years=20), FIXED)
        fit.storms(2 * size.years, period=2, store=f"{folder}/storms.zarr")


class Analysis(NamedTuple):
    #: The public functions that it stands for.
    covers: str
    run: Callable
    size: Size = Size(32, 20)
    #: Those of "side", "years" and "members" in which it can grow.
    grows: tuple = ("side", "years")


ENSEMBLE = {"size": Size(32, 20, 4), "grows": ("side", "years", "members")}
DAYS = Size(8, 5)
ANALYSES = {
    "maxima": Analysis(
        "block_maxima convert_units deaccumulate",
        lambda s: dx.block_maxima(dx.convert_units(dx.deaccumulate(daily(s).cumsum("time")), "m")),
        DAYS,
    ),
    "levels": Analysis("fit_gev", lambda s: trend(s).return_level_interval(100, year=1910)),
    "distributions": Analysis(
        "fit_distribution",
        lambda s: dx.fit_distribution(
            (maxima(s) + 50).where(np.arange(s.years)[:, None, None] > 2),
            "logpearson3",
            method="moments",
            between=(None, 100),
        ).return_level_interval(100),
    ),
    "significance": Analysis("", lambda s: trend(s).significance("location", "year")),
    "attribution": Analysis("attribute", lambda s: dx.attribute(trend(s), **CLIMATES, period=20)),
    "smoothed attribution": Analysis(
        "", lambda s: dx.attribute(trend(s, smoothing=3), **CLIMATES, year=1910)
    ),
    "ensemble attribution": Analysis(
        "", lambda s: dx.attribute(trend(s, members="member"), **CLIMATES, period=20), **ENSEMBLE
    ),
    "climate models": Analysis(
        "join_models evaluate_models synthesise summarise_models apply_change", whole_attribution
    ),
    "regions and windows": Analysis(
        "area_mean warming_windows",
        lambda s: [
            dx.area_mean(maxima(s)),
            dx.warming_windows(
                maxima(s), (maxima(s).time / 20 - 95).rename("gmst"), [0.6], years=8
            ),
        ],
    ),
    "ensemble checks": Analysis(
        "member_independence ensemble_fidelity",
        lambda s: [
            dx.member_independence(maxima(s, True), "member"),
            dx.ensemble_fidelity(maxima(s, True), maxima(s), "member", n=100),
        ],
        **ENSEMBLE,
    ),
    "thresholds": Analysis(
        "fit_point_process fit_gpd threshold_scan",
        lambda s: [
            dx.fit_point_process(daily(s), quantile=0.98).return_level(50),
            dx.fit_gpd(daily(s), quantile=0.98).return_level(50),
            dx.threshold_scan(daily(s), quantiles=[0.97, 0.98]),
        ],
        DAYS,
    ),
    "durations": Analysis(
        "duration_curves",
        lambda s: dx.duration_curves(dx.fit_gev(dx.block_maxima(daily(s), window=[1, 3])), 10),
        Size(8, 12),
    ),
    "dependence": Analysis(
        "fit_maxstable bootstrap compare", lambda s: dx.compare({"one": dependence(s)}, 2)
    ),
    "likelihood": Analysis(
        "pairwise_loglik", lambda s: dx.pairwise_loglik(maxima(s), FIXED, max_distance=1.5)
    ),
    "local fits": Analysis(
        "fit_local",
        lambda s: dx.fit_local(maxima(s), BROWN, radius=2, max_distance=1.5),
        Size(16, 30),
    ),
    "coefficients": Analysis(
        "extremal_coefficient",
        lambda s: dx.extremal_coefficient(maxima(s), max_distance=2, bins=3),
    ),
    "concurrence": Analysis(
        "concurrence_probability concurrence_area",
        lambda s: [
            dx.concurrence_probability(maxima(s), origin={"x": 1, "y": 1}),
            dx.concurrence_area(maxima(s), max_distance=2),
        ],
    ),
    "contrast": Analysis(
        "concurrence_contrast",
        lambda s: dx.concurrence_contrast(
            maxima(s), {"a": "year < 1911", "b": "year >= 1911"}, origin={"x": 1, "y": 1}, n=20
        ),
    ),
    "chi": Analysis("chi", lambda s: dx.chi(daily(s), 0.95, max_distance=1.5, bins=2), DAYS),
    "serial dependence": Analysis(
        "serial_extremal_coefficient",
        lambda s: dx.serial_extremal_coefficient(daily(s), lags=[1]),
        DAYS,
    ),
    "events of maxima": Analysis("hitting_scenario", lambda s: dx.hitting_scenario(daily(s)), DAYS),
    "max-stability": Analysis(
        "maxstability_test", lambda s: dx.maxstability_test(daily(s), window=2, n=19), Size(4, 12)
    ),
    "conditional model": Analysis(
        "fit_conditional conditional_loglik",
        lambda s: dx.fit_conditional(daily(s), SPELLS, days=3, max_distance=1, months=[6, 7]),
        Size(6, 8),
    ),
    "heat waves": Analysis(
        "fit_heatwaves",
        lambda s: (
            dx.fit_heatwaves(
                daily(s), dx.HeatwaveModel(weights="markov"), months=[6, 7], method="pairwise"
            ).params
        ),
        Size(4, 20),
    ),
    "events": Analysis(
        "fit_events",
        lambda s: (
            dx.fit_events(daily(s), months=[6, 7], max_distance=1.5)
            .storms(4 * s.years)
            .year_losses(1.0, lambda x: 1 * (x > 60))
        ),
        DAYS,
    ),
    "catalogue": Analysis("", lambda s: storms(s).catalogue),
    "losses": Analysis("", lambda s: storms(s).loss_curves(1.0, lambda x: 1 * (x > 45), [5])),
    "stored storms": Analysis("", stored_storms),
    "given storm": Analysis(
        "",
        lambda s: dependence(s._replace(years=20), FIXED).storm_given(
            [({"x": 1, "y": 1}, 50.0)], n=s.years
        ),
    ),
}
#: The functions that take no map of records, each with the reason.
EXEMPT = {
    "closed forms": "ball_concurrence chentsov_concurrence extremal_process_concurrence "
    "logistic_concurrence max_linear_concurrence false_discovery",
    "limited to a stated number of sites": "simulate model_concurrence joint_concurrence",
    "they open files": "open_dataset open_models load read_index read_stations sample_data",
}


class Counts(NamedTuple):
    tasks: int
    #: The bytes that the client sent, which are its graphs, and the most that it received at once.
    sent: int
    received: int
    #: The most bytes that one task allocated.
    task_memory: int


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """A scheduler and a worker in processes of their own, so that all traffic here is ours."""
    file = str(tmp_path_factory.mktemp("cluster") / "scheduler.json")
    shared = ["--scheduler-file", file, "--host", "127.0.0.1", "--no-dashboard"]
    shared += ["--dashboard-address", "127.0.0.1:0"]
    own = {"scheduler": ["--port", "0"], "worker": ["--nthreads", "1", "--no-nanny"]}
    processes = [
        subprocess.Popen([sys.executable, "-m", f"distributed.cli.dask_{kind}", *shared, *options])
        for kind, options in own.items()
    ]

    class TaskMemory(distributed.WorkerPlugin):
        """Defined here so that it travels as code."""

        def setup(self, worker):
            self.worker = worker
            self.before = worker.most_allocated = 0

        def transition(self, key, start, finish, **_):
            now, peak = tracemalloc.get_traced_memory()
            if finish == "executing":
                self.before = now
                tracemalloc.reset_peak()
            elif start == "executing":
                self.worker.most_allocated = max(self.worker.most_allocated, peak - self.before)

    try:
        with distributed.Client(scheduler_file=file) as client, dask.config.set(SMALL_LIMITS):
            client.wait_for_workers(1)
            client.register_plugin(TaskMemory())
            yield client
    finally:
        for process in processes:
            process.kill()
            process.wait()


def finish(client, analysis, size):
    """Run an analysis, and have the workers compute whatever it left lazy."""
    results = analysis.run(size)
    lazy = [
        x
        for x in (results if isinstance(results, list) else [results])
        if dask.is_dask_collection(x)
    ]
    held = dask.persist(*lazy)
    distributed.wait(held)
    assert all(future.status == "finished" for future in distributed.futures_of(list(held)))


def counted(client, analysis, size):
    traffic = {"sent": 0, "received": 0}
    pack = tcp.to_frames
    unpack = tcp.from_frames

    async def to_frames(*arguments, **options):
        frames = await pack(*arguments, **options)
        traffic["sent"] += sum(memoryview(frame).nbytes for frame in frames)
        return frames

    async def from_frames(frames, **options):
        size = sum(memoryview(frame).nbytes for frame in frames)
        traffic["received"] = max(traffic["received"], size)
        return await unpack(frames, **options)

    def n_tasks():
        return client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)

    before = n_tasks()
    client.run(lambda dask_worker: tracemalloc.start() or setattr(dask_worker, "most_allocated", 0))
    with pytest.MonkeyPatch.context() as patch:
        for name, value in SMALL_EXCERPTS.items():
            patch.setattr(f"dxtreme.{name}", value)
        patch.setattr(tcp, "to_frames", to_frames)
        patch.setattr(tcp, "from_frames", from_frames)
        finish(client, analysis, size)
    (memory,) = client.run(
        lambda dask_worker: tracemalloc.stop() or dask_worker.most_allocated
    ).values()
    return Counts(n_tasks() - before, task_memory=memory, **traffic)


def faults(client, analysis):
    """What grows too fast."""
    finish(
        client, analysis, analysis.size._replace(side=analysis.size.side // 2)
    )  # It loads kernels.
    base = counted(client, analysis, analysis.size)
    assert base.tasks
    found = []
    more_received = {}
    for field_name in analysis.grows:
        factor = 2 if field_name == "side" else 4
        size = analysis.size._replace(**{field_name: factor * getattr(analysis.size, field_name)})
        larger = counted(client, analysis, size)
        # Tiles come in powers of two. Growth with the square would make it 16 times.
        for name, before, after in zip(Counts._fields, base, larger, strict=True):
            if after > 8 * before and name != "received":
                found.append(f"{name} with {field_name}: {before:,} to {after:,}")
        more_received[field_name] = larger.received - base.received
    # What has a number for each site and year grows with both, by at least 4 bytes for each.
    more = min(more_received["side"], more_received["years"])
    if more > 2 * 3 * analysis.size.side**2 * analysis.size.years + 50_000:
        found.append(f"what the client receives with years and sites: {more:,} more bytes")
    return found


@pytest.mark.parametrize("name", ANALYSES)
def test_nothing_grows_faster_than_the_job(client, name):
    assert faults(client, ANALYSES[name]) == []


def test_the_rule_catches_an_analysis_that_gathers_its_data_or_has_a_task_for_each_pair(client):
    gathering = Analysis("", lambda size: maxima(size).compute())
    assert "what the client receives with years" in " ".join(faults(client, gathering))

    def all_pairs_of_chunks(size):
        chunks = maxima(size).data.to_delayed().ravel()
        return dask.delayed(len)(
            [(one[0, 0] + other[0, 0]).sum() for one in chunks for other in chunks]
        )

    assert "tasks with side" in " ".join(faults(client, Analysis("", all_pairs_of_chunks)))


def test_every_public_function_is_held_to_the_rule_or_exempt():
    functions = {name for name in dx.__all__ if inspect.isfunction(getattr(dx, name))}
    listed = " ".join([*(each.covers for each in ANALYSES.values()), *EXEMPT.values()])
    assert functions == set(listed.split())
