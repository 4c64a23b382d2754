"""Plain NumPy and SciPy statements of the formulas. They share no code with dxtreme."""

import itertools

import numpy as np
from scipy import linalg, optimize, special, stats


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


def correlation(kind, u, smooth):
    if kind == "matern":
        return 2 ** (1 - smooth) / special.gamma(smooth) * u**smooth * special.kv(smooth, u)
    return np.exp(-(u**smooth)) if kind == "powexp" else (1 + u**2) ** -smooth


def extremal_t_logpdf(z1, z2, rho, dof):
    b, r, t = np.sqrt((dof + 1) / (1 - rho**2)), (z2 / z1) ** (1 / dof), stats.t(dof + 1)
    w, v = b * (r - rho), b * (1 / r - rho)
    mixed = t.cdf(w) * t.cdf(v) + z2 * t.pdf(w) * b * r / dof
    return np.log(mixed) - t.cdf(w) / z1 - t.cdf(v) / z2 - 2 * np.log(z1 * z2)


def pair_law(family, p, east, north, up=0.0):
    """The log density of a pair as a function of (z1, z2), and its extremal coefficient."""
    along = np.cos(p["angle"]) * east - np.sin(p["angle"]) * north
    across = p["ratio"] * (np.sin(p["angle"]) * east + np.cos(p["angle"]) * north)
    u = np.sqrt(along**2 + across**2 + (p["elevation"] * up) ** 2) / p["range"]
    if family in ("BrownResnick", "Smith"):
        g = u ** p.get("smooth", 2)
    else:
        rho, dof = (
            (1 - p["nugget"]) * correlation(p["correlation"], u, p["smooth"]),
            p.get("dof", 1),
        )
        if family != "GeometricGaussian":
            theta = 2 * stats.t.cdf(np.sqrt((dof + 1) * (1 - rho) / (1 + rho)), dof + 1)
            return lambda z1, z2: extremal_t_logpdf(z1, z2, rho, dof), theta
        g = p["variance"] * (1 - rho)
    return lambda z1, z2: husler_reiss_logpdf(z1, z2, np.sqrt(2 * g)), 2 * special.ndtr(
        np.sqrt(g / 2)
    )


def point_process_loglik(values, block, threshold, share, location, scale, shape):
    """By block. All but `values` and their `block` are given by block, or are constant."""
    threshold, location, scale, shape, _ = np.broadcast_arrays(
        threshold, location, scale, shape, share
    )
    with np.errstate(invalid="ignore"):
        rate = np.maximum(1 + shape * (threshold - location) / scale, 0) ** (-1 / shape)
        t = 1 + (shape[block] * (values - location[block]) / scale[block])
        terms = -np.log(scale[block]) - (1 + 1 / shape[block]) * np.log(t)
    return np.nan_to_num(np.bincount(block, terms, len(share)) - share * rate, nan=-1e300)


def frechet(y, location, scale, shape):
    return (1 + shape * (y - location) / scale) ** (1 / shape)


def conditional_alpha(p, distance, lag):
    """Simpson and Wadsworth (3, 4) without eta, and (5) with it."""
    d, t = np.maximum(distance - p.get("delta_s", 0), 0), np.maximum(lag - p.get("delta_t", 0), 0)
    if "eta" not in p:
        return np.exp(-((d / p["lambda_s"]) ** p["kappa_s"]) - (t / p["lambda_t"]) ** p["kappa_t"])
    slow = p["lambda_t"] * t ** (2 * p["kappa_t"]) + 1
    return (
        np.exp(-p["lambda_s"] * d ** (2 * p["kappa_s"]) / slow ** (p["eta"] * p["kappa_s"])) / slow
    )


def conditional_geometry(p, x, y, days):
    """Distance, lag and covariance between all points of a block, site by site within days."""
    cos, sin = np.cos(p.get("angle", 0)), np.sin(p.get("angle", 0))
    u, v = (np.tile(c, days) for c in (cos * x - sin * y, p.get("ratio", 1) * (sin * x + cos * y)))
    t = np.repeat(np.arange(days), len(x))
    distance, lag = np.hypot(u[:, None] - u, v[:, None] - v), np.abs(t[:, None] - t)
    power = (distance / p["phi_s"]) ** p["p_s"] + (lag / p["phi_t"]) ** p["p_t"]
    return distance, lag, p["sigma"] ** 2 * np.exp(-power)


def conditional_loglik(blocks, x, y, p, quantile=0.95, reach=np.inf):
    """One dense factorisation for each conditioning point and pattern of gaps.

    `blocks` is (block, day, site) on the Laplace scale.
    """
    distance, lag, covariance = conditional_geometry(p, x, y, blocks.shape[1])
    alpha, flat, total = conditional_alpha(p, distance, lag), blocks.reshape(len(blocks), -1), 0.0
    near = np.tile(np.hypot(x[:, None] - x, y[:, None] - y) <= reach, (blocks.shape[1],) * 2)
    for k in range(flat.shape[1]):
        events = flat[flat[:, k] > -np.log(2 * (1 - quantile)) + 1e-12]
        for group in [*events[:, None]] if np.isnan(events).any() else [events] * bool(len(events)):
            used = near[k] & ~np.isnan(group[0]) & (np.arange(flat.shape[1]) != k)
            cross = covariance[k, used]
            given = covariance[np.ix_(used, used)] - np.outer(cross, cross) / p["sigma"] ** 2
            a = group[:, [k]] * alpha[k, used]
            b = 1 + a ** p["beta"]
            centred = (group[:, used] - a) / b - p["mu"] * (1 - cross / p["sigma"] ** 2)
            if "residual_shape" in p:
                spread = np.sqrt(np.diag(given))
                law = stats.gennorm(p["residual_shape"])
                unit = centred / spread * law.std()
                score = np.sign(unit) * stats.norm.isf(law.sf(np.abs(unit)))
                total += np.sum(law.logpdf(unit) + np.log(law.std()) - stats.norm.logpdf(score))
                centred = spread * score
            root = linalg.cholesky(given, lower=True, check_finite=False)
            white = linalg.solve_triangular(root, centred.T, lower=True, check_finite=False)
            total -= 0.5 * (white**2 + np.log(2 * np.pi)).sum() + np.log(b).sum()
            total -= len(group) * np.log(root.diagonal()).sum()
    return total


def laplace_blocks(values, season_length, days):
    """(time, site) in whole seasons, ranked and cut into blocks."""
    ranks = stats.rankdata(values, axis=0, nan_policy="omit")
    laplace = stats.laplace.ppf(ranks / (np.isfinite(values).sum(axis=0) + 1))
    seasons = laplace.reshape(-1, season_length, values.shape[1])
    return seasons[:, : season_length // days * days].reshape(-1, days, values.shape[1])


def heatwave_weights(markov, gamma, days):
    """K of Reich et al. (2.4) or (2.6), along (day, knot)."""
    t = np.arange(days)[:, None]
    if markov:
        knot = np.arange(days)
        return np.where(knot == 0, gamma**t, (t >= knot) * (1 - gamma) * gamma ** np.abs(t - knot))
    height = stats.norm.pdf(t, np.arange(-40, days + 40), gamma)
    return height / height.sum(axis=1, keepdims=True)


def heatwave_pair_loglik(excess, below, scale, shape, alpha, gamma, markov, max_lag):
    """One season, with densities from differences of the distribution function (2.3)."""

    def cdf(y, t):
        return below[t] + (1 - below[t]) * stats.genpareto.cdf(y, shape, scale=scale[t])

    total, step = 0.0, 2e-4
    for lag in range(1, max_lag + 1):
        k = heatwave_weights(markov, gamma, lag + 1)[[0, lag]]
        t = np.flatnonzero(~np.isnan(excess[:-lag] + excess[lag:]))
        sides = []
        for day in (t, t + lag):
            y, hot = np.maximum(excess[day], 0), excess[day] > 0
            rates = [-np.log(cdf(y + hot * shift, day))[:, None] for shift in (step, -step)]
            sides.append([(np.where(hot, 0.5 / step, 1), rates[0]), (hot * -0.5 / step, rates[1])])
        density = sum(
            a
            * b
            * np.exp(-(((k[0] * u) ** (1 / alpha) + (k[1] * v) ** (1 / alpha)) ** alpha).sum(1))
            for (a, u), (b, v) in itertools.product(*sides)
        )
        total += np.log(density).sum()
    return total
