"""Provide the command line. This is the only package that knows Hydra."""
