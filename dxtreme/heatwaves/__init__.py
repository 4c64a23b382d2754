"""The serial-dependence model of Reich, Shaby and Cooley."""
