"""Max-stable fields: models, the pairwise fit and simulation."""
