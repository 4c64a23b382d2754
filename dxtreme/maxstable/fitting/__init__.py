"""Fitting a max-stable model by pairwise likelihood."""
