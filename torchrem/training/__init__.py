"""Trains the weights of learned statistics, and freezes them."""
