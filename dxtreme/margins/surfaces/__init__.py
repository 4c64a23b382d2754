"""Trend surfaces: one regression for the margins of all sites."""
