"""Station records from text tables."""
