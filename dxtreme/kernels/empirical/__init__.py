"""Kernels for summaries that need no model."""
