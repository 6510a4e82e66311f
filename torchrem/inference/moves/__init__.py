"""The steps that samplers are made of, and their tuning."""
