"""A run's folder, and what goes into it."""
