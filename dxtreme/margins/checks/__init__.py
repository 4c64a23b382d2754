"""The checks of a finished marginal fit."""
