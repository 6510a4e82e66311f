"""From a table's cells to values: labels, numbers, dates and times."""
