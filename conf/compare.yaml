defaults:
  - common
  - _self_

runs: []  # runs' folders, sweeps' folders or saved fits; usually given as plain arguments
