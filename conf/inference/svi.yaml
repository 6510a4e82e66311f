# Stochastic variational inference.
method: svi
chains: 4
draws: 1000
steps: 300
learning_rate: 0.05

# The training of learned terms. null takes the default.
epochs: null
patience: null
validation: null
batch_size: null
weight_learning_rate: null
weight_sd: null
weight_guide: null  # normal gives each weight an interval
