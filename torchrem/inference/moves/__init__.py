"""Provide the steps that samplers are made of, and tune them."""
