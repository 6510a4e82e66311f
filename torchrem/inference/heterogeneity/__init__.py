"""Fit the random effects of actors and pairs that are looked up, however many there are."""
