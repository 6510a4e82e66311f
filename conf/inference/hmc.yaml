# Pyro's Hamiltonian Monte Carlo.
method: hmc
chains: 4
warmup: 200
draws: 1000
target_ess: null  # stop before `draws` once every parameter has this ESS
target_acceptance: 0.8
