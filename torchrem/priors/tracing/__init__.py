"""Take a prior written in Pyro to the density that the samplers need."""
