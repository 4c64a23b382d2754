"""Exact simulation of max-stable fields (Dombry, Engelke and Oesting 2016, Algorithm 1).

A storm sets the maximum at few sites, and an upper bound of its Gaussian field is enough to rule
out the others. `fill_bounds` gets such bounds from sums of 16-bit integers. Those fill a quarter of
the cache that doubles do, and the processor multiplies 16 of them at once.

`draw_vectors`, at the end, simulates from observed events instead of a Gaussian field.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from dxtreme.kernels.normals import fill_normal, state_words
from dxtreme.kernels.options import Array, helper, inline, kernel

# The length to which rows and noise are scaled, so that no entry and no sum can overflow.
_LENGTH = 32_000.0
# The sites whose sums stay in registers together. Their rows make a panel.
_PANEL = 32


# So many of the nearest sites are tried one by one, before all are bounded at once.
_NEAR = 12


# A proposed storm: whether it is extremal-t, its log z and its Gaussian value at the site that
# proposed it, and the `strength` and `spread` of `log_spectral`.
_Storm = tuple[bool, float, float, float, float]


class Gaussian(NamedTuple):
    """The Gaussian field from which a max-stable one is built."""

    #: A lower-triangular root of the covariance, (site, rank).
    factor: Array
    #: The semivariogram, (site, site). For unit variance, that is one less the correlation.
    semivariogram: Array
    #: Row k lists the sites before k, nearest first.
    nearest: Array
    #: Whether the max-stable field is extremal-t, or else of Brown-Resnick type.
    student: bool


class Coarse(NamedTuple):
    """The lower-triangular factor of a `Gaussian`, with each row rounded to 16-bit integers."""

    #: Panel after panel, each along (pair of columns, site, 2), without the columns of zeros.
    entries: Array
    #: Where each panel begins in `entries`, and where the last ends.
    starts: Array
    #: For each site, the value that the integer 1 stands for in its row. Padded to whole panels.
    unit: Array

    @classmethod
    def of(cls, factor: Array) -> Self:
        """From the factor along (site, rank)."""
        panels = []
        units = []
        for first in range(0, len(factor), _PANEL):
            own = factor[first : first + _PANEL, : first + _PANEL]
            rows = np.zeros((_PANEL, own.shape[1] + own.shape[1] % 2))
            rows[: len(own), : own.shape[1]] = own
            units.append(np.linalg.norm(rows, axis=1) / _LENGTH + 1e-300)
            steps = np.rint(rows / units[-1][:, None]).astype(np.int16)
            panels.append(steps.reshape(_PANEL, rows.shape[1] // 2, 2).transpose(1, 0, 2).ravel())
        starts = np.cumsum([0, *map(len, panels)])
        return cls(np.concatenate(panels), starts, np.concatenate(units))


@helper
def gaussian_value(factor: Array, site: int, noise: Array) -> float:
    """The Gaussian field at one site, from the noise of that site and the earlier ones."""
    total = 0.0
    for k in range(min(site + 1, factor.shape[1])):
        total += factor[site, k] * noise[k]
    return total


@inline
def log_spectral(
    student: bool, here: float, origin: float, semivariogram: float, strength: float, spread: float
) -> float:
    """The logarithm of a storm that is 1 at its origin (their Propositions 4 and 5).

    `here` and `origin` are the Gaussian field at the two sites. `spread` scales that field: it is
    the root of the strength, or for extremal-t one over the root of a chi-square variable.
    """
    if not student:
        return spread * (here - origin) - strength * semivariogram
    correlation = 1.0 - semivariogram
    t = correlation + spread * (here - correlation * origin)
    return strength * math.log(t) if t > 0.0 else -np.inf


def draw_fields(
    gaussian: Gaussian,
    strengths: Array,
    rng: np.random.Generator,
    ceiling: Array,
    coarse: Coarse | None = None,
) -> tuple[Array, Array]:
    """Logarithms of unit Frechet fields, (field, site), and which event set each value.

    A field's strength is its degrees of freedom if extremal-t, and else a factor of the
    semivariogram. `ceiling` may give log z at the first few sites: only the storms that stay under
    it are then drawn. A caller that comes back often passes `coarse`, so that it is made once.
    """
    coarse = Coarse.of(gaussian.factor) if coarse is None else coarse
    return _draw_fields(gaussian, coarse, strengths, rng, state_words(rng), ceiling)


@kernel
def _draw_fields(
    gaussian: Gaussian,
    coarse: Coarse,
    strengths: Array,
    rng: np.random.Generator,
    words: Array,
    ceiling: Array,
) -> tuple[Array, Array]:
    """A proposal from site k is refused if it exceeds the field at an earlier site.

    Most are, and nearly always at a close one. So a Gaussian value is computed only at the nearest
    sites, and where its bound does not rule it out.
    """
    factor, gamma, nearest, student = gaussian
    n_sites, rank = factor.shape
    fields = np.full((len(strengths), n_sites), -np.inf)
    noise = np.zeros(rank)
    events = np.zeros(fields.shape, np.int32)
    rounded = np.zeros(len(coarse.unit), np.int16)
    bounds = np.empty(len(coarse.unit))
    for t, strength in enumerate(strengths):
        field = fields[t]
        for k in range(len(ceiling)):
            field[k] = ceiling[k]
        for k in range(len(ceiling), n_sites):
            arrival = rng.standard_exponential()
            while -math.log(arrival) > field[k]:
                fill_normal(rng, words, noise, 0, min(k + 1, rank))
                origin = gaussian_value(factor, k, noise)
                spread = math.sqrt(1.0 / rng.chisquare(strength + 1.0) if student else strength)
                storm = student, -math.log(arrival), origin, strength, spread
                refused = _exceeds_near(
                    factor, gamma[k], nearest[k, : min(k, _NEAR)], noise, storm, field
                )
                if not refused and k > _NEAR:
                    fill_bounds(coarse, noise, 0, k, rounded, bounds)
                    refused = _exceeds_any(factor, gamma[k], bounds[:k], noise, storm, field)
                if not refused:
                    fill_normal(rng, words, noise, k + 1, rank)
                    fill_bounds(coarse, noise, k, n_sites, rounded, bounds)
                    _raise_field(factor, gamma[k], bounds, noise, storm, field, events[t], k)
                arrival += rng.standard_exponential()
    return fields, events


@inline
def _height(storm: _Storm, here: float, semivariogram: float) -> float:
    """The storm's log z at a site, which rises with the Gaussian value `here`."""
    student, level, origin, strength, spread = storm
    return level + log_spectral(student, here, origin, semivariogram, strength, spread)


@helper
def _exceeds_near(
    factor: Array, gamma: Array, sites: Array, noise: Array, storm: _Storm, field: Array
) -> bool:
    """Whether the storm reaches the field at any of these sites."""
    for n in range(len(sites)):
        i = np.int64(sites[n])
        if _height(storm, gaussian_value(factor, i, noise), gamma[i]) >= field[i]:
            return True
    return False


@helper
def _next_open(gamma: Array, bounds: Array, storm: _Storm, field: Array, first: int) -> int:
    """The first site from `first` on that its bound does not rule out, or else the end."""
    for i in range(max(first, 0), len(bounds)):
        if _height(storm, bounds[i], gamma[i]) >= field[i]:
            return i
    return len(bounds)


@helper
def _exceeds_any(
    factor: Array, gamma: Array, bounds: Array, noise: Array, storm: _Storm, field: Array
) -> bool:
    """Whether the storm reaches the field at any of the sites that have a bound."""
    i = _next_open(gamma, bounds, storm, field, 0)
    while i < len(bounds):
        if _height(storm, gaussian_value(factor, i, noise), gamma[i]) >= field[i]:
            return True
        i = _next_open(gamma, bounds, storm, field, i + 1)
    return False


@helper
def _raise_field(
    factor: Array,
    gamma: Array,
    bounds: Array,
    noise: Array,
    storm: _Storm,
    field: Array,
    events: Array,
    k: int,
) -> None:
    """Take the storm of site k into the field, at the sites from k on where it is higher."""
    j = _next_open(gamma, bounds[: len(field)], storm, field, k)
    while j < len(field):
        height = _height(storm, gaussian_value(factor, j, noise), gamma[j])
        if height > field[j]:
            field[j] = height
            events[j] = k
        j = _next_open(gamma, bounds[: len(field)], storm, field, j + 1)


@intrinsic
def _multiply_panel(context, panel, rounded, out):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    """Write a panel's products with `rounded` to the start of `out`.

    Left to itself, LLVM widens the integers before it multiplies, and is three times slower.
    """
    integer = ir.IntType(32)
    size = 2 * _PANEL
    narrow = ir.VectorType(ir.IntType(16), size)
    wide = ir.VectorType(integer, size)
    sums = ir.VectorType(integer, _PANEL)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def picked(vector: Any, places: list[int]) -> Any:
            order = ir.Constant(ir.VectorType(integer, len(places)), places)
            return builder.shuffle_vector(vector, vector, order)

        def loaded(array: Any, kind: Any, index: Any) -> Any:
            first = builder.bitcast(array.data, kind.as_pointer())
            return builder.load(builder.gep(first, [index]), align=2)

        panel, rounded, out = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args, arguments, strict=True)
        )
        total = cgutils.alloca_once_value(builder, ir.Constant(sums, None))
        pairs = builder.udiv(panel.nitems, panel.nitems.type(size))
        with cgutils.for_range(builder, pairs) as loop:
            pair = loaded(rounded, ir.VectorType(narrow.element, 2), loop.index)
            factors = loaded(panel, narrow, loop.index), picked(pair, [0, 1] * _PANEL)
            products = builder.mul(*(builder.sext(factor, wide) for factor in factors))
            both = builder.add(*(picked(products, [*range(k, size, 2)]) for k in (0, 1)))
            builder.store(builder.add(builder.load(total), both), total)
        result = builder.sitofp(builder.load(total), ir.VectorType(ir.DoubleType(), _PANEL))
        builder.store(result, builder.bitcast(out.data, result.type.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.none(panel, rounded, out), generate


@helper
def fill_bounds(
    coarse: Coarse, noise: Array, first: int, end: int, rounded: Array, bounds: Array
) -> None:
    """Bound `factor @ noise` at the sites from `first` to `end`. `rounded` is scratch space.

    Both it and `bounds` are as long as `coarse.unit`. Rounding moves a vector of n entries by at
    most sqrt(n) / 2, so a product of two moves by at most sqrt(n) `_LENGTH` + n / 4.
    """
    entries, starts, unit = coarse
    used = min(end, len(noise))
    square = 0.0
    for m in range(used):
        square += noise[m] * noise[m]
    step = math.sqrt(square) / _LENGTH + 1e-300
    for m in range(used):
        rounded[m] = np.int32(np.rint(noise[m] * (1.0 / step)))
    slack = math.sqrt(used) * _LENGTH + used
    for p in range(first // _PANEL, (end + _PANEL - 1) // _PANEL):
        own = bounds[p * _PANEL :]
        size = unit[p * _PANEL :]
        _multiply_panel(entries[starts[p] : starts[p + 1]], rounded, own)
        for k in range(_PANEL):
            own[k] = (own[k] + slack) * step * size[k]


@kernel
def draw_vectors(angles: Array, probability: Array, n: int, rng: np.random.Generator) -> Array:
    """`n` unit Frechet vectors from a discrete angular measure (Koh et al., Algorithm 1).

    `angles` is along (atom, site), and has the mean 1 / sites at each site under `probability`.
    """
    n_atoms, n_sites = angles.shape
    cumulative = np.cumsum(probability)
    largest = angles.max()
    # Where the search for an atom starts, so that it takes a step or two.
    guide = np.zeros(n_atoms, np.int64)
    atom = 0
    for k in range(n_atoms):
        while atom < n_atoms - 1 and cumulative[atom] < k / n_atoms:
            atom += 1
        guide[k] = atom
    vectors = np.zeros((n, n_sites))
    for z in vectors:
        arrival = rng.standard_exponential()
        open_sites = n_sites
        while open_sites:
            u = rng.random()
            atom = guide[int(u * n_atoms)]
            while atom < n_atoms - 1 and cumulative[atom] < u:
                atom += 1
            radius = n_sites / arrival
            arrival += rng.standard_exponential()
            # No later point can pass this, which ends the loop sooner than the paper's bound.
            ceiling = largest * n_sites / arrival
            open_sites = 0
            for j in range(n_sites):
                value = radius * angles[atom, j]
                # Adding 0 forces a plain store. A masked one is several times slower on AMD.
                z[j] = (value if value > z[j] else z[j]) + 0.0
                open_sites += z[j] < ceiling
    return vectors
