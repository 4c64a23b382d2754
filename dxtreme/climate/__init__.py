"""How much likelier and stronger an event is in one climate than in another."""
