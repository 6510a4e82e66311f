"""New sequences from an intensity network, and the synthetic scenarios."""
