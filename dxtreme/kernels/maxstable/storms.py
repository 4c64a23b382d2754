"""Drawing all the storms that exceed a threshold somewhere.

On the unit Frechet scale, the storms that exceed u at a site arrive at the rate 1 / u, and are
u / U times that site's extremal function, for uniform U (Dombry, Engelke and Oesting 2016). Every
site proposes such storms, and a rule that names one owner for each storm keeps it once. All values
here are logarithms of z / u, which are positive where a storm counts.
"""

import math
from typing import NamedTuple

import numpy as np

from dxtreme.kernels.keyed_random import (
    Key,
    chi_square,
    child,
    exponential,
    normal,
    poisson,
)
from dxtreme.kernels.maxstable.multiscale import (
    Field,
    PowerLaw,
    Realisation,
    factorise_increments,
    new_realisation,
    semivariograms,
    solve_transposed,
    value_at,
)
from dxtreme.kernels.maxstable.simulation import Gaussian, gaussian_value, log_spectral
from dxtreme.kernels.options import Array, helper, kernel, stage

# The children of a storm's key give its height at the proposing site, its values at the nearest
# sites, its Gaussian field, and for extremal-t its chi-square variable.
_LEVEL, _NEAR, _FIELD, _SPREAD = range(4)


class Proposals(NamedTuple):
    """Which storms to draw."""

    key: Key
    #: Exceedances a year at each site.
    rate: float
    first_year: int
    last_year: int


class Tree(NamedTuple):
    """The order in which a storm is refined, from coarse sites to the finer ones near them.

    A site's parent is the nearest site on a coarser level. The root is no site, and has the number
    that follows the last one. Its only child is site 0, which is the coarsest level.
    """

    #: The children of site i are children[start[i]:start[i + 1]], in order of falling `depth`.
    start: Array
    children: Array
    #: For each entry of `children`, how far under the threshold the storm may be at the parent for
    #: that child still to be visited.
    depth: Array


class Neighbourhood(NamedTuple):
    """A proposing site and its nearest ones, as `factorise_increments` describes them."""

    sites: Array
    local: Array
    gamma: Array
    root: Array
    #: The noise of the current proposal, and later its coefficients of kriging.
    work: Array
    scratch: Array


@stage
def _with_room(rows: Array, needed: int) -> Array:
    """The array itself if it has so many rows, and otherwise a longer copy."""
    if needed <= len(rows):
        return rows
    larger = np.empty((2 * needed, rows.shape[1]), rows.dtype)
    for i in range(len(rows)):
        for j in range(rows.shape[1]):
            larger[i, j] = rows[i, j]
    return larger


@helper
def _is_local_peak(near: Neighbourhood, key: Key) -> bool:
    """Whether a proposed storm is highest at its own site, among the nearest ones.

    Its values there are drawn exactly, the nearest first. Most proposals fail within a few.
    """
    for i in range(1, len(near.sites)):
        near.work[i] = normal(child(key, i))
        rise = -near.gamma[i]
        row = near.root[i]
        for k in range(i + 1):
            rise += row[k] * near.work[k]
        if rise > 0.0:
            return False
    return True


@helper
def _condition(near: Neighbourhood, field: Field, drawn: Realisation, key: Key) -> float:
    """Condition a Gaussian field V on the values that `_is_local_peak` drew, by kriging.

    Afterwards the logarithm of the extremal function at s is V(s) + sum(work * semivariogram
    from s to the neighbourhood) + the constant returned.
    """
    n = len(near.sites)
    centre = value_at(field, drawn, key, near.sites[0])
    free = near.scratch
    free[0] = 0.0
    for i in range(1, n):
        rest = value_at(field, drawn, key, near.sites[i]) - centre
        row = near.root[i]
        for k in range(i):
            rest -= row[k] * free[k]
        free[i] = rest / row[i] if row[i] > 0.0 else 0.0
        near.work[i] -= free[i]
    solve_transposed(near.root, n, near.work)
    constant = -centre
    near.work[0] = -1.0
    for i in range(1, n):
        constant += near.work[i] * near.gamma[i]
        near.work[0] += near.work[i]
        near.work[i] = -near.work[i]
    return constant


@helper
def _push(heap: Array, size: int, value: float, site: int) -> None:
    """Add a row of (value, site) to a binary heap whose first row has the largest value."""
    hole = size
    while hole > 0:
        above = (hole - 1) >> 1
        if heap[above, 0] >= value:
            break
        heap[hole, 0], heap[hole, 1] = heap[above, 0], heap[above, 1]
        hole = above
    heap[hole, 0] = value
    heap[hole, 1] = site


@helper
def _drop_first(heap: Array, size: int) -> None:
    """Remove the first row, which leaves `size` rows."""
    hole = np.int64(0)
    while 2 * hole + 1 < size:
        below = 2 * hole + 1 + (heap[2 * hole + 2, 0] > heap[2 * hole + 1, 0])
        heap[hole, 0], heap[hole, 1] = heap[below, 0], heap[below, 1]
        hole = below
    if hole < size:
        _push(heap, hole, heap[size, 0], int(heap[size, 1]))


@helper
def _follow(
    law: PowerLaw,
    points: Array,
    field: Field,
    tree: Tree,
    drawn: Realisation,
    near: Neighbourhood,
    storm: Key,
    heap: Array,
    out: Array,
) -> int:
    """Refine a storm from coarse to fine, wherever it may exceed the threshold.

    Writes rows of (site, value) and returns their number, or 0 if its peak is another site. The
    highest branch is refined first, since that soon finds such a peak.
    """
    key = child(storm, _FIELD)
    peak = near.sites[0]
    n = len(near.sites)
    level = exponential(child(storm, _LEVEL))
    constant = _condition(near, field, drawn, key)
    # The heap holds the sites whose children are still to be visited. At first that is the root.
    heap[0, 0] = 0.0
    heap[0, 1] = len(points)
    size = np.int64(1)
    count = 0
    while size > 0:
        height = heap[0, 0]
        parent = int(heap[0, 1])
        size -= 1
        _drop_first(heap, size)
        for entry in range(tree.start[parent], tree.start[parent + 1]):
            if height < -tree.depth[entry]:
                break
            site = tree.children[entry]
            # The logarithm of the storm here, less that at the proposing site. See `_condition`.
            rise = value_at(field, drawn, key, site) + constant
            semivariograms(law, near.local, n, points[site], near.scratch)
            for j in range(n):
                rise += near.work[j] * near.scratch[j]
            if near.scratch[0] == 0.0:  # Of sites in one place, the first is the peak.
                rise = 1.0 if site < peak else 0.0
            if rise > 0.0:
                return 0
            if level + rise > 0.0:
                out[count, 0] = site
                out[count, 1] = level + rise
                count += 1
            first = tree.start[site]
            if first < tree.start[site + 1] and level + rise >= -tree.depth[first]:
                _push(heap, size, level + rise, np.int64(site))
                size += 1
    return count


@kernel
def fading_storms(
    law: PowerLaw,
    points: Array,
    field: Field,
    tree: Tree,
    nearest: Array,
    labels: Array,
    proposals: Proposals,
) -> tuple[Array, Array]:
    """The Brown-Resnick storms that peak at the first site of a row of `nearest`.

    `labels` numbers those sites in the whole domain. Returns a row of (year, count) for each
    storm, and in the same order `count` rows of (site, value).
    """
    n = nearest.shape[1]
    drawn = new_realisation(field)
    heap = np.zeros((len(points) + 1, 2))
    local = np.zeros((points.shape[1], n))
    root = np.zeros((n, n))
    vectors = np.zeros((3, n))
    storms = np.empty((0, 2), np.int64)
    entries = np.empty((0, 2))
    n_storms = 0
    n_entries = 0
    chance_of_none = math.exp(-proposals.rate)
    for k in range(len(nearest)):
        near = Neighbourhood(nearest[k], local, vectors[0], root, vectors[1], vectors[2])
        factorise_increments(law, points, near.sites, local, near.gamma, root)
        site_key = child(proposals.key, labels[k])
        for year in range(proposals.first_year, proposals.last_year + 1):
            year_key = child(site_key, year)
            for number in range(poisson(year_key, proposals.rate, chance_of_none)):
                storm = child(year_key, number)
                if not _is_local_peak(near, child(storm, _NEAR)):
                    continue
                entries = _with_room(entries, n_entries + len(points))
                out = entries[n_entries:]
                count = _follow(law, points, field, tree, drawn, near, storm, heap, out)
                if count > 0:
                    storms = _with_room(storms, n_storms + 1)
                    storms[n_storms, 0] = year
                    storms[n_storms, 1] = count
                    n_storms += 1
                    n_entries += count
    return storms[:n_storms], entries[:n_entries]


@kernel
def exact_storms(gaussian: Gaussian, strength: float, proposals: Proposals) -> tuple[Array, Array]:
    """The storms of any family, at all sites. Returns them as `fading_storms` does.

    A storm belongs to the first site at which it exceeds the threshold. With a triangular factor,
    refusing a proposal then needs only the noise of the earlier sites. `strength` is as in
    `draw_fields`.
    """
    factor, gamma, nearest, student = gaussian
    n_sites = len(factor)
    noise = np.zeros(len(factor))
    storms = np.empty((0, 2), np.int64)
    entries = np.empty((0, 2))
    n_storms = 0
    n_entries = 0
    chance_of_none = math.exp(-proposals.rate)
    for k in range(n_sites):
        site_key = child(proposals.key, k)
        for year in range(proposals.first_year, proposals.last_year + 1):
            year_key = child(site_key, year)
            for number in range(poisson(year_key, proposals.rate, chance_of_none)):
                storm = child(year_key, number)
                level = exponential(child(storm, _LEVEL))
                key = child(storm, _FIELD)
                for m in range(k + 1):
                    noise[m] = normal(child(key, m))
                origin = gaussian_value(factor, k, noise)
                variance = strength
                if student:
                    variance = 1.0 / chi_square(child(storm, _SPREAD), strength + 1.0)
                spread = math.sqrt(variance)
                for i in nearest[k, :k]:
                    here = gaussian_value(factor, np.int64(i), noise)
                    rise = log_spectral(student, here, origin, gamma[k, i], strength, spread)
                    if level + rise > 0.0:
                        break
                else:  # It exceeds the threshold at no earlier site, so it belongs to this one.
                    for m in range(k + 1, n_sites):
                        noise[m] = normal(child(key, m))
                    entries = _with_room(entries, n_entries + n_sites)
                    start = n_entries
                    for j in range(k, n_sites):
                        here = gaussian_value(factor, j, noise)
                        rise = log_spectral(student, here, origin, gamma[k, j], strength, spread)
                        if level + rise > 0.0:
                            entries[n_entries, 0] = j
                            entries[n_entries, 1] = level + rise
                            n_entries += 1
                    storms = _with_room(storms, n_storms + 1)
                    storms[n_storms, 0] = year
                    storms[n_storms, 1] = n_entries - start
                    n_storms += 1
    return storms[:n_storms], entries[:n_entries]
