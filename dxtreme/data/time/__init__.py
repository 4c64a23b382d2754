"""What a time axis means: its steps, its blocks and the parts of the year that it covers."""
