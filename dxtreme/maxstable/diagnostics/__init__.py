"""Setting max-stability, and a fitted model, against the data."""
