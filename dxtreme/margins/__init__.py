"""Distributions of the maxima at each site, and changes of scale."""
