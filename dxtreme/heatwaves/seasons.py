"""The censored Pareto margin (2.1), and whole seasons drawn under it. Arrays in, arrays out."""

from typing import Any

import numpy as np

from dxtreme.kernels.heatwave_model import draw_seasons
from dxtreme.margins.distributions.gev import from_log_frechet, log_frechet
from dxtreme.margins.sitewise import Arrays

_NAMES = ("below", "scale", "shape", "alpha", "gamma")


def tail_probability(excess: Any, below: Any, scale: Any, shape: Any) -> np.ndarray:
    """The chance that a day lies more than this above the threshold."""
    return (1 - below) * np.exp(-log_frechet(excess, np.zeros(()), scale, shape))


def excess_at(tail: Any, below: Any, scale: Any, shape: Any) -> np.ndarray:
    """The inverse of `tail_probability`. It is negative where the model says nothing."""
    return from_log_frechet(np.log((1 - below) / tail), np.zeros(()), scale, shape)


def draw_excess(
    below: Any,
    scale: Any,
    shape: Any,
    alpha: Any,
    gamma: Any,
    markov: bool,
    rng: np.random.Generator,
) -> np.ndarray:
    """Simulate excesses along (season, day), with 0 on days that do not exceed.

    The marginal parameters are along (season, day), and `alpha` and `gamma` along season.
    """
    frechet = draw_seasons(markov, np.array(alpha), np.array(gamma), below.shape[1], rng)
    return np.maximum(excess_at(-np.expm1(-1 / frechet), below, scale, shape), 0)


def simulate_sites(data: Arrays, n: int, markov: bool, seed: int) -> dict[str, np.ndarray]:
    """Simulate the excesses of `n` seasons at each site, along (site, season, day).

    The parameters are along (site, draw, day), and the seasons are spread evenly over the draws.
    """
    result = np.full((len(data["number"]), n, data["below"].shape[-1]), np.nan)
    draw = np.linspace(0, data["below"].shape[1] - 1, n).round().astype(int)
    for s in np.flatnonzero(np.isfinite(data["below"] + data["alpha"]).all(axis=(1, 2))):
        *margins, alpha, gamma = (data[name][s, draw] for name in _NAMES)
        rng = np.random.default_rng([seed, data["number"][s]])
        result[s] = draw_excess(*margins, alpha[:, 0], gamma[:, 0], markov, rng)  # type: ignore[call-arg]
    return {"excess": result}


def count_runs(data: Arrays, days: np.ndarray, **options: Any) -> dict[str, np.ndarray]:
    """The mean number of runs above "excess" that last at least so many days, with its error."""
    found = np.full((2, len(data["number"]), len(days)), np.nan)
    for s in np.flatnonzero(np.isfinite(data["excess"] + data["below"][:, 0, 0])):
        site = {name: values[s : s + 1] for name, values in data.items()}
        hot = simulate_sites(site, **options)["excess"][0] > data["excess"][s]
        season, edge = np.nonzero(np.diff(hot, prepend=False, append=False))
        counts = np.array(
            [np.bincount(season[::2], np.diff(edge)[::2] >= d, len(hot)) for d in days]
        )
        found[:, s] = counts.mean(axis=1), counts.std(axis=1) / len(hot) ** 0.5
    return {"count": found[0], "stderr": found[1]}
