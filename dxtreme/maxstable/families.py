"""The families by name, as study files and stored results give them."""

from dxtreme.maxstable.correlated_models import ExtremalT, GeometricGaussian, Schlather
from dxtreme.maxstable.models import MaxStableModel
from dxtreme.maxstable.power_models import BrownResnick, Smith

FAMILIES: dict[str, type[MaxStableModel]] = {
    family.__name__: family
    for family in (BrownResnick, Smith, Schlather, ExtremalT, GeometricGaussian)
}
