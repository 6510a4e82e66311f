"""Run a sampler's loop, show its progress, and share it among processes."""
