"""Manage a run's folder, and write what goes into it."""
