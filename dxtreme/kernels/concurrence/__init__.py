"""Kernels that estimate concurrence probabilities."""
