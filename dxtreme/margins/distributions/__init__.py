"""The distributions that margins can have."""

from dxtreme.margins.distributions.base import Distribution
from dxtreme.margins.distributions.gev import GEV
from dxtreme.margins.distributions.normal import NORMAL

#: By the name that marks each in a store.
DISTRIBUTIONS: dict[str, Distribution] = {each.name: each for each in (GEV, NORMAL)}
