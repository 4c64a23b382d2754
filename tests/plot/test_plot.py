import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from samples import gev_series, gumbel_field, stations
from scipy import stats

import dxtreme as dx
from dxtreme.errors import UnsupportedError


@pytest.fixture(scope="module")
def maxima():
    return gumbel_field().assign_attrs(units="mm")


def test_a_map_shows_each_value_at_its_place(maxima):
    fit, (_, ax) = dx.fit_gev(maxima), plt.subplots()
    assert dx.plot.return_level_map(fit, 50, ax=ax) is ax
    np.testing.assert_allclose(ax.collections[0].get_array(), fit.return_level(50))
    assert ax.collections[0].colorbar.ax.get_ylabel() == "50-year return level (mm)"
    values = stations()["elevation"]
    points = dx.plot.site_map(values).collections[0]
    np.testing.assert_allclose(points.get_offsets(), np.c_[values.x, values.y])


@pytest.mark.parametrize("lon", [[0, 10, 340, 350], [170, 179, -170, -160]])
def test_a_region_across_a_seam_stays_whole(lon):
    values = xr.DataArray(np.tile(lon, (2, 1)) * 1.0, {"lat": [50.0, 40], "lon": lon})
    mesh = dx.plot.site_map(values).collections[0]
    edges = mesh.get_coordinates()[0, :, 0]
    assert (np.diff(edges) > 0).all() and np.ptp(edges) < 45
    assert (((mesh.get_array()[0] - edges[:-1]) % 360) < np.diff(edges)).all()


def test_a_rotated_pole_is_drawn_by_its_true_positions(data_dir):
    tas = dx.open_dataset(data_dir / "formats" / "cordex_rotated_pole.nc")["tas"]
    ax = dx.plot.site_map(tas)
    assert ax.get_ylim() == pytest.approx((float(tas.lat.min()), float(tas.lat.max())), abs=1)


@pytest.mark.parametrize("sign", [1, -1])
def test_return_levels_and_qq_show_the_fit_of_the_chosen_site(sign):
    data = sign * gev_series(sites=3).assign_coords(site=list("abc"))
    fit = dx.fit_gev(data.chunk(site=1), minima=sign < 0)
    p = fit.params.sel(site="b").compute()
    law = stats.genextreme(-float(p["shape"]), float(p.location), float(p.scale))
    curve, observed = dx.plot.return_levels(fit, {"site": "b"}).lines
    np.testing.assert_allclose(sign * curve.get_ydata(), law.isf(1 / curve.get_xdata()))
    np.testing.assert_allclose(sign * observed.get_ydata(), np.sort(sign * data[:, 1]))
    points = dx.plot.qq(fit, {"site": "b"}).lines[1].get_ydata()
    np.testing.assert_allclose(points, np.sort(-np.log(-law.logcdf(sign * data[:, 1]))))


def test_a_trend_surface_is_drawn_at_one_of_its_sites(maxima):
    fit, site = dx.fit_gev(maxima + maxima.x, location="1 + x", pooled=True), {"x": 4, "y": 1}
    curve = dx.plot.return_levels(fit, site).lines[0]
    np.testing.assert_allclose(curve.get_ydata(), fit.return_level(curve.get_xdata()).sel(site))
    points = dx.plot.qq(fit, site).lines[1].get_ydata()
    np.testing.assert_allclose(points, np.sort(np.log(fit.to_frechet().sel(site))))


def test_the_curves_of_an_anisotropic_fit_enclose_every_direction():
    field = gumbel_field(ratio=0.5, angle=0.6)
    fit = dx.fit_maxstable(field, dx.BrownResnick(ratio=None, angle=None))
    lines = dx.plot.extremal_coefficient(dx.extremal_coefficient(field, bins=4), fit).lines
    every = fit.extremal_coefficient(lines[1].get_xdata(), np.linspace(0, np.pi, 500))
    assert "weakest" in lines[1].get_label()
    np.testing.assert_allclose(lines[1].get_ydata(), every.max("direction"), atol=1e-4)
    np.testing.assert_allclose(lines[2].get_ydata(), every.min("direction"), atol=1e-4)
    limit = dx.plot.chi(dx.chi(field, [0.8, 0.9], bins=4), fit).lines[2].get_ydata()
    assert 0 < limit[-1] < limit[0] < 1


def test_dollars_from_files_are_not_mathematics(maxima):
    values = maxima.mean("time").assign_attrs(long_name=r"$\nosuchmacro$", units="$_$")
    figure = dx.plot.site_map(values.assign_coords(name="$^$")).figure
    figure.canvas.draw()
    assert figure.axes[0].collections[0].colorbar.ax.get_ylabel() == r"\$\nosuchmacro\$ (\$_\$)"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: dx.plot.site_map(m), "all of 'time'"),
        (lambda m: dx.plot.return_levels(dx.fit_gev(m)), "several sites"),
        (lambda m: dx.plot.parameter_map(dx.fit_gev(m), "range"), "location, scale, shape"),
        (lambda m: dx.plot.qq(dx.fit_gev(m.where(m.x > 0)), {"x": 0, "y": 0}), "no fit"),
        (lambda m: dx.plot.surface(m), "one or two covariates"),
    ],
)
def test_what_cannot_be_drawn_is_named(maxima, call, message):
    with pytest.raises(dx.InputError, match=message):
        call(maxima)


def heavy_tail(shape):
    """Thirty simulated years at the exact quantiles of a GEV, in a random order."""
    chances = np.random.default_rng(0).permutation((np.arange(30) + 0.5) / 30)
    values = stats.genextreme(-shape, 35, 9).ppf(chances)
    return xr.DataArray(values, {"time": np.arange(1990, 2020)})


def share_of_axis(ax, values):
    """The share of the vertical axis that the values fill. They must all be in sight."""
    points = [[ax.get_xlim()[0], float(value)] for value in (np.min(values), np.max(values))]
    low, high = (ax.transData + ax.transAxes.inverted()).transform(points)[:, 1]
    assert low > 0 and high < 1
    return high - low


@pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
@pytest.mark.parametrize(("shape", "sign"), [(0.3, 1), (0.9, 1), (0.5, -1)])
def test_the_record_stays_readable_beside_a_heavy_tail(shape, sign):
    record = sign * heavy_tail(shape)
    plain = dx.fit_gev(record, minima=sign < 0)
    assert share_of_axis(dx.plot.return_levels(plain), record) > 0.25
    fit = dx.fit_gev(record, location="1 + year", minima=sign < 0)
    found = dx.attribute(fit, factual={"year": 2019}, counterfactual={"year": 1990}, period=50)
    for figure in (dx.plot.attribution_curves, dx.plot.attribution_trend):
        ax = figure(fit, found)
        assert share_of_axis(ax, record) > 0.2
        assert min(ax.get_ylim()) < found["level"] < max(ax.get_ylim())


def test_the_bands_of_an_attribution_have_its_confidence():
    fit = dx.fit_gev(heavy_tail(0.1), location="1 + year")
    climates = {"factual": {"year": 2019}, "counterfactual": {"year": 1990}}
    ax = dx.plot.attribution_curves(fit, dx.attribute(fit, **climates, period=20, confidence=0.995))
    x, y = ax.collections[0].get_paths()[0].vertices.T
    limits = fit.return_level_interval(x.min(), year=2019, confidence=0.995)
    np.testing.assert_allclose(np.unique(y[x == x.min()]), limits, rtol=1e-4)
    assert "99.5% limits" in ax.get_xlabel()


def test_an_infinite_limit_is_shaded_to_the_edge():
    period = xr.DataArray([1.0, 10, 100], {"days": [1, 3, 5]})
    limits = xr.concat([period / 2, (2 * period).where(period < 100, np.inf)], "bound")
    ax = dx.plot.spell_return_periods(period, limits=limits)
    assert share_of_axis(ax, period) > 0.25
    assert ax.collections[0].get_paths()[0].contains_point((4.99, ax.get_ylim()[1]))


def test_a_figure_refuses_a_fit_of_the_wrong_kind():
    maxima = gumbel_field(ny=3, nx=3)
    margins = dx.fit_gev(maxima, shape=0)
    dependence = dx.fit_maxstable(maxima, dx.BrownResnick(smooth=1), margins="ranks")
    site = {"x": 0, "y": 0}
    for draw in (
        lambda: dx.plot.return_levels(dependence, site),
        lambda: dx.plot.return_level_map(dependence, 100),
        lambda: dx.plot.dependence_map(margins, site),
        lambda: dx.plot.extremal_coefficient(dx.extremal_coefficient(maxima), margins),
        lambda: dx.plot.traces(margins, site),
    ):
        with pytest.raises(UnsupportedError, match="This figure needs"):
            draw()


def test_a_title_names_the_selection_and_not_the_placeholders_of_grib():
    values = gumbel_field(ny=2, nx=2).sel(time=1970)
    download = values.assign_coords(number=0, expver="0001", surface=0.0)
    assert dx.plot.site_map(download).get_title() == "time 1970"
    assert dx.plot.site_map(values.assign_coords(number=3)).get_title() == "time 1970, number 3"
