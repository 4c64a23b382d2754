"""Max-stable vectors from a discrete angular measure (Koh et al., Algorithm 1)."""

import numpy as np

from dxtreme.kernels.options import Array, kernel


@kernel
def draw_vectors(angles: Array, probability: Array, n: int, rng: np.random.Generator) -> Array:
    """`n` unit Frechet vectors. `angles` is (atom, site), with mean 1 / sites at each site."""
    n_atoms, n_sites = angles.shape
    cumulative, largest = np.cumsum(probability), angles.max()
    # Where the search for an atom starts, so that it takes a step or two.
    guide, atom = np.zeros(n_atoms, np.int64), 0
    for k in range(n_atoms):
        while atom < n_atoms - 1 and cumulative[atom] < k / n_atoms:
            atom += 1
        guide[k] = atom
    vectors = np.zeros((n, n_sites))
    for z in vectors:
        arrival, open_sites = rng.standard_exponential(), n_sites
        while open_sites:
            u = rng.random()
            atom = guide[int(u * n_atoms)]
            while atom < n_atoms - 1 and cumulative[atom] < u:
                atom += 1
            radius = n_sites / arrival
            arrival += rng.standard_exponential()
            # No later point can pass this, which ends the loop sooner than the paper's bound.
            ceiling, open_sites = largest * n_sites / arrival, 0
            for j in range(n_sites):
                value = radius * angles[atom, j]
                z[j] = (value if value > z[j] else z[j]) + 0.0  # As in `extreme_and_count`.
                open_sites += z[j] < ceiling
    return vectors
