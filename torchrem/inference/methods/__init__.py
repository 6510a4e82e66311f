"""Provide the methods, one to a file. Each takes a `Target` to an `Estimate`."""
