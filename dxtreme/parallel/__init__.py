"""Tiles, chunk pairs and the scheduling of work on them. Knows no statistics."""
