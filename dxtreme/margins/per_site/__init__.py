"""Margins that are fitted at every site apart, whatever their distribution."""
