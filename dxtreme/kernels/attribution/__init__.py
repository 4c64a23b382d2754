"""Profile-likelihood limits of what an attribution reports."""
