"""Simulate new sequences from an intensity network, and the synthetic scenarios."""
