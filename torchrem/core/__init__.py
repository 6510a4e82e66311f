"""Define the model in plain torch. Start with `factor.py` and `observations.py`."""
