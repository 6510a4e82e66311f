"""Find modes, curvatures, and the coordinates in which a posterior is nearly normal."""
