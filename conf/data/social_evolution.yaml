# Calls and friendships among 84 students. Madan et al. 2012; GPL-3.
_target_: torchrem.datasets.social_evolution
