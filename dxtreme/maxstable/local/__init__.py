"""Maps of dependence parameters, from a moving window."""
