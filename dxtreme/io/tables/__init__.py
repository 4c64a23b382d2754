"""Text tables as people and agencies save them."""
