"""What the command says about awkward input, and that its advice works when it is followed."""

import ast
import contextlib
import html
import json
import pickle
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import dxtreme as dx
from dxtreme.doubts import from_json, to_json
from dxtreme.study.flags import OF_ATTRIBUTE, OF_FIT
from dxtreme.study.spelling import with_spelling

YEARS = np.arange(1941, 2021)


@pytest.fixture
def fit(command, scheduler, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(options):
        usual = ["--scheduler", scheduler] + ["--output", "out.zarr"] * ("--output" not in options)
        return command("fit", *shlex.split(options), *usual)

    return call


def gumbel(*shape):
    return np.random.default_rng(0).gumbel(30, 2, shape)


def write_stations(values, times=YEARS, names="A"):
    index = pd.Index(times, name="year" if times.dtype.kind == "i" else "date")
    pd.DataFrame(values, index, list(names)).to_csv("values.csv")


def codes(errors):
    return re.findall(r"^warning: .* \[(\w+)\]$", errors, re.MULTILINE)


@pytest.mark.slow
def test_one_station_gets_its_margins(fit, command, tmp_path):
    write_stations(values := gumbel(80))
    (tmp_path / "sites.csv").write_text("station,lat,lon\nA,40,-100\n")
    code, text, errors = fit("values.csv --sites sites.csv")
    assert (code, errors) == (0, "") and "there is only one site" in text
    level, lower, upper = map(
        float, re.search(r"^100-year level +(.*)", text, re.MULTILINE)[1].split()
    )
    expected = stats.genextreme(*stats.genextreme.fit(values, 0, loc=30, scale=2)).ppf(0.99)
    assert level == round(expected, 1) and lower < level < upper
    assert fit("values.csv --sites sites.csv --no-dependence")[1].endswith(text[-200:])
    code, text, _ = fit("values.csv --sites sites.csv --bootstrap 20")
    boot = dx.load("out.zarr", group="bootstrap")
    assert code == 0 and "20 replicates" in text
    xr.testing.assert_allclose(boot.replicates, dx.bootstrap(dx.load("out.zarr"), 20).replicates)
    assert command("report", "out.zarr")[0] == 0
    page = (tmp_path / "out.html").read_text()
    assert (
        f"100 years is {level:.1f}" in page and "Not drawn" not in page and "left out" not in page
    )


@pytest.mark.slow
def test_stations_without_positions_get_their_margins(fit, command, tmp_path):
    write_stations(values := gumbel(80, 3), names="ABC")
    code, text, _ = fit("values.csv")
    assert code == 0 and "no two sites with positions" in text
    expected = stats.genextreme.fit(values[:, 2], 0, loc=30, scale=2)[1]
    location = dx.load("out.zarr").params["location"].sel(station="C")
    assert float(location) == pytest.approx(expected, rel=1e-4)
    assert command("report", "out.zarr")[0] == 0
    assert "Not drawn" not in (tmp_path / "out.html").read_text()
    for options in ("--max-distance 5", "--max-distance 5 --no-dependence"):
        code, _, errors = fit(f"values.csv {options}")
        assert code == 2 and "dependence.max_distance" in errors


@pytest.mark.slow
def test_terminal_store_and_report_show_one_list_and_a_trend_cures_it(fit, command, tmp_path):
    write_stations(gumbel(80) + 0.1 * (YEARS - 1980))
    _, text, errors = first = fit("values.csv")
    assert fit("values.csv") == first
    doubts = dx.load("out.zarr").doubts
    stored = json.loads(xr.open_datatree("out.zarr", engine="zarr").attrs["dxtreme_doubts"])
    assert codes(errors) == [d.code for d in doubts] == [d["code"] for d in stored] != []
    assert all((text + errors).count(doubt.finding) == 1 for doubt in doubts)
    command("report", "out.zarr")
    page = html.unescape((tmp_path / "out.html").read_text())
    shown = re.findall(r'<li title="(\w+)">(.*)</li>', page)
    assert [f"warning: {text} [{code}]" for code, text in shown] == errors.splitlines()

    assert "--trend year" in errors and fit("values.csv --trend year --overwrite")[::2] == (0, "")
    slope = dx.load("out.zarr").params["location_coef"].sel(location_term="year").item()
    assert slope == pytest.approx(0.1, abs=0.03)

    months = pd.date_range("1951", "2020-12", freq="MS", name="date")
    pd.DataFrame({"a": months.month, "b": months.year / 10}, months).to_csv("index.csv")
    options = "values.csv --trend index.csv --overwrite"
    for advice, cure in (("--trend-column", "b"), ("--start", "1951")):
        code, _, errors = fit(options)
        assert code == 2 and advice in errors
        options += f" {advice} {cure}"
    assert fit(options)[0] == 0
    slope = dx.load("out.zarr").params["location_coef"].sel(location_term="index").item()
    assert slope == pytest.approx(1, abs=0.3)


@pytest.mark.slow
def test_a_missing_code_can_be_named(fit):
    values = gumbel(80)
    write_stations(np.where(YEARS % 20 == 0, 99.9, values))
    assert "--missing" in fit("values.csv")[2]
    assert fit("values.csv --missing 99.9 --overwrite")[::2] == (0, "")
    assert dx.load("out.zarr").n.item() == 76


@pytest.mark.slow
def test_a_record_of_wet_days_can_be_fitted_in_both_advised_ways(fit, command, scheduler, tmp_path):
    days, rng = pd.date_range("1961", "2020-12-31"), np.random.default_rng(0)
    wet = pd.Series(rng.exponential(8, len(days)), days)[rng.random(len(days)) < 0.3]
    write_stations(wet.to_numpy(), wet.index)
    errors = fit("values.csv")[2]
    assert "--min-coverage" in errors and "margins.years" in errors
    assert fit("values.csv --min-coverage 0")[0] == 0
    maxima = xr.open_zarr("out.zarr", group="maxima")["value"].squeeze()
    np.testing.assert_allclose(maxima, wet.groupby(wet.index.year).max())
    (tmp_path / "study.toml").write_text(
        'data.path = "values.csv"\noutput.path = "peaks.zarr"\n'
        'margins = { model = "gpd", threshold = 20, years = 60 }'
    )
    assert command("run", "study.toml", "--scheduler", scheduler)[0] == 0
    assert dx.load("peaks.zarr").params["rate"].item() == pytest.approx((wet > 20).sum() / 60)


@pytest.mark.slow
def test_a_further_dimension_can_be_selected(fit):
    coords = {"time": YEARS, "level": [500, 850], "y": [0.0], "x": [0.0, 1.0]}
    xr.DataArray(gumbel(80, 2, 1, 2), coords, name="wind").to_netcdf("wind.nc")
    assert "--select DIM=LABEL" in fit("wind.nc")[2]
    assert fit("wind.nc --select level=850 --no-dependence")[0] == 0
    assert dx.load("out.zarr").params["level"] == 850


@pytest.mark.parametrize("name", ["sst.nc", "sst.CSV", "sst.tif/", "sst.zarr.zip"])
def test_an_output_named_like_a_file_is_refused_before_any_work(fit, tmp_path, name):
    code, _, errors = fit(f"absent.nc --output {name}")
    assert code == 2 and "Name it sst.zarr" in errors and not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_advised_file_can_be_made_and_an_old_name_resumes(fit, command, tmp_path):
    write_stations(gumbel(80))
    advised = [
        fit(f"values.csv --output out.{end}")[2].split("dxtreme ")[1] for end in ("nc", "csv")
    ]
    fit("values.csv")
    assert [command(*line.split())[0] for line in advised] == [0, 0]
    levels = dx.load("out.zarr").return_level([10, 100]).squeeze()
    np.testing.assert_allclose(xr.load_dataset("out.nc")["return_level"].squeeze(), levels)
    np.testing.assert_allclose(pd.read_csv("out.csv")["return_level"], levels)
    (tmp_path / "out.nc").unlink()
    (tmp_path / "out.zarr").rename(tmp_path / "out.nc")
    assert fit("values.csv --output out.nc")[0] == 0


def spelled(advised, *tables):
    """What the command adds to a message that advises this."""
    return with_spelling(dx.InputError("Change it.", advises=[advised]), tables)[
        len("Change it. ") :
    ]


def test_a_key_is_spelled_for_the_kind_of_study():
    assert spelled("months") == "As options: --months. In a study file: maxima.months."
    assert spelled("months", "heatwaves") == "In a study file: heatwaves.months."
    assert spelled("below", "heatwaves") == "In a study file: heatwaves.parameters.below."
    assert spelled("bootstrap.block") == "In a study file: bootstrap.block."
    assert spelled(("by", None)) == 'In a study file: margins.by = "none".'
    assert spelled(("ratio", None)) == 'In a study file: dependence.parameters.ratio = "estimate".'
    assert spelled("storms.period", "storms") == "In a study file: storms.period."


def test_an_error_names_the_flag_of_its_own_subcommand():
    error = dx.InputError("Choose one.", advises=["read_index.column"])
    assert "--trend-column." in with_spelling(error, (), OF_FIT)
    assert "--index-column." in with_spelling(error, (), OF_ATTRIBUTE)


def test_the_words_of_a_message_decide_nothing():
    message = "No file at /data/min_n.nc, whatever months= and period= are."
    assert with_spelling(dx.InputError(message)) == message


def test_advice_survives_a_worker_and_a_store():
    advises = ("min_coverage", ("by", None))
    error = pickle.loads(pickle.dumps(dx.InputError("Change it.", advises=advises)))
    assert (str(error), error.advises) == ("Change it.", advises)
    doubt = dx.Doubt("trend", "It rises.", "Change it.", advises=advises)
    assert from_json(to_json([doubt]))[0].advises == advises
    released = '[{"code": "trend", "finding": "It rises.", "advice": "Change it."}]'
    assert from_json(released) == [doubt]


def test_the_command_can_spell_all_that_the_source_advises():
    advised = set()
    for path in Path(dx.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.keyword) and node.arg == "advises":
                with contextlib.suppress(ValueError):  # It is computed.
                    advised.update(ast.literal_eval(node.value))
    assert len(advised) > 50
    kinds = ("maxima", "conditional", "heatwaves")
    assert [each for each in advised if not any(spelled(each, kind) for kind in kinds)] == []


def test_inspect_describes_files_that_cannot_be_fitted(command, tmp_path):
    static = xr.Dataset({"height": ("cell", [1.0, 2.0]), "name": ("cell", ["a", "b"])})
    static.to_netcdf(tmp_path / "static.nc")
    odd = ("time", [1, 2], {"units": "fortnights since 2000-01-01"})
    xr.Dataset({"rain": ("time", [1.0, 2.0])}, {"time": odd}).to_netcdf(tmp_path / "odd.nc")
    xr.Dataset({"rain": ("time", [])}, {"time": []}).to_netcdf(tmp_path / "empty.nc")
    for name, words in (
        ("static.nc", ["height", "name", "2 cell", "no time axis"]),
        ("odd.nc", ["rain", "fortnights"]),
        ("empty.nc", ["no time steps"]),
    ):
        code, text, _ = command("inspect", tmp_path / name)
        assert code == 0 and all(word in text for word in [*words, "Cannot fit"]), text
    assert command("inspect", tmp_path / "absent.nc")[0] == 2
    assert command("inspect", tmp_path / "odd.nc", "--var", "snow")[0] == 2


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("formats/reduced.nc", ["sst [", "anom [", "err [", "ice [", "one step, 1981-12-31"]),
        ("formats/era5_1990.nc", ["t2m [K]", "89 latitude", "Cannot fit"]),
        ("swiss_rain_maxima.csv", ["47 time x 79 station", "margins alone"]),
        ("swiss_stations.csv", ["79 rows"]),
        ("enso/oni.ascii.txt", ["TOTAL", "ANOM"]),
        ("gmst.dat", ["yearly values"]),
    ],
)
def test_inspect_describes_real_files(command, data_dir, name, words):
    code, text, _ = command("inspect", data_dir / name)
    assert code == 0 and all(word in text for word in words), text
