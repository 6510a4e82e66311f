# Behaviour among 20 baboons, watched in sessions. SocioPatterns; CC BY-NC-SA 3.0.
_target_: torchrem.datasets.baboons
