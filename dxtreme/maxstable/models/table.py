"""The families by name, as study files and stored results give them."""

from dxtreme.maxstable.models.base import MaxStableModel
from dxtreme.maxstable.models.correlated import ExtremalT, GeometricGaussian, Schlather
from dxtreme.maxstable.models.power import BrownResnick, Smith

MODELS: dict[str, type[MaxStableModel]] = {
    family.__name__: family
    for family in (BrownResnick, Smith, Schlather, ExtremalT, GeometricGaussian)
}
