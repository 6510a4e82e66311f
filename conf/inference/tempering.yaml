# Metropolis with parallel tempering.
method: tempering
chains: 4
warmup: 200
draws: 1000
target_ess: null  # stop before `draws` once every parameter has this ESS
temperatures: 4  # how many, or a rising list from 1
sweeps: 2        # for each draw
