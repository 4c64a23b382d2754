"""Summaries of dependence in raw series, which need no model."""
