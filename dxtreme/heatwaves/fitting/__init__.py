"""Fitting the heat-wave model at each site, by pairwise likelihood or by MCMC."""
