"""Summarise the draws, and judge their convergence and their fit."""
