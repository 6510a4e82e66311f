"""Recall, criteria, residuals, surprise and convergence."""
