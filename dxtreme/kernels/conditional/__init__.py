"""Kernels of the conditional space-time model."""
