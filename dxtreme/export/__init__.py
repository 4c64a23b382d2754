"""Writing a group of a result as a file that other programs open."""
