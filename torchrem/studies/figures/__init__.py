"""Draw the studies' figures."""
