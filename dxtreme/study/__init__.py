"""A whole analysis: its settings, its run and its summary."""
