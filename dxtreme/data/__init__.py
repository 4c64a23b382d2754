"""Arrays in memory: their time axis, sites, blocks and covariates."""
