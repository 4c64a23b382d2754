"""The generalised logistic distribution, which the Flood Estimation Handbook prescribes."""

from dxtreme.kernels.margins.logistic import LOGISTIC_LAW
from dxtreme.margins.distributions.base import Distribution


class Logistic(Distribution):
    """The location is the median. A positive shape is heavy-tailed, as it is in the GEV."""

    name = "logistic"
    title = "generalised logistic distribution"
    law = LOGISTIC_LAW
    has_shape = True
    shape_is_tail_index = True


LOGISTIC = Logistic()
