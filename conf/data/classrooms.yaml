# Simulated rooms of 15 to 30 people, under the paper's model A1.
_target_: torchrem.scenarios.classrooms
rooms: 40
events: [150, 400]  # in each room: a number, or the least and the most
sigma: [0.4, 0.8, 0.2, 0.0, 0.6, 0.1]  # the effects' sds between rooms, taken in turn; or one for all
seed: ${seed}
