"""Turn a table's cells into values: labels, numbers, dates and times."""
