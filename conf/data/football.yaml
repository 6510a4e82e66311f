# Passes in football, with a sequence for each team in each match. Collected by Wyscout; CC BY 4.0.
_target_: torchrem.datasets.football
competition: World Cup  # European Championship, England, France, Germany, Italy, Spain, or a list
