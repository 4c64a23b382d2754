"""Confidence limits of what is read off a marginal fit."""
