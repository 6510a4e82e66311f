"""From a bound model and its data to an estimate, and what is kept with that."""
