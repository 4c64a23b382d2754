"""Event sets from any source of storms: their catalogues, losses, stores and tables."""
