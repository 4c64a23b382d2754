"""Kernels for the densities of pairs, and for simulating max-stable fields."""
