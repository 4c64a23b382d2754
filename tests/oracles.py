"""Plain NumPy and SciPy statements of the formulas. They share no code with dxtreme."""

import itertools

import numpy as np
from scipy import optimize, special, stats


def husler_reiss_logpdf(z1, z2, a):
    w = a / 2 + np.log(z2 / z1) / a
    v = a - w
    mixed = np.logaddexp(
        special.log_ndtr(w) + special.log_ndtr(v), np.log(z2 / a) + stats.norm.logpdf(w)
    )
    return mixed - special.ndtr(w) / z1 - special.ndtr(v) / z2 - 2 * np.log(z1 * z2)


def brown_resnick_a(east, north, range, smooth, ratio=1.0, angle=0.0):
    along = np.cos(angle) * east - np.sin(angle) * north
    across = ratio * (np.sin(angle) * east + np.cos(angle) * north)
    return np.sqrt(2 * (np.hypot(along, across) / range) ** smooth)


def sphere_offset(lon1, lat1, lon2, lat2):
    def point(lon, lat):
        lon, lat = np.radians([lon, lat])
        return np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])

    p, q = point(lon1, lat1), point(lon2, lat2)
    up = (p + q) / np.linalg.norm(p + q)
    east = np.cross([0, 0, 1], up)
    if np.linalg.norm(east) < 1e-9:
        return 0.0, 6371 * np.linalg.norm(q - p)
    east /= np.linalg.norm(east)
    return 6371 * (q - p) @ east, 6371 * (q - p) @ np.cross(up, east)


def pairs_within(x, y, max_distance, sphere=False):
    """Rows of (i, j, east, north), by the double loop."""
    rows = []
    for i, j in itertools.combinations(range(len(x)), 2):
        h = sphere_offset(x[i], y[i], x[j], y[j]) if sphere else (x[j] - x[i], y[j] - y[i])
        if 1e-7 < np.hypot(*h) <= max_distance:
            rows.append((i, j, *h))
    return rows


def loglik_by_time(z, pairs, params, weight=None):
    """`z` is (time, site). A parameter may be an array along time."""
    i, j, east, north = (np.array(column) for column in zip(*pairs, strict=True))
    columns = {name: np.reshape(value, (-1, 1)) for name, value in params.items()}
    with np.errstate(invalid="ignore"):
        terms = husler_reiss_logpdf(z[:, i], z[:, j], brown_resnick_a(east, north, **columns))
    terms = np.where(np.isnan(z[:, i] + z[:, j]), 0, terms)
    return (terms if weight is None else terms * weight[i] * weight[j]).sum(axis=1)


def gev_loglik(y, location, scale, shape):
    return stats.genextreme.logpdf(y, -shape, location, scale).sum()


def maximum(function, start):
    options = {"xatol": 1e-9, "fatol": 1e-11, "maxiter": 20_000, "maxfev": 20_000}
    for _ in range(2):
        start = optimize.minimize(
            lambda p: -function(p), start, method="Nelder-Mead", options=options
        ).x
    return start


def jacobian(function, point, step=1e-5):
    """Central differences, along a new last axis."""
    moves = step * np.eye(len(point))
    return np.stack([(function(point + h) - function(point - h)) / (2 * step) for h in moves], -1)


def hessian(function, point, step=1e-4):
    return jacobian(lambda p: jacobian(function, p, step), point, step)
