"""What is installed with the package, and the files that repeat its metadata."""

import tomllib
import urllib.request
from pathlib import Path

import pytest
import yaml

import dxtreme as dx
from dxtreme.study.cluster import connect
from dxtreme.study.settings import Cluster

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
CONDA_NAMES = {
    "cf-xarray": "cf_xarray",
    "dask[array]": "dask-core",
    "matplotlib": "matplotlib-base",
}


def test_the_conda_recipe_has_the_version_and_the_dependencies_of_the_package():
    recipe = yaml.safe_load((ROOT / "deploy/conda/recipe.yaml").read_text())
    bounds = dict(each.lower().split(">=") for each in PROJECT["dependencies"])
    expected = {f"{CONDA_NAMES.get(name, name)} >={bound}" for name, bound in bounds.items()}
    assert set(recipe["requirements"]["run"]) == expected | {"python >=${{ python_min }}"}
    assert recipe["context"]["version"] == dx.__version__
    assert f">={recipe['context']['python_min']}" == PROJECT["requires-python"]


def test_the_workflow_checks_the_oldest_and_the_newest_python_that_are_claimed():
    claimed = [each.split()[-1] for each in PROJECT["classifiers"] if ":: Python ::" in each]
    workflow = yaml.safe_load((ROOT / ".github/workflows/ci.yml").read_text())
    jobs = workflow["jobs"]["versions"]["strategy"]["matrix"]["include"]
    assert [job["python"] for job in jobs] == [claimed[0], claimed[-1]]


@pytest.mark.system
def test_the_dashboard_answers_on_loopback():
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with connect(Cluster(workers=1)) as client:
        assert client.dashboard_link.startswith("http://127.0.0.1:")
        with direct.open(client.dashboard_link, timeout=60) as answer:
            page = answer.read().decode()
    # Without bokeh the same address answers too, with a page that asks for it.
    assert "Bokeh.set_log_level" in page
