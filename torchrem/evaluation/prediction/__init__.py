"""Scores, ranks, forecasts and checks of events."""
