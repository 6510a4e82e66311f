# Metropolis with parallel tempering.
method: tempering
chains: 4
warmup: 200
draws: 1000
temperatures: 4  # how many, or a rising list from 1
sweeps: 2        # for each draw
