"""Evaluate a fit by recall, criteria, residuals, surprise and convergence."""
