# Dialogue in 30 films. Collected by Pete Jones; MIT licence.
_target_: torchrem.datasets.films
several_receivers: broadcast  # or set, for each line's real addressees
