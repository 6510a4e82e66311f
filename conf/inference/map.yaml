# The posterior's mode.
method: map

# The training of learned terms. null takes the default.
epochs: null
patience: null
validation: null
batch_size: null
weight_learning_rate: null
weight_sd: null
weight_guide: null  # only svi has another than point
