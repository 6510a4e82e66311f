"""Provide the statistics that have weights of their own."""
