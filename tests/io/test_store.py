import errno
import itertools
import json

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import contents, daily_series, gev_series, gumbel_field

import dxtreme as dx
from dxtreme.inference.resampling import replicates
from dxtreme.io.store import Store


@pytest.fixture(scope="module")
def fit():
    return dx.fit_maxstable(gumbel_field(), dx.BrownResnick())


@pytest.fixture
def refits(monkeypatch):
    """The number of replicates that each bootstrap had to compute."""
    counts, original = [], replicates.run_batches

    def counted(how, weights):
        counts.append(len(weights))
        return original(how, weights)

    monkeypatch.setattr(replicates, "run_batches", counted)
    return counts


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*penalised")
def test_margins_round_trip_with_knots_and_covariates(tmp_path):
    data = dx.block_maxima(daily_series("1960", "2009-12-30", "360_day"), "season", minima=True)
    soi = pd.Series(
        np.sin(np.arange(700)), pd.date_range("1955", periods=700, freq="MS"), name="soi"
    )
    fit = dx.fit_gev(
        data.chunk(lon=3), location="radial(soi, 2) + year", covariates=soi, minima=True
    )
    fit.save(tmp_path / "a.zarr")
    loaded, fit = dx.load(tmp_path / "a.zarr"), fit.compute()
    for view in (
        lambda f: f.params,
        lambda f: f.stderr,
        lambda f: f.status,
        lambda f: f.to_frechet(data),
    ):
        xr.testing.assert_identical(view(loaded), view(fit))
    at = {"soi": 0.1, "year": 2000, "annual": True}
    xr.testing.assert_identical(loaded.return_level(50, **at), fit.return_level(50, **at))
    with pytest.raises(ValueError, match="data=maxima"):
        loaded.to_frechet()
    xr.testing.assert_allclose(
        dx.load(tmp_path / "a.zarr", data=data).to_frechet(), fit.to_frechet()
    )
    with pytest.raises(ValueError, match="not the maxima"):
        dx.load(tmp_path / "a.zarr", data=data + 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("margins", ["gev", "ranks", dx.fit_gev])
def test_a_loaded_fit_bootstraps_like_the_original(tmp_path, margins):
    data = gumbel_field()
    fit = dx.fit_maxstable(
        data,
        dx.BrownResnick(range="1 + year"),
        margins=margins if isinstance(margins, str) else margins(data),
        where=data.time != 1960 + data.x,
        weights=1 + data.y,
        regions=xr.where(data.x < 3, "west", "east"),
        max_distance=np.inf,
    )
    fit.save(tmp_path / "a.zarr")
    loaded = dx.load(tmp_path / "a.zarr")
    assert repr(loaded) == repr(fit)
    xr.testing.assert_identical(
        loaded.extremal_coefficient(2, year=1970), fit.extremal_coefficient(2, year=1970)
    )
    with pytest.raises(ValueError, match="data=maxima"):
        dx.bootstrap(loaded)
    again = dx.bootstrap(dx.load(tmp_path / "a.zarr", data=data), 3)
    xr.testing.assert_identical(again.replicates, dx.bootstrap(fit, 3).replicates)
    for other in (data + 1, data.assign_coords(y=data.y * 2), data[1:]):
        with pytest.raises(ValueError, match=r"not the maxima|does not cover"):
            dx.load(tmp_path / "a.zarr", data=other)


@pytest.mark.filterwarnings("error")
def test_xarray_alone_reads_a_result(tmp_path, fit):
    boot = dx.bootstrap(fit, 4)
    boot.save(tmp_path / "a.zarr")
    tree = xr.open_datatree(tmp_path / "a.zarr", engine="zarr")
    assert set(tree) == {"margins", "dependence", "bootstrap"} and tree.attrs["dxtreme_format"] == 2
    assert tree["dependence/range"] == fit.model.range
    assert tree["dependence"].attrs["settings"]["family"] == "BrownResnick"
    np.testing.assert_array_equal(tree["bootstrap/smooth"], boot.replicates.smooth)
    xr.testing.assert_identical(dx.load(tmp_path / "a.zarr").intervals(), boot.intervals())
    assert dx.load(tmp_path / "a.zarr", group="margins").params.equals(fit.margins.params)


def test_nothing_is_replaced_unasked_and_only_results_ever(tmp_path, fit):
    fit.save(tmp_path / "a.zarr")
    gev_series().rename("v").to_zarr(tmp_path / "data.zarr", zarr_format=2)
    (tmp_path / "thesis.txt").write_text("precious")
    before = contents(tmp_path)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        fit.margins.save(tmp_path / "a.zarr")
    for name in ("data.zarr", "thesis.txt"):
        with pytest.raises(ValueError, match="never replaced"):
            fit.save(tmp_path / name, overwrite=True)
        with pytest.raises(ValueError, match="never replaced"):
            dx.bootstrap(fit, 2, store=tmp_path / name)
    assert contents(tmp_path) == before
    fit.margins.save(tmp_path / "a.zarr", overwrite=True)
    assert isinstance(dx.load(tmp_path / "a.zarr"), dx.GevFit)
    assert {path.name for path in tmp_path.iterdir()} == {"a.zarr", "data.zarr", "thesis.txt"}


def fill_disk_after(monkeypatch, writes):
    original, left = xr.Dataset.to_zarr, iter(range(writes))

    def to_zarr(self, *arguments, **options):
        original(self, *arguments, **options)
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(xr.Dataset, "to_zarr", to_zarr)


def test_a_failed_overwrite_keeps_the_old_result(tmp_path, fit, monkeypatch):
    fit.margins.save(tmp_path / "a.zarr")
    before = contents(tmp_path / "a.zarr")
    fill_disk_after(monkeypatch, 2)
    with pytest.raises(OSError, match=r"'dependence' of .*a\.zarr.*No space left"):
        fit.save(tmp_path / "a.zarr", overwrite=True)
    assert contents(tmp_path / "a.zarr") == before


@pytest.mark.slow
def test_a_full_disk_keeps_finished_batches(tmp_path, fit, monkeypatch, refits):
    with monkeypatch.context() as patch, dask.config.set({"dxtreme.checkpoint-seconds": 0}):
        fill_disk_after(patch, 5 + 3)  # The fit's groups, then three batches.
        with pytest.raises(OSError, match=r"'checkpoints/.*What was finished is kept"):
            dx.bootstrap(fit, 8, store=tmp_path / "a.zarr")
    kept = Store(tmp_path / "a.zarr").children("checkpoints")
    done = sum(len(Store(tmp_path / "a.zarr").read(group).replicate) for group in kept)
    with pytest.raises(ValueError, match="no finished 'bootstrap'"):
        dx.load(tmp_path / "a.zarr")
    resumed = dx.bootstrap(fit, 8, store=tmp_path / "a.zarr")
    assert len(kept) == 3 and refits == [8, 8 - done]
    xr.testing.assert_identical(resumed.replicates, dx.bootstrap(fit, 8).replicates)


@pytest.mark.slow
def test_more_replicates_extend_a_store(tmp_path, fit, refits):
    sizes = [
        len(dx.bootstrap(fit, n, store=tmp_path / "a.zarr").replicates.replicate) for n in (4, 7, 3)
    ]
    assert sizes == [4, 7, 3] and refits == [4, 3]
    xr.testing.assert_identical(
        dx.load(tmp_path / "a.zarr").replicates, dx.bootstrap(fit, 7).replicates
    )


def test_margin_replicates_in_a_store(tmp_path):
    fit = dx.fit_gev(gev_series(sites=5).chunk(site=2))
    dx.bootstrap(fit, 26, store=tmp_path / "a.zarr")
    extended = dx.bootstrap(fit, 30, store=tmp_path / "a.zarr")
    xr.testing.assert_identical(
        extended.intervals().compute(), dx.bootstrap(fit, 30).intervals().compute()
    )


@pytest.mark.slow
def test_a_store_of_another_origin_is_refused_with_the_difference(tmp_path, fit):
    dx.bootstrap(fit, 2, store=tmp_path / "a.zarr")
    before, data = contents(tmp_path), gumbel_field()
    for other, options, message in (
        (fit, {"seed": 1}, "seed was 0 and is now 1"),
        (fit, {"block": 2}, "block was 1 and is now 2"),
        (
            dx.fit_maxstable(data, dx.BrownResnick(smooth=1)),
            {},
            "model.smooth was None and is now 1",
        ),
        (dx.fit_maxstable(data + 1, dx.BrownResnick()), {}, "the input differs"),
    ):
        with pytest.raises(ValueError, match=message):
            dx.bootstrap(other, 2, store=tmp_path / "a.zarr", **options)
    assert contents(tmp_path) == before
    replaced = dx.bootstrap(fit, 2, seed=1, store=tmp_path / "a.zarr", overwrite=True)
    xr.testing.assert_identical(replaced.replicates, dx.load(tmp_path / "a.zarr").replicates)


def test_a_second_writer_is_refused(tmp_path, fit):
    with Store(tmp_path / "a.zarr").resuming({}), pytest.raises(ValueError, match="Another run"):
        fit.save(tmp_path / "a.zarr", overwrite=True)


def test_loading_refuses_newer_formats_and_foreign_formulas(tmp_path):
    dx.fit_gev(gev_series(), location="year").save(tmp_path / "a.zarr")
    attrs = tmp_path / "a.zarr" / "margins" / ".zattrs"
    attrs.write_text(attrs.read_text().replace('"year"', '"I(print(year))"'))
    with pytest.raises(ValueError, match="Cannot use the formula"):
        dx.load(tmp_path / "a.zarr")
    (tmp_path / "a.zarr" / ".zattrs").write_text(json.dumps({"dxtreme_format": 99}))
    with pytest.raises(ValueError, match="Upgrade dxtreme"):
        dx.load(tmp_path / "a.zarr")
    with pytest.raises(ValueError, match="no result of dxtreme"):
        dx.load(tmp_path / "absent.zarr")


def test_quick_batches_share_a_checkpoint_which_an_interruption_writes(tmp_path, fit, monkeypatch):
    original = replicates.run_batches

    def interrupted(how, weights):
        yield from itertools.islice(original(how._replace(batch_size=1), weights), 5)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(replicates, "run_batches", interrupted)
        with dask.config.set({"dxtreme.checkpoint-seconds": 3600}):
            dx.bootstrap(fit, 8, store=tmp_path / "a.zarr")
    (group,) = Store(tmp_path / "a.zarr").children("checkpoints")
    assert Store(tmp_path / "a.zarr").read(group).sizes["replicate"] == 5
    resumed = dx.bootstrap(fit, 8, store=tmp_path / "a.zarr")
    xr.testing.assert_identical(resumed.replicates, dx.bootstrap(fit, 8).replicates)
