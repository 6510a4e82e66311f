"""Present a fit as figures, tables, TensorBoard logs and an HTML report."""
