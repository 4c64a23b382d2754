"""What a study reads, and whether a stored output was made from it."""
