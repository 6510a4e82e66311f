"""Record a function of small tensors once, and replay its operations at a fraction of the cost."""
