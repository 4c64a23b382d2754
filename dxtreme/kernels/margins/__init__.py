"""Kernels that fit and check the margin of one site."""
