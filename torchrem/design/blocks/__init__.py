"""Reduce the risk sets of a stretch of the data to distinct rows."""
