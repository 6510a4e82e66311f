"""Figures, TensorBoard and the HTML report."""
