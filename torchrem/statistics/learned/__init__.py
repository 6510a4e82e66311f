"""Statistics with weights of their own."""
