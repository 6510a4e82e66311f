"""The built-in statistics that have no weights."""
