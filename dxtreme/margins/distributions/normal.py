"""The normal distribution, for values such as seasonal means, and the log-normal one."""

from dxtreme.kernels.margins.normal import NORMAL_LAW
from dxtreme.margins.distributions.base import Distribution


class Normal(Distribution):
    """The location is the mean, and the scale is the standard deviation."""

    name = "normal"
    title = "normal distribution"
    law = NORMAL_LAW
    has_shape = False


class LogNormal(Normal):
    """A normal distribution of the natural logarithms."""

    name = "lognormal"
    title = "log-normal distribution"
    log_base = 1.0


NORMAL = Normal()
LOGNORMAL = LogNormal()
