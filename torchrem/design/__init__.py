"""Compress the core's likelihood into a design that has a quick value, gradient and Hessian."""
