"""Cut the data into steps, and say what came before each of them."""
