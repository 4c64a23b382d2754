"""Marginal fits that share information between sites."""
