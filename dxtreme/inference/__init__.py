"""Parameters, formulas, the optimiser, the sandwich and the bootstrap, for any model."""
