"""Sequences and statistics, compressed into a design with a value, gradient and Hessian."""
