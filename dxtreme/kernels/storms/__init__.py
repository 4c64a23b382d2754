"""Kernels that draw single storms of a max-stable field."""
