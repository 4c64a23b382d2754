"""The max-stable models, and the table that names them."""
