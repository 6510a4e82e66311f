# @package _global_
# The DIC of many models, by default the paper's 21.
defaults:
  - override /data: classrooms
  - _self_

study:
  name: grid
  # Model configs or formulas.
  models: [A1, B1, C1, D1, E1, F1, G1, A2, B2, C2, D2, E2, F2, G2, A3, B3, C3, D3, E3, F3, G3]
  columns: null  # your names for the configs' columns: {teacher: staff, white: race.white}
