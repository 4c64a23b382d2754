"""Files and URLs: grids, tables and indices in, and the result store out."""
