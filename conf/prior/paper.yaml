# The paper's prior, which centres the intercept on 0.
defaults:
  - inverse_gamma
  - _self_

center_intercept: false
