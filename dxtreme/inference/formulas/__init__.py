"""Parameters, their links, and the formulas that make them depend on covariates."""
