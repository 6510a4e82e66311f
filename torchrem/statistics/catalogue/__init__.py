"""The field's other terms. Importing a family registers them."""

from torchrem.statistics.catalogue import counts, elapsed, summaries, triads  # noqa: F401
