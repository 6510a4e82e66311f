"""Score, rank, forecast and check events."""
