"""Blocks that sample the risk set."""
