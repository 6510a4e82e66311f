"""Take a bound model and its data to an estimate, and keep what goes with that."""
