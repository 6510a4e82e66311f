# Contacts with durations among 242 people. SocioPatterns; CC BY-NC-SA 3.0.
_target_: torchrem.datasets.primary_school
