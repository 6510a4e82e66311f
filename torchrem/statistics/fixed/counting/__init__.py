"""Provide the parts from which the terms that count past events are built."""
