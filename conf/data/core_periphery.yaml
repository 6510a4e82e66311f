# The paper's synthetic design: five core actors and five on the periphery.
_target_: torchrem.scenarios.core_periphery
sequences: 20
events: 1000
sigma: 1.0
seed: ${seed}
