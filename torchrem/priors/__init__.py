"""The prior: its options, and the hierarchy as a Pyro model."""
