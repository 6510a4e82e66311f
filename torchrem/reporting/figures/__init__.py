"""Draw the figures of a fit."""
