# Maximum likelihood. It needs model.pooling=none or complete for several sequences.
method: mle
