# Lets sigma come near 0, or grow large.
defaults:
  - default
  - _self_

sigma: half_normal
