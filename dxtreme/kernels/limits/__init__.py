"""Profile-likelihood limits at each site: one general solver, and a quick one for a plain GEV."""
