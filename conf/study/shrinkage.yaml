# The errors of hierarchical and separate estimates, on data simulated with known effects.
name: shrinkage
events: [10, 25, 50, 100, 500]  # in each sequence
replicates: 30
