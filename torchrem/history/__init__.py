"""This package cuts the data into steps, and answers what came before each of them."""
