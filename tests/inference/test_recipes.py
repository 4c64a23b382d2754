"""A store belongs to one recipe, and every argument of every fit is part of it."""

import inspect

import numpy as np
import pytest
import xarray as xr
from samples import daily_rain, grid, gumbel_field, simulated_heat, simulated_summers, soi

import dxtreme as dx
from dxtreme.inference.results import estimate_of

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")

#: Arguments that say where a fit is kept, or that only guard against a mistake. The "options"
#: are those of fit_gev.
NOT_OF_THE_FIT = {"store", "overwrite", "storage_options", "max_sites", "options"}
MAXIMA = gumbel_field(ny=3, nx=4, n=30).assign_coords(time=1981 + np.arange(30))
MONTHLY = gumbel_field(ny=2, nx=3, n=240).assign_coords(
    time=xr.date_range("1981", periods=240, freq="MS")
)
ON_SPHERE = MAXIMA.assign_coords(lat=MAXIMA.y + 40, lon=MAXIMA.x)
RAIN = daily_rain(grid(2, 2), years=15)
SEA = simulated_summers(2, 2, years=10).assign_coords(
    lat=lambda d: d.y / 99, lon=lambda d: d.x / 99
)
HEAT = simulated_heat(dx.HeatwaveModel(weights="markov", alpha=0.4, gamma=0.5), years=15)


def nudged(data):
    """The same but for the largest value."""
    return data.where(data < data.max(), data.max() + 1e-3)


def changes(**arguments):
    """For each argument its other value, or the arguments that it needs and then that value."""
    return {k: v if isinstance(v, list) else [{}, v] for k, v in arguments.items()}


FORMULAS = {
    "scale": "1 + year",
    "shape": 0.1,
    "covariates": [{"scale": "1 + soi", "covariates": soi()}, 2 * soi()],
    "minima": True,
    "min_n": 11,
}
SURFACES = {"location": "1 + year", "pooled": True, "scale_link": [{"pooled": True}, "identity"]}
THRESHOLDS = {
    "data": nudged(RAIN),
    "threshold": [{"quantile": None, "threshold": 5}, 5.0001],
    "quantile": 0.97,
    "months": (6, 7, 8),
    "run_length": 1,
    "start_month": 7,
    "years": 16,
    "rounding": None,
    "smoothing": 2.0,
    "members": "x",
    "window": "2D",
    "persistence": 0.3,
    "reduce": [{"window": "2D"}, "mean"],
}
PAIRWISE = {
    "maxima": nudged(MAXIMA),
    "model": dx.BrownResnick(smooth=1),
    "margins": [{"margins": dx.fit_gev(MAXIMA)}, dx.fit_gev(MAXIMA, min_n=11)],
    "by": [{"maxima": MONTHLY}, None],
    "max_distance": 1.5,
    "metric": [{"maxima": ON_SPHERE}, "planar"],
    "weights": [{"weights": 1 + MAXIMA.x}, 2 + MAXIMA.x],
    "covariates": [{"model": dx.Smith(range="1 + soi"), "covariates": soi()}, 2 * soi()],
    "where": [{"where": MAXIMA.time > 1981}, MAXIMA.time > 1982],
    "minima": True,
}
SAMPLER = {"method": "mcmc", "chains": 2, "draws": 20, "warmup": 20, "seed": 0}
NEVER_DRY = RAIN.copy(data=np.random.default_rng(0).gumbel(30, 4, RAIN.shape))
GAPPY = (MAXIMA + 20).where(MAXIMA.time != 1990)
MOMENTS = {"method": "moments"}
REGIONAL = MOMENTS | {"regional_skew": 0.1, "regional_skew_error": 0.5}
FITS = {
    "fit_gev": (
        {"maxima": MAXIMA},
        changes(maxima=nudged(MAXIMA), by=[{"maxima": MONTHLY}, None], method="lmoments")
        | changes(zeros=None, smoothing=2.0, members="x", scaling="year", persistence=0.3)
        | changes(**FORMULAS, **SURFACES),
    ),
    "fit_distribution": (
        {"values": GAPPY, "name": "logpearson3"},
        changes(values=nudged(GAPPY), name="pearson3", method="moments")
        | changes(between=[{"between": (None, 30)}, (None, 31)], low_floods=[MOMENTS, None])
        | changes(regional_skew=[REGIONAL, 0.2], regional_skew_error=[REGIONAL, 0.4]),
    ),
    "fit_events": (
        {"daily": NEVER_DRY},
        changes(
            daily=nudged(NEVER_DRY), window="2D", months=(6, 7, 8), start_month=7, rounding=None
        )
        | changes(location="1 + year", smoothing=2.0, max_distance=1.2)
        | changes(**{name: value for name, value in FORMULAS.items() if name != "min_n"}),
    ),
    "fit_gpd": ({"data": RAIN, "quantile": 0.95}, changes(**THRESHOLDS, **FORMULAS)),
    "fit_point_process": (
        {"data": RAIN, "quantile": 0.95},
        changes(per_block=True, block="season", by=[{"block": "season"}, None])
        | changes(**THRESHOLDS, **FORMULAS, **SURFACES),
    ),
    "fit_maxstable": (
        {"maxima": MAXIMA, "model": dx.Smith()},
        changes(regions=[{"regions": MAXIMA.x < 1}, MAXIMA.x < 2], joint=True, stderr=None)
        | changes(**PAIRWISE),
    ),
    "fit_local": (
        {"maxima": MAXIMA, "model": dx.Smith(), "radius": 200},
        changes(radius=201, **PAIRWISE),
    ),
    "fit_conditional": (
        {"data": SEA, "model": dx.ConditionalModel(separable=True, beta=0.5), "days": 2},
        changes(
            data=nudged(SEA),
            model=dx.ConditionalModel(separable=True, beta=0.4),
            days=1,
            quantile=0.96,
            months=(6, 7),
            max_distance=1.2,
            metric="planar",
            covariates=[
                {"model": dx.ConditionalModel(separable=True, mu="1 + soi"), "covariates": soi()},
                2 * soi(),
            ],
            minima=True,
        ),
    ),
    "fit_heatwaves": (
        {"data": HEAT, "model": dx.HeatwaveModel(weights="markov"), "method": "pairwise"},
        changes(
            data=nudged(HEAT),
            model=dx.HeatwaveModel(weights="markov", shape=-0.2),
            quantile=0.94,
            months=(6, 7),
            covariates=[
                {"model": dx.HeatwaveModel(below="1 + soi"), "covariates": soi()},
                2 * soi(),
            ],
            method=[SAMPLER, "pairwise"],
            threshold=[{"threshold": 30}, 30.0001],
            minima=True,
            min_n=21,
            max_lag=2,
            **{k: [SAMPLER, v] for k, v in {"seed": 1, "chains": 3, "draws": 21}.items()},
            **{k: [SAMPLER, v] for k, v in {"warmup": 21, "thin": 1}.items()},
            prior=[SAMPLER, {"shape": (0, 1)}],
        ),
    ),
}


def test_every_fit_is_listed():
    assert set(FITS) == {name for name in dx.__all__ if name.startswith("fit_")}


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_every_argument_changes_the_recipe(name):
    function, (usual, others) = getattr(dx, name), FITS[name]
    assert set(others) == set(inspect.signature(function).parameters) - NOT_OF_THE_FIT
    plain = estimate_of(function(**usual)).recipe
    assert estimate_of(function(**usual)).recipe == plain
    for argument, (context, value) in others.items():
        before = estimate_of(function(**usual | context)).recipe if context else plain
        assert estimate_of(function(**usual | context | {argument: value})).recipe != before, (
            argument
        )


@pytest.mark.parametrize("name", FITS)
def test_a_recipe_has_the_coordinates_and_survives_chunks_and_saving(name, tmp_path):
    function, usual = getattr(dx, name), FITS[name][0]
    key, data = next(iter(usual.items()))
    data = data.assign_coords(elevation=100.0, tag="a")
    fit = function(**usual | {key: data})
    fit.save(tmp_path / "fit.zarr")
    assert (
        estimate_of(dx.load(tmp_path / "fit.zarr")).recipe.as_header()
        == estimate_of(fit).recipe.as_header()
    )
    assert (
        estimate_of(function(**usual | {key: data.chunk(time=len(data.time) // 4)})).recipe.digests
        == estimate_of(fit).recipe.digests
    )
    moved = data.assign_coords(x=data.x + 1) if "x" in data.dims else data.assign_coords(tag="b")
    assert estimate_of(function(**usual | {key: moved})).recipe != estimate_of(fit).recipe


@pytest.mark.slow
def test_a_store_refuses_a_fit_whose_margins_have_another_threshold(tmp_path):
    maxima = dx.block_maxima(RAIN)
    low, high = (
        dx.fit_maxstable(maxima, dx.Smith(), margins=dx.fit_point_process(RAIN, threshold=u))
        for u in (5, 10)
    )
    dx.bootstrap(low, 4, store=tmp_path / "boot.zarr")
    with pytest.raises(dx.OutputExistsError, match="the threshold of the margins differs"):
        dx.bootstrap(high, 4, store=tmp_path / "boot.zarr")
    replaced = dx.bootstrap(high, 4, store=tmp_path / "boot.zarr", overwrite=True)
    xr.testing.assert_allclose(replaced.replicates, dx.bootstrap(high, 4).replicates)


@pytest.mark.slow
def test_a_store_tells_the_regions_of_a_fit_apart(tmp_path):
    fit = dx.fit_maxstable(MAXIMA, dx.Smith(), regions=xr.where(MAXIMA.x < 2, "west", "east"))
    dx.bootstrap(fit.sel(region="west"), 3, store=tmp_path / "boot.zarr")
    for other in (fit, fit.sel(region="east")):
        with pytest.raises(dx.OutputExistsError, match="region"):
            dx.bootstrap(other, 3, store=tmp_path / "boot.zarr")
    again = dx.load(tmp_path / "boot.zarr", data=MAXIMA).fit
    assert dx.bootstrap(again, 4, store=tmp_path / "boot.zarr").replicates.sizes["replicate"] == 4
