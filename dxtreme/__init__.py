"""Statistics of spatial extremes on grids too large for one machine.

Only the names listed in `__all__` are public. They are imported on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dxtreme import plot
    from dxtreme.concurrence.area import concurrence_area
    from dxtreme.concurrence.closed_forms import (
        ball_concurrence,
        chentsov_concurrence,
        extremal_process_concurrence,
        logistic_concurrence,
        max_linear_concurrence,
    )
    from dxtreme.concurrence.contrast import concurrence_contrast
    from dxtreme.concurrence.monte_carlo import model_concurrence
    from dxtreme.concurrence.probability import concurrence_probability, joint_concurrence
    from dxtreme.concurrence.scenarios import hitting_scenario
    from dxtreme.conditional.fit import conditional_loglik, fit_conditional
    from dxtreme.conditional.model import ConditionalModel
    from dxtreme.conditional.result import ConditionalFit
    from dxtreme.data.indices import read_index
    from dxtreme.data.maxima import block_maxima
    from dxtreme.data.reading import open_dataset
    from dxtreme.data.stations import read_stations
    from dxtreme.doubts import Doubt
    from dxtreme.empirical.chi import chi
    from dxtreme.empirical.serial import serial_extremal_coefficient
    from dxtreme.errors import DxtremeWarning, InputError, OutputExistsError, StorageError
    from dxtreme.heatwaves.fit import fit_heatwaves
    from dxtreme.heatwaves.model import HeatwaveModel
    from dxtreme.heatwaves.result import HeatwaveFit
    from dxtreme.inference.comparison import compare
    from dxtreme.inference.discoveries import false_discovery
    from dxtreme.inference.replicates import Bootstrap
    from dxtreme.inference.resampling import bootstrap
    from dxtreme.loading import load
    from dxtreme.margins.gev import fit_gev
    from dxtreme.margins.gev_result import GevFit
    from dxtreme.margins.pooled import PooledFit
    from dxtreme.margins.threshold_result import GpdFit, PointProcessFit
    from dxtreme.margins.threshold_scan import threshold_scan
    from dxtreme.margins.thresholds import fit_gpd, fit_point_process
    from dxtreme.maxstable.coefficients import extremal_coefficient
    from dxtreme.maxstable.correlated_models import ExtremalT, GeometricGaussian, Schlather
    from dxtreme.maxstable.fit import fit_maxstable, pairwise_loglik
    from dxtreme.maxstable.local import LocalFit, fit_local
    from dxtreme.maxstable.power_models import BrownResnick, Smith
    from dxtreme.maxstable.result import MaxStableFit
    from dxtreme.maxstable.simulation import simulate
    from dxtreme.maxstable.stability import maxstability_test
    from dxtreme.maxstable.stability_result import MaxStabilityTest

__version__ = "0.1.0"

_MODULES = {
    "Bootstrap": "inference.replicates",
    "BrownResnick": "maxstable.power_models",
    "ConditionalFit": "conditional.result",
    "ConditionalModel": "conditional.model",
    "Doubt": "doubts",
    "DxtremeWarning": "errors",
    "ExtremalT": "maxstable.correlated_models",
    "GeometricGaussian": "maxstable.correlated_models",
    "GevFit": "margins.gev_result",
    "GpdFit": "margins.threshold_result",
    "HeatwaveFit": "heatwaves.result",
    "HeatwaveModel": "heatwaves.model",
    "InputError": "errors",
    "LocalFit": "maxstable.local",
    "MaxStabilityTest": "maxstable.stability_result",
    "MaxStableFit": "maxstable.result",
    "OutputExistsError": "errors",
    "PointProcessFit": "margins.threshold_result",
    "PooledFit": "margins.pooled",
    "Schlather": "maxstable.correlated_models",
    "Smith": "maxstable.power_models",
    "StorageError": "errors",
    "ball_concurrence": "concurrence.closed_forms",
    "block_maxima": "data.maxima",
    "bootstrap": "inference.resampling",
    "chentsov_concurrence": "concurrence.closed_forms",
    "chi": "empirical.chi",
    "compare": "inference.comparison",
    "concurrence_area": "concurrence.area",
    "concurrence_contrast": "concurrence.contrast",
    "concurrence_probability": "concurrence.probability",
    "conditional_loglik": "conditional.fit",
    "extremal_coefficient": "maxstable.coefficients",
    "extremal_process_concurrence": "concurrence.closed_forms",
    "false_discovery": "inference.discoveries",
    "fit_conditional": "conditional.fit",
    "fit_gev": "margins.gev",
    "fit_gpd": "margins.thresholds",
    "fit_heatwaves": "heatwaves.fit",
    "fit_local": "maxstable.local",
    "fit_maxstable": "maxstable.fit",
    "fit_point_process": "margins.thresholds",
    "hitting_scenario": "concurrence.scenarios",
    "joint_concurrence": "concurrence.probability",
    "load": "loading",
    "logistic_concurrence": "concurrence.closed_forms",
    "max_linear_concurrence": "concurrence.closed_forms",
    "maxstability_test": "maxstable.stability",
    "model_concurrence": "concurrence.monte_carlo",
    "open_dataset": "data.reading",
    "pairwise_loglik": "maxstable.fit",
    "read_index": "data.indices",
    "read_stations": "data.stations",
    "serial_extremal_coefficient": "empirical.serial",
    "simulate": "maxstable.simulation",
    "threshold_scan": "margins.threshold_scan",
}

__all__ = [
    "Bootstrap",
    "BrownResnick",
    "ConditionalFit",
    "ConditionalModel",
    "Doubt",
    "DxtremeWarning",
    "ExtremalT",
    "GeometricGaussian",
    "GevFit",
    "GpdFit",
    "HeatwaveFit",
    "HeatwaveModel",
    "InputError",
    "LocalFit",
    "MaxStabilityTest",
    "MaxStableFit",
    "OutputExistsError",
    "PointProcessFit",
    "PooledFit",
    "Schlather",
    "Smith",
    "StorageError",
    "ball_concurrence",
    "block_maxima",
    "bootstrap",
    "chentsov_concurrence",
    "chi",
    "compare",
    "concurrence_area",
    "concurrence_contrast",
    "concurrence_probability",
    "conditional_loglik",
    "extremal_coefficient",
    "extremal_process_concurrence",
    "false_discovery",
    "fit_conditional",
    "fit_gev",
    "fit_gpd",
    "fit_heatwaves",
    "fit_local",
    "fit_maxstable",
    "fit_point_process",
    "hitting_scenario",
    "joint_concurrence",
    "load",
    "logistic_concurrence",
    "max_linear_concurrence",
    "maxstability_test",
    "model_concurrence",
    "open_dataset",
    "pairwise_loglik",
    "plot",
    "read_index",
    "read_stations",
    "serial_extremal_coefficient",
    "simulate",
    "threshold_scan",
]


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module("dxtreme.plot")
    if name not in _MODULES:
        raise AttributeError(f"module 'dxtreme' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"dxtreme.{_MODULES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
