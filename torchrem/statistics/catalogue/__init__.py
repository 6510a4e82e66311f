"""The field's other terms. Importing a family registers them."""
