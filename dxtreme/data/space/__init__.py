"""Where sites are: their positions, distances and areas."""
