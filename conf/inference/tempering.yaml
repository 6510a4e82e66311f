# Metropolis with parallel tempering.
method: tempering
chains: 4
warmup: 200
draws: 1000
