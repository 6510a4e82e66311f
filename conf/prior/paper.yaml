# The paper's prior, which centres the intercept on 0.
defaults:
  - default
  - _self_

center_intercept: false
