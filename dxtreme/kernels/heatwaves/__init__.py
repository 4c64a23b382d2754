"""Kernels of the heat-wave model."""
