"""The search for a maximum likelihood, and the standard errors at its end."""
