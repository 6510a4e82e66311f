"""Stretches of the data, with their risk sets reduced to distinct rows."""
