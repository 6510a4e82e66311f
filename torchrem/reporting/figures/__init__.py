"""A fit's figures."""
