# The fastest exact sampler.
method: mcmc
chains: 4
warmup: 200
draws: 1000
