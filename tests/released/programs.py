"""Programs written against the released interface, on simulated data, and that interface itself.

`record.py` runs them with the release, and `test_released.py` with the present code.
"""

import functools
import inspect
import json
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from samples import daily_rain, grid, gumbel_field, simulated_heat, simulated_summers, soi

import dxtreme as dx

MARKOV = dx.HeatwaveModel(weights="markov", below="1 + year")
CHAINS = {"chains": 2, "draws": 30, "warmup": 30, "seed": 0}
PLACES = [{"x": 0, "y": 0}, {"x": 1, "y": 1}]
STUDY = """data = {path = "maxima.zarr"}
bootstrap = {n = 3}
output = {path = "study.zarr"}
cluster = {workers = 1}
"""


def simulated_maxima():
    """As the releases simulated them. Rounding decided the order in which they drew these sites."""
    values = json.loads(Path(__file__).with_name("maxima.json").read_text())
    return gumbel_field(ny=3, nx=4).copy(data=values).assign_coords(time=1981 + np.arange(40))


@functools.cache
def data(name):
    """Rounded, so that the last bits of another processor's simulation change no checksum."""
    makers = {
        "maxima": simulated_maxima,
        "rain": lambda: daily_rain(grid(2, 2)),
        "sea": lambda: simulated_summers(2, 2, years=20),
        "heat": lambda: simulated_heat(
            dx.HeatwaveModel(weights="markov", alpha=0.4, gamma=0.5), years=30, sites=2
        ),
    }
    return makers[name]().round(5).rename(name)


def two_step(rain):
    margins = dx.fit_point_process(rain, quantile=0.97)
    return dx.fit_maxstable(dx.block_maxima(rain), dx.Smith(), margins=margins)


#: By name: the data, the fit, and a quantity that users read off it.
FITS = {
    "gev": (
        "maxima",
        lambda d: dx.fit_gev(d, location="1 + soi", covariates=soi(40)),
        lambda f: f.return_level([10, 100], soi=1),
    ),
    "lmoments": (
        "maxima",
        lambda d: dx.fit_gev(d, method="lmoments"),
        lambda f: f.return_period(33),
    ),
    "pooled": (
        "maxima",
        lambda d: dx.fit_gev(d, location="1 + x", pooled=True),
        lambda f: f.return_level(50),
    ),
    "gpd": (
        "rain",
        lambda d: dx.fit_gpd(d, threshold=8, run_length=1),
        lambda f: f.return_level(50),
    ),
    "two_step": ("rain", two_step, lambda f: f.joint_return_level(20, PLACES)),
    "regions": (
        "maxima",
        lambda d: dx.fit_maxstable(d, dx.Smith(), regions=xr.where(d.x < 2, "west", "east")),
        lambda f: f.extremal_coefficient([1, 2]),
    ),
    "joint": (
        "maxima",
        lambda d: dx.fit_maxstable(d, dx.BrownResnick(), joint=True),
        lambda f: f.margins.return_level(50),
    ),
    "ranks": (
        "maxima",
        lambda d: dx.fit_maxstable(d, dx.ExtremalT(dof=3, smooth=1), margins="ranks"),
        lambda f: f.concurrence([1, 2]),
    ),
    "local": (
        "maxima",
        lambda d: dx.fit_local(d, dx.Smith(), radius=3),
        lambda f: f.extremal_coefficient(1),
    ),
    "conditional": (
        "sea",
        lambda d: dx.fit_conditional(d, dx.ConditionalModel(separable=True, beta=0.5), days=3),
        lambda f: f.at()["mu"],
    ),
    "heatwaves": (
        "heat",
        lambda d: dx.fit_heatwaves(d, MARKOV, method="pairwise"),
        lambda f: f.probability(3, quantile=0.96, year=2000),
    ),
}


def numbers(value):
    """Any result as one flat list."""
    parts = [value[k] for k in sorted(value)] if isinstance(value, xr.Dataset) else [value]
    return [float(x) for part in parts for x in np.ravel(part)]


def answers(name, boot):
    """What users read off a fit and its bootstrap."""
    fit = boot.fit
    found = {"params": fit.params, "stderr": fit.stderr, "replicates": boot.replicates}
    found |= {"quantity": FITS[name][2](fit), "limits": boot.intervals(0.5, method="basic")}
    return {key: numbers(value) for key, value in found.items()}


def summaries():
    """The methods that fit no model."""
    maxima, sea = data("maxima"), data("sea")
    found = {
        "theta": dx.extremal_coefficient(maxima)["theta"],
        "concurrence": dx.concurrence_probability(maxima, origin={"x": 1, "y": 1})["p"],
        "chi": dx.chi(sea, 0.95)["chi"],
        "scan": dx.threshold_scan(data("rain"), quantiles=[0.95, 0.98])["shape"],
        "profile": dx.fit_gev(maxima).return_level_interval(50),
        "simulated": dx.simulate(dx.BrownResnick(range=2, smooth=1), grid(2, 2), 3, seed=1),
    }
    return {key: numbers(value) for key, value in found.items()}


def stability_test():
    series = dx.simulate(dx.BrownResnick(range=3, smooth=1), grid(2, 2), 800, seed=1)
    return dx.maxstability_test(series.round(5), block=20, n=20, seed=1)


def interface():
    """For each public function and method its parameters, and for any other name None."""
    public = {name: getattr(dx, name) for name in dx.__all__ if name != "plot"}
    public |= {f"plot.{name}": getattr(dx.plot, name) for name in dx.plot.__all__}
    for name, kind in list(public.items()):
        if inspect.isclass(kind) and not issubclass(kind, BaseException):
            members = (member for member in dir(kind) if not member.startswith("_"))
            public |= {f"{name}.{member}": getattr(kind, member) for member in members}
    # Results are made by fits and never by users, so their constructors are no interface.
    return {
        name: _parameters(value) if inspect.isfunction(value) or _is_model(value) else None
        for name, value in public.items()
    }


def _is_model(value):
    return inspect.isclass(value) and not (
        issubclass(value, BaseException) or hasattr(value, "save")
    )


def _parameters(function):
    return [
        f"{p.name} {p.kind.name} {'' if p.default is p.empty else repr(p.default)}".strip()
        for p in inspect.signature(function).parameters.values()
    ]


def command_interface(app, study):
    """The flags of each subcommand, and the keys of a study file."""
    import typer

    commands = typer.main.get_command(app).commands
    flags = [
        f"{name} {flag}"
        for name, command in commands.items()
        for parameter in command.params
        for flag in (*parameter.opts, *parameter.secondary_opts)
    ]
    return sorted([*flags, *_keys(study.model_json_schema(), None, "")])


def _keys(schema, node, path):
    node = schema if node is None else node
    if "$ref" in node:
        yield from _keys(schema, schema["$defs"][node["$ref"].rsplit("/", 1)[1]], path)
    for other in (*node.get("anyOf", ()), node.get("items"), node.get("additionalProperties")):
        if isinstance(other, dict):
            yield from _keys(schema, other, path)
    for name, child in node.get("properties", {}).items():
        yield f"{path}{name}"
        yield from _keys(schema, child, f"{path}{name}.")


def write_study(folder):
    maxima = data("maxima").assign_coords(time=pd.date_range("1981", periods=40, freq="YS"))
    if not (folder / "maxima.zarr").exists():
        maxima.to_zarr(folder / "maxima.zarr", zarr_format=2)
    (folder / "study.toml").write_text(STUDY)
