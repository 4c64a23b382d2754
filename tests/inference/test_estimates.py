"""Replicates, joint refits and loaded fits have their own values, and fits can be shared."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from samples import daily_rain, gev_series, grid, gumbel_field, simulated_heat, simulated_summers
from scipy.stats import genextreme

import dxtreme as dx
from dxtreme.io.store import Store

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")

MAXIMA = gumbel_field(ny=3, nx=4, n=50).assign_attrs(units="mm")
RAIN = daily_rain(grid(2, 2), years=20)
SEA = simulated_summers(1, 4, years=15)
HEAT = simulated_heat(dx.HeatwaveModel(weights="markov", alpha=0.4, gamma=0.5), years=25)
FITS = {
    "gev": lambda: dx.fit_gev(MAXIMA),
    "pooled": lambda: dx.fit_gev(MAXIMA, pooled=True),
    "gpd": lambda: dx.fit_gpd(RAIN, quantile=0.95, run_length=2),
    "maxstable": lambda: dx.fit_maxstable(MAXIMA, dx.Smith()),
    "local": lambda: dx.fit_local(MAXIMA, dx.Smith(), radius=3),
    "conditional": lambda: dx.fit_conditional(SEA, dx.ConditionalModel(separable=True, beta=0.5)),
    "heatwaves": lambda: dx.fit_heatwaves(HEAT, dx.HeatwaveModel(), method="pairwise"),
}
OF_THE_FIT_ALONE = ("stderr", "loglik", "clic", "n", "n_outside", "n_events", "extremal_index")


@pytest.mark.parametrize("family", FITS)
def test_a_replicate_has_its_parameters_and_nothing_of_the_fit(family):
    boot, seen = dx.bootstrap(FITS[family](), 2), []
    boot.apply(lambda replicate: seen.append(replicate) or 0.0)
    xr.testing.assert_equal(seen[1].params, boot.replicates.isel(replicate=1, drop=True))
    for name in filter(lambda name: hasattr(type(boot.fit), name), OF_THE_FIT_ALONE):
        with pytest.raises(dx.InputError, match="A replicate has its own parameters"):
            getattr(seen[1], name)
    assert "resampled" in repr(seen[1])


def test_the_margins_of_a_replicate_are_a_replicate_too():
    boot = dx.bootstrap(FITS["maxstable"](), 3)
    with pytest.raises(dx.InputError, match="A replicate"):
        boot.apply(lambda fit: fit.margins.stderr["shape"])
    own = dx.bootstrap(boot.fit.margins, 3).replicates["shape"]
    np.testing.assert_allclose(boot.apply(lambda fit: fit.margins.params["shape"]), own)


@pytest.mark.parametrize("pooled", [False, True])
def test_joint_margins_are_described_at_their_own_parameters(pooled, tmp_path):
    keep = MAXIMA.copy(data=np.random.default_rng(0).random(MAXIMA.shape) > 0.1)
    first = dx.fit_gev(MAXIMA, pooled=pooled)
    fit = dx.fit_maxstable(MAXIMA, dx.BrownResnick(), margins=first, joint=True, where=keep)
    fit.save(tmp_path / "fit.zarr")
    for margins in (fit.margins, dx.load(tmp_path / "fit.zarr", data=MAXIMA).margins):
        p = margins.params
        terms = xr.apply_ufunc(genextreme.logpdf, MAXIMA, -p["shape"], p["location"], p["scale"])
        assert np.sum(margins.loglik) == pytest.approx(float(terms.where(keep).sum()))
        assert (margins.n == keep.sum("time")).all() and (margins.status == 0).all()
        with pytest.raises(dx.InputError, match="has no criterion"):
            _ = margins.clic
        assert {t[k].units for t in (p, margins.stderr) for k in ("location", "scale")} == {"mm"}


@pytest.mark.slow
def test_a_joint_fit_with_a_mask_resamples_like_one_of_masked_maxima(tmp_path):
    keep = MAXIMA.copy(data=np.random.default_rng(0).random(MAXIMA.shape) > 0.2)
    right = dx.bootstrap(dx.fit_maxstable(MAXIMA.where(keep), dx.Smith(), joint=True), 3)
    fit = dx.fit_maxstable(MAXIMA, dx.Smith(), joint=True, where=keep)
    fit.save(tmp_path / "fit.zarr")
    for each in (fit, dx.load(tmp_path / "fit.zarr", data=MAXIMA)):
        xr.testing.assert_allclose(dx.bootstrap(each, 3).replicates, right.replicates)


def test_a_pooled_fit_has_the_units_of_its_data():
    fit = FITS["pooled"]()
    assert {t[k].units for t in (fit.params, fit.stderr) for k in ("location", "scale")} == {"mm"}
    assert "units" not in fit.params["shape"].attrs


@pytest.mark.slow
@pytest.mark.parametrize("thresholds", [False, True])
def test_margins_of_more_sites_load_with_their_own_data(thresholds, tmp_path):
    data, maxima = (RAIN, dx.block_maxima(RAIN)) if thresholds else (MAXIMA, MAXIMA)
    margins = dx.fit_point_process(data, quantile=0.95) if thresholds else dx.fit_gev(data)
    part = maxima.isel(x=slice(-1))

    def level(fit):
        return fit.joint_return_level(20, [{"x": 0, "y": 0}, {"x": 0, "y": 1}])

    fit = dx.fit_maxstable(part, dx.Smith(), margins=margins)
    right = dx.bootstrap(fit, 3, store=tmp_path / "boot.zarr").apply(level)
    xr.testing.assert_allclose(dx.load(tmp_path / "boot.zarr", data=data).apply(level), right)
    if not thresholds:
        with pytest.raises(dx.InputError, match="at all the sites to which they were fitted"):
            dx.load(tmp_path / "boot.zarr", data=part).apply(level)


@pytest.mark.parametrize("margins", ["gev", "frechet"])
def test_a_fit_without_errors_describes_none(margins):
    data = MAXIMA if margins == "gev" else np.exp((MAXIMA - 25) / 3)
    shown = repr(dx.fit_maxstable(data, dx.Smith(), margins=margins, stderr=None))
    assert "No standard errors" in shown and "stderr" not in shown and "andwich" not in shown


def test_any_comparable_fits_are_resampled_together(tmp_path):
    series = gev_series(80, shape=0)[:, 0]
    fits = {
        "level": dx.fit_gev(series, shape=0),
        "trend": dx.fit_gev(series, location="year", shape=0),
    }
    apart = dx.compare({name: dx.bootstrap(fit, 20) for name, fit in fits.items()})
    assert dx.compare(fits, 20).equals(apart)
    assert dx.compare(dx.bootstrap(fits, 20, store=tmp_path / "both")).equals(apart)


def test_threads_that_share_a_fit_each_get_their_own_replicates():
    fit, blocks = FITS["conditional"](), [1, "20D"]

    def replicates(block):
        return dx.bootstrap(fit, 3, block=block).replicates.to_array().values

    state = dict(vars(fit))
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(replicates, blocks))
    np.testing.assert_allclose(together, list(map(replicates, blocks)))
    assert vars(fit).keys() == state.keys() and all(vars(fit)[k] is v for k, v in state.items())


def test_doubts_are_the_same_in_warnings_reprs_pickles_and_stores(tmp_path):
    data = MAXIMA.where((MAXIMA.x + MAXIMA.y > 0) | (MAXIMA.time < 1965))
    with pytest.warns(dx.DxtremeWarning) as heard:
        boot = dx.bootstrap(dx.fit_maxstable(data, dx.BrownResnick(range="year + I(2 * year)")), 3)
    raised = [w.message.doubt for w in heard]
    assert sorted(map(repr, raised)) == sorted(map(repr, boot.doubts)) and len(raised) >= 2
    assert all(str(doubt) in repr(boot) and str(doubt) in repr(boot.fit) for doubt in raised)
    boot.save(tmp_path / "boot.zarr")
    for other in (dx.load(tmp_path / "boot.zarr"), pickle.loads(pickle.dumps(boot.fit.margins))):
        own = boot.doubts if isinstance(other, dx.Bootstrap) else boot.fit.margins.doubts
        assert other.doubts == own
        for found, right in zip(other.doubts, own, strict=True):
            assert found.sites is right.sites or found.sites.equals(right.sites)


@pytest.mark.slow
def test_a_cluster_does_not_answer_from_a_result_that_was_replaced():
    url, held = "memory://estimates/replaced.zarr", []
    options = {"processes": False, "host": "127.0.0.1", "protocol": "tcp"}
    with LocalCluster(1, dashboard_address=None, **options) as cluster, Client(cluster):
        for factor in (1, 2):
            fit = dx.fit_gev(factor * MAXIMA)
            fit.save(url, overwrite=True)
            held.append(Store(url).read("margins", lazy=True)["location"].persist())
            np.testing.assert_allclose(held[-1], fit.params["location"])
