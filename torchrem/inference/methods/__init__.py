"""One method to a file, each from a `Target` to an `Estimate`."""
