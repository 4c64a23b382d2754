"""Ensembles, whose members are further samples of each site and year."""
