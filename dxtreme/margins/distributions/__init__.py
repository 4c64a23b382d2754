"""The distributions that margins can have."""

from dxtreme.margins.distributions.base import Distribution
from dxtreme.margins.distributions.gev import GEV, GUMBEL
from dxtreme.margins.distributions.logistic import LOGISTIC
from dxtreme.margins.distributions.normal import LOGNORMAL, NORMAL
from dxtreme.margins.distributions.pearson import GAMMA, LOGPEARSON3, PEARSON3

#: By the name that marks each in a store.
DISTRIBUTIONS: dict[str, Distribution] = {
    each.name: each
    for each in (GEV, GUMBEL, LOGISTIC, PEARSON3, LOGPEARSON3, NORMAL, LOGNORMAL, GAMMA)
}
