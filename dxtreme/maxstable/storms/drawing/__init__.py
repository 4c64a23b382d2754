"""Drawing storms on the Frechet scale, from a model and its sites. Knows no fit and no xarray."""
