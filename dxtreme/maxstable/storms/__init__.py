"""Single storms of a max-stable model: event sets, their losses, and storms given values."""
