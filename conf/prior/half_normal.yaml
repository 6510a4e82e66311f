# The default, by the name of its prior for sigma.
defaults:
  - default
  - _self_

sigma: half_normal
