"""Drawing events and spells from a conditional fit. That needs no data."""
