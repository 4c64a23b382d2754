"""Fitting margins and dependence in one step."""
