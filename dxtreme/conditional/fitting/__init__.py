"""Fitting the conditional model by composite likelihood."""
