"""Build blocks that sample the risk set."""
