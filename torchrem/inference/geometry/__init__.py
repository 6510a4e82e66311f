"""Modes, curvatures, and the coordinates in which a posterior is nearly normal."""
