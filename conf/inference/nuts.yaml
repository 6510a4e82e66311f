# Pyro's no-U-turn sampler.
method: nuts
chains: 4
warmup: 200
draws: 1000
target_ess: null  # stop before `draws` once every parameter has this ESS
target_acceptance: 0.8
max_tree_depth: 8
