"""Kernels that pass over raw values."""
