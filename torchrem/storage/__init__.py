"""Save and load fits and checkpoints."""
