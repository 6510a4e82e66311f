# The posterior's mode.
method: map
