"""Statistics with weights. Importing a family registers its terms."""
