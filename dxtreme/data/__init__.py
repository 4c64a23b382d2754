"""Reading, sites and distances, calendars and blocks, covariates and the result store."""
