"""Summaries, convergence and criteria of the draws."""
