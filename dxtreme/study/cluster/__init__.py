"""The cluster that a study runs on, and what the run will cost."""
