"""Simulation that agrees with values at some sites."""
