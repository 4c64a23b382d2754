"""The distributions that margins can have."""
