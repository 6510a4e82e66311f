# Holds sigma near 0.45, whatever a column's unit.
defaults:
  - default
  - _self_

mu_sd: 2.0
sigma: inverse_gamma
sigma_shape: 5.0
sigma_rate: 1.0
