import itertools

import numpy as np
import oracles
import pytest
import xarray as xr
from samples import daily_rain, expecting, gumbel_field, soi, stations, tiles_of
from scipy import integrate, stats

import dxtreme as dx
from dxtreme.inference.resampling.schemes import multiplicities

# One of the four simulated records rises by chance.
pytestmark = expecting("trend")
SITES = stations(4)
PAIR = [{"station": "000"}, {"station": "002"}]
MODELS = {"brown": dx.BrownResnick(smooth=1), "t": dx.ExtremalT(smooth=1, dof=3)}


@pytest.fixture(scope="module")
def daily():
    return daily_rain(years=40)


@pytest.fixture(scope="module")
def maxima(daily):
    maxima = dx.block_maxima(daily)
    maxima[3, 1] = np.nan
    return maxima


def pair_terms(y, gev, model, length, jacobian):
    """By block. `gev` is (3, site)."""
    z, total = oracles.frechet(y, *gev), 0
    change = jacobian * ((1 - gev[2]) * np.log(z) - np.log(gev[1]))
    for i, j in itertools.combinations(range(4), 2):
        h = (SITES[k].values[j] - SITES[k].values[i] for k in "xy")
        logpdf = oracles.pair_law(type(model).__name__, vars(model) | {"range": length}, *h)[0]
        with np.errstate(invalid="ignore"):
            total += np.nan_to_num(logpdf(z[:, i], z[:, j]) + change[:, i] + change[:, j])
    return total


def surface(p):
    return np.array(np.broadcast_arrays(p[0] + p[1] * SITES.x.values, p[2], p[3]))


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize("kind", ["gev", "point_process", "pooled"])
def test_godambe_equals_the_dense_matrix_of_both_steps(daily, maxima, kind, model):
    margins = {
        "gev": lambda: dx.fit_gev(maxima),
        "point_process": lambda: dx.fit_point_process(daily, threshold=10.0),
        "pooled": lambda: dx.fit_gev(maxima, location="1 + x", pooled=True),
    }[kind]()
    with tiles_of(100):
        fit = dx.fit_maxstable(maxima, model, margins=margins)
    gev_of = surface if kind == "pooled" else lambda p: p.reshape(3, 4)

    def first(p):
        gev = gev_of(p)
        if kind != "point_process":
            return np.nansum(stats.genextreme.logpdf(maxima, -gev[2], *gev[:2]), axis=1)
        rows = ((y[y > 10], np.flatnonzero(y > 10) // 365, 10, np.ones(40)) for y in daily.values.T)
        return sum(oracles.point_process_loglik(*r, *g) for r, g in zip(rows, gev.T, strict=True))

    def equations(p):
        second = oracles.jacobian(
            lambda r: pair_terms(maxima.values, gev_of(p[:-1]), model, r[0], 0), p[-1:], 1e-4
        )
        return np.hstack([oracles.jacobian(first, p[:-1], 1e-4), second])

    point = np.hstack([*margins.params.values(), fit.model.range])
    bread = np.linalg.inv(oracles.jacobian(lambda p: equations(p).sum(axis=0), point, 1e-4))
    assert fit.stderr_kind == "godambe" and "Godambe" in repr(fit)
    assert fit.stderr["range"] == pytest.approx(
        np.linalg.norm(equations(point) @ bread[-1]), rel=2e-3
    )
    plain = dx.fit_maxstable(maxima, model, margins=margins, stderr="sandwich")
    assert plain.clic == pytest.approx(fit.clic) and plain.stderr["range"] < fit.stderr["range"]


@pytest.mark.slow
def test_godambe_with_formulas_months_and_regions_is_near_the_bootstrap():
    months, sites = xr.date_range("1801", periods=2400, freq="MS"), stations(8)
    z = dx.simulate(dx.BrownResnick(range=3, smooth=1), sites, 2400, seed=0).assign_coords(
        time=months
    )
    model = dx.BrownResnick(range="1 + I(year / 100 - 19)", smooth=1)
    fit = dx.fit_maxstable(np.log(z) + z.time.dt.month, model, regions=sites.x > 2)
    spread = dx.bootstrap(fit, 150).replicates.range_coef.std("replicate")
    xr.testing.assert_allclose(spread, fit.stderr.range_coef, rtol=0.25)


def test_auto_falls_back_where_godambe_does_not_exist(maxima):
    for margins in ("ranks", dx.fit_gev(maxima, method="lmoments"), dx.fit_gev(maxima[2:])):
        assert dx.fit_maxstable(maxima, dx.Smith(), margins=margins).stderr_kind == "sandwich"
        with pytest.raises(dx.InputError, match=r"[Gg]odambe"):
            dx.fit_maxstable(maxima, dx.Smith(), margins=margins, stderr="godambe")


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize("pooled", [False, True])
def test_the_one_step_fit_matches_the_oracle(maxima, pooled, model, tmp_path):
    options = {"location": "1 + x", "pooled": True, "scale_link": "identity"} if pooled else {}
    dx.fit_maxstable(maxima, model, margins=dx.fit_gev(maxima, **options), joint=True).save(
        tmp_path / "a"
    )
    fit, gev_of = dx.load(tmp_path / "a"), surface if pooled else lambda p: p.reshape(3, 4)

    def by_block(p):
        return pair_terms(maxima.values, gev_of(p[:-1]), model, p[-1], 1)

    point = np.hstack([*fit.margins.params.values(), fit.model.range])
    scores = oracles.jacobian(by_block, point)
    bread = np.linalg.inv(-oracles.hessian(lambda p: by_block(p).sum(), point))
    errors = np.sqrt(np.diag(bread @ scores.T @ scores @ bread))
    assert fit.converged and np.abs(bread @ scores.sum(axis=0) / errors).max() < 1e-4
    np.testing.assert_allclose(
        np.hstack([*fit.margins.stderr.values(), fit.stderr["range"]]), errors, rtol=2e-3
    )
    assert fit.clic == pytest.approx(
        -2 * by_block(point).sum() + 2 * np.trace(scores.T @ scores @ bread), abs=0.05
    )


@pytest.mark.parametrize("kind", ["point_process", "pooled", "joint", "joint_pooled"])
def test_a_replicate_refits_both_steps(daily, kind):
    def analyse(series):
        maxima = dx.block_maxima(series)
        margins = dx.fit_gev(maxima, pooled="pooled" in kind)
        margins = (
            dx.fit_point_process(series, threshold=10.0) if kind == "point_process" else margins
        )
        return dx.fit_maxstable(maxima, MODELS["brown"], margins=margins, joint="joint" in kind)

    boot = dx.bootstrap(analyse(daily), 3, seed=2)
    years = np.repeat(np.arange(40), multiplicities(np.arange(40), 2, 1).astype(int))
    again = analyse(daily.copy(data=daily.values.reshape(40, 365, 4)[years].reshape(daily.shape)))
    assert boot.replicates["range"][1] == pytest.approx(again.model.range, rel=1e-4)
    for batched in (False, True):
        levels = boot.apply(lambda fit: fit.joint_return_level(50, PAIR), batched=batched)
        assert levels[1] == pytest.approx(float(again.joint_return_level(50, PAIR)), rel=1e-4)


@pytest.mark.parametrize("kind", ["sitewise", "pooled", "joint"])
def test_normal_draws_have_the_fits_covariance(maxima, kind):
    margins = dx.fit_gev(maxima, pooled=kind == "pooled")
    fit = dx.fit_maxstable(maxima, MODELS["brown"], margins=margins, joint=kind == "joint")
    draws = dx.bootstrap(fit, 4000, method="normal")
    spread = np.log(draws.replicates["range"]).std()
    assert spread == pytest.approx(float(fit.stderr["range"]) / fit.model.range, rel=0.05)
    location = draws.apply(lambda f: f.margins.params.location, batched=True)
    np.testing.assert_allclose(location.std("replicate"), fit.margins.stderr.location, rtol=0.25)
    # Records that reach higher look more dependent, and the draws must know it.
    scale = draws.apply(lambda f: f.margins.params.scale, batched=True)
    assert xr.corr(scale, draws.replicates["range"], "replicate").mean() > 0.2
    sample = draws.apply(lambda f: f.period_maxima(50, PAIR, n=1, seed=0), batched=True)
    assert dict(sample.sizes) == {"replicate": 4000, "draw": 1, "selected": 2}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_joint_risk_equals_the_integrated_density_and_simulation(daily, maxima, model):
    margins = dx.fit_point_process(daily, quantile=0.98, location="1 + soi", covariates=soi(40))
    fit = dx.fit_maxstable(maxima, model, margins=margins)
    level, gev = (
        float(fit.joint_return_level(20, PAIR, soi=-1)),
        margins.at(soi=-1).to_array().values,
    )
    lower = np.log(oracles.frechet(level, *gev[:, [0, 2]]))
    h = (SITES[k].values[2] - SITES[k].values[0] for k in "xy")
    logpdf = oracles.pair_law(type(model).__name__, vars(fit.model), *h)[0]
    a, b = (start + np.linspace(0, 16, 801) for start in lower)
    density = np.exp(logpdf(np.exp(a[:, None]), np.exp(b)) + a[:, None] + b)
    assert integrate.simpson(integrate.simpson(density, x=b), x=a) == pytest.approx(
        1 / 20, rel=1e-4
    )

    three, fields = [*PAIR, {"station": "003"}], fit.simulate(100_000, seed=5, soi=-1)[:, [0, 2, 3]]
    share = (fields > fit.joint_return_level(20, three, soi=-1)).all("station").mean()
    assert share == pytest.approx(0.05, abs=0.0035)
    chance = fit.joint_exceedance([40, 45, 35], three, soi=-1)
    assert chance == pytest.approx(float((fields > [40, 45, 35]).all("station").mean()), abs=0.005)
    longer = fit.period_maxima(50, three, soi=-1, n=2000, seed=1).min("selected")
    direct = fields.values.reshape(2000, 50, 3).max(axis=1).min(axis=1)
    assert stats.ks_2samp(longer, direct).pvalue > 0.001
    assert fit.joint_return_level([10, 50], PAIR, soi=[-1, 0, 1]).shape == (2, 3)


def test_joint_levels_of_minima_mirror_those_of_maxima(maxima):
    warm, cold = (dx.fit_maxstable(s * maxima, dx.Smith(), minima=s < 0) for s in (1, -1))
    level = warm.joint_return_level(30, PAIR)
    assert cold.joint_return_level(30, PAIR) == pytest.approx(-float(level))
    assert cold.joint_exceedance(-level, PAIR) == pytest.approx(1 / 30)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f, d: f.joint_return_level(50, PAIR[:1]), "at least two"),
        (
            lambda f, d: f.joint_return_level(50, [PAIR[0], {"station": "02"}]),
            "nearest valid one is {'station': '002'}",
        ),
        (lambda f, d: f.joint_return_level(1e5, [*PAIR, {"station": "001"}]), "needs n of"),
        (lambda f, d: f.joint_exceedance([1, 2, 3], PAIR), "one for each site"),
        (lambda f, d: dx.fit_maxstable(d, dx.Smith(), margins="ranks", joint=True), "fits a GEV"),
        (
            lambda f, d: dx.fit_maxstable(
                d[:, [0] * 201], dx.Smith(), max_distance=None, joint=True
            ),
            "up to 200",
        ),
    ],
)
def test_bad_input_is_named(maxima, call, message):
    with pytest.raises(dx.InputError, match=message):
        call(dx.fit_maxstable(maxima, dx.Smith()), maxima)


STUDY = """
data.path = "rain.zarr"
covariates.soi.path = "soi.csv"
bootstrap.n = 3
output.path = "out.zarr"
margin_checks = { goodness_of_fit = 19, quantiles = [0.95, 0.99] }
dependence = { model = "Smith", joint = JOINT }
margins = { location = "1 + soi", MARGINS }

[risk]
periods = [50]
at = { soi = [-1, 1] }
joint = { valley = [{ station = "000" }, { station = "002" }] }
"""


@pytest.mark.slow
@expecting("dependence")
@pytest.mark.parametrize(
    ("options", "joint"),
    [({"quantile": 0.98}, False), ({"quantile": 0.98, "pooled": True}, False), ({}, True)],
)
def test_a_study_equals_the_calls_and_resumes(command, scheduler, daily, tmp_path, options, joint):
    daily.chunk(time=5000).to_zarr(tmp_path / "rain.zarr", zarr_format=2)
    rows = (
        f"{1981 + k},{month},{x}" for k, x in enumerate(soi(40).values) for month in range(1, 13)
    )
    (tmp_path / "soi.csv").write_text("\n".join(["year,month,soi", *rows]))
    keys = {"model": '"gev"' if joint else '"point_process"', **options}
    text = STUDY.replace("MARGINS", ", ".join(f"{k} = {v}".lower() for k, v in keys.items()))
    for n in ("2", "3"):
        (tmp_path / "s.toml").write_text(
            text.replace("JOINT", str(joint).lower()).replace("n = 3", f"n = {n}")
        )
        code, printed, errors = command("run", tmp_path / "s.toml", "--scheduler", scheduler)
        assert code == 0 and "Joint return levels" in printed, errors
    maxima, usual = dx.block_maxima(daily), {"location": "1 + soi", "covariates": soi(40)}
    margins = (
        dx.fit_gev(maxima, **usual) if joint else dx.fit_point_process(daily, **usual, **options)
    )
    boot = dx.bootstrap(dx.fit_maxstable(maxima, dx.Smith(), margins=margins, joint=joint), 3)
    tree = xr.open_datatree(tmp_path / "out.zarr", engine="zarr")
    expected = boot.summary(statistic=lambda fit: fit.joint_return_level(50, PAIR, soi=[-1, 1]))
    np.testing.assert_allclose(
        tree["joint_return_levels/joint_return_level"].squeeze(), expected, rtol=1e-5
    )
    assert {"goodness_of_fit", "threshold_scan", "return_levels"} <= set(tree)


@pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
@pytest.mark.parametrize(
    ("limits", "of_estimates", "of_errors"),
    [
        (["_MIN_ROUGH_TERMS"], 1e-8, 1e-4),
        (["MIN_TERMS"], 1e-8, 1e-4),
        (["MIN_TERMS", "ONE_PASS_TERMS"], 1e-4, 1e-2),
    ],
)
def test_the_short_cuts_of_large_fits_keep_their_accuracy(
    limits, of_estimates, of_errors, monkeypatch
):
    field = gumbel_field(ny=30, nx=30, n=30)
    plain = dx.fit_maxstable(field, dx.BrownResnick())
    for name in limits:
        monkeypatch.setattr(f"dxtreme.maxstable.fitting.likelihood.{name}", 0)
    quick = dx.fit_maxstable(field, dx.BrownResnick())
    assert not quick.params.equals(plain.params)
    xr.testing.assert_allclose(quick.params, plain.params, rtol=of_estimates)
    xr.testing.assert_allclose(quick.stderr, plain.stderr, rtol=of_errors)
    assert quick.loglik == pytest.approx(plain.loglik, rel=1e-6)
