"""A Gaussian field with the semivariogram strength * distance ** smooth, drawn only where needed.

The sites lie on levels, each about twice as dense along a line as the one before. A site's value
is the kriging mean from its nearest sites on coarser levels, plus a moving average of the noise
of its neighbours on its own level. Both come from one row of a local Cholesky factor, as in
Vecchia (1988). Since a site needs no values from its own level, it rests on a few hundred others
however large the domain is.
"""

import math
from typing import NamedTuple

import numpy as np

from dxtreme.kernels.elementary import exp, log
from dxtreme.kernels.keyed_random import Key, child, normal
from dxtreme.kernels.options import Array, helper, inline, kernel, stage

# A variance that conditioning has reduced to this share of itself is rounding error.
_NEGLIGIBLE = 1e-13


class PowerLaw(NamedTuple):
    """The semivariogram strength * distance ** smooth."""

    strength: float
    smooth: float


class Field(NamedTuple):
    """How the value at each site follows from those at coarser sites, and from noise.

    Row i of the arrays gives site i: sum(weights * value[coarser]) + sum(loadings * noise[peers]).

    Site 0 is the coarsest level, and its value is 0. Short rows are filled with zero terms.
    Sites are unsigned, which spares the test for a negative index.
    """

    coarser: Array
    weights: Array
    peers: Array
    loadings: Array


class Realisation(NamedTuple):
    """The values and the noise that have been drawn so far, for each site.

    A stamp is the key of the field to which an entry belongs. An entry with another key counts as
    not yet drawn, so nothing needs clearing between two fields.
    """

    value: Array
    value_stamp: Array
    noise: Array
    noise_stamp: Array
    #: Room for the sites that wait for coarser ones.
    waiting: Array


@kernel
def thinned(n: int, close_pairs: Array) -> Array:
    """Which of n sites to keep, so that no close pair remains. Pairs are sorted, and i < j."""
    kept = np.ones(n, np.bool_)
    for pair in range(len(close_pairs)):
        if kept[close_pairs[pair, 0]]:
            kept[close_pairs[pair, 1]] = False
    return kept


@inline
def semivariogram(law: PowerLaw, squared_distance: float) -> float:
    """The semivariogram at one distance. It has no branch, so that loops over it vectorise."""
    power = exp(0.5 * law.smooth * log(squared_distance + 1e-300))
    return law.strength * power * (squared_distance > 0.0)


@helper
def gather(points: Array, sites: Array, local: Array) -> None:
    """Copy the points of some sites into the first columns of `local`, (axis, site)."""
    for axis in range(points.shape[1]):
        for j in range(len(sites)):
            local[axis, j] = points[sites[j], axis]


@helper
def semivariograms(law: PowerLaw, local: Array, n: int, point: Array, out: Array) -> None:
    """Write the semivariogram from `point` to each of the first n points of `local`."""
    for j in range(n):
        out[j] = 0.0
    for axis in range(len(point)):
        row = local[axis]
        here = point[axis]
        for j in range(n):
            out[j] += (row[j] - here) ** 2
    for j in range(n):
        out[j] = semivariogram(law, out[j])


@helper
def factorise_increments(
    law: PowerLaw, points: Array, sites: Array, local: Array, gamma: Array, root: Array
) -> None:
    """The Cholesky factor of the increments from sites[0], whose own row and column are zero.

    So is the column of any site that the earlier ones determine. `gamma` gets the semivariogram
    from sites[0], and `local` the points.
    """
    gather(points, sites, local)
    semivariograms(law, local, len(sites), points[sites[0]], gamma)
    for i in range(len(sites)):
        row = root[i]
        semivariograms(law, local, i + 1, points[sites[i]], row)
        for j in range(i + 1):
            rest = gamma[i] + gamma[j] - row[j]
            earlier = root[j]
            for k in range(j):
                rest -= row[k] * earlier[k]
            if j < i:
                row[j] = rest / earlier[j] if earlier[j] > 0.0 else 0.0
            else:
                row[i] = math.sqrt(rest) if rest > _NEGLIGIBLE * gamma[i] else 0.0


@helper
def solve_transposed(root: Array, n: int, vector: Array) -> None:
    """Replace the first n entries of `vector` by inv(root') times them."""
    for i in range(n - 1, -1, -1):
        row = root[i]
        solved = vector[i] = vector[i] / row[i] if row[i] > 0.0 else 0.0
        for k in range(i):
            vector[k] -= row[k] * solved


@kernel
def fill_rows(law: PowerLaw, points: Array, field: Field, n_peers: Array) -> None:
    """Compute the weights and loadings. Each site's peers are in order, and end with itself."""
    size = field.coarser.shape[1] + field.peers.shape[1]
    sites = np.zeros(size, np.uint32)
    gamma = np.zeros(size)
    local = np.zeros((points.shape[1], size))
    root = np.zeros((size, size))
    for i in range(1, len(points)):
        p = field.coarser.shape[1]
        q = n_peers[i]
        for j in range(p + q):
            sites[j] = field.coarser[i, j] if j < p else field.peers[i, j - p]
        factorise_increments(law, points, sites[: p + q], local, gamma, root)
        row = root[p + q - 1]
        for j in range(q):
            field.loadings[i, j] = row[p + j]
        solve_transposed(root, p, row)
        field.weights[i, 0] = 1.0
        for j in range(1, p):
            field.weights[i, j] = row[j]
            field.weights[i, 0] -= row[j]


@stage
def new_realisation(field: Field) -> Realisation:
    """A `Realisation` in which nothing has been drawn yet."""
    n, width = field.coarser.shape
    # At most one row of `coarser` waits for each level. The spacing doubles from one level to the
    # next, so there are far fewer than 128.
    waiting = np.zeros(128 * width, np.uint32)
    stamps = np.zeros((2, n), np.uint64)
    return Realisation(np.zeros(n), stamps[0], np.zeros(n), stamps[1], waiting)


@helper
def value_at(field: Field, drawn: Realisation, key: Key, site: int) -> float:
    """The value at one site of the field with this key.

    The coarser sites that it needs are drawn first. They wait on a stack, in place of recursion.
    """
    value, value_stamp, noise, noise_stamp, waiting = drawn
    value_stamp[0] = key
    waiting[0] = site
    n_waiting = 1
    while n_waiting > 0:
        i = waiting[n_waiting - 1]
        before = n_waiting
        if value_stamp[i] == key:
            n_waiting -= 1
            continue
        total = 0.0
        for j in range(field.coarser.shape[1]):
            other = field.coarser[i, j]
            total += field.weights[i, j] * value[other]
            if value_stamp[other] != key:
                waiting[n_waiting] = other
                n_waiting += 1
        if n_waiting > before:  # The sum used values that are not drawn yet, and is done again.
            continue
        for j in range(field.peers.shape[1]):
            other = field.peers[i, j]
            if noise_stamp[other] != key:
                noise[other] = normal(child(key, np.int64(other)))
                noise_stamp[other] = key
            total += field.loadings[i, j] * noise[other]
            if other == i:
                break
        value[i] = total
        value_stamp[i] = key
    return value[site]


@kernel
def whole_fields(field: Field, key: Key, first: int, n: int) -> Array:
    """The n independent fields with the numbers from `first` on, (field, site)."""
    drawn = new_realisation(field)
    values = np.zeros((n, len(field.coarser)))
    for k in range(n):
        for site in range(values.shape[1]):
            values[k, site] = value_at(field, drawn, child(key, first + k), np.uint32(site))
    return values
