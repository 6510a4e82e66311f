"""Provide the built-in statistics that have no weights."""
