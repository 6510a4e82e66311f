# The paper's collapsed slice sampler.
method: slice
chains: 4
warmup: 200
draws: 1000
target_ess: null  # stop before `draws` once every parameter has this ESS
