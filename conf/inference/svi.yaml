# Stochastic variational inference.
method: svi
chains: 4
draws: 1000
steps: 300
learning_rate: 0.05
