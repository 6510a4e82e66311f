# Two lessons of one class. Collected by Daniel McFarland; CC BY-NC-ND 4.0.
_target_: torchrem.datasets.mcfarland
lesson: null      # 1 or 2; by default both
broadcasts: keep  # or drop
end: null
directed: true
