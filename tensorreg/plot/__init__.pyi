from tensorreg.plot.maps import coefficient_map as coefficient_map
from tensorreg.plot.paths import solution_path as solution_path
from tensorreg.plot.predictions import predicted_vs_observed as predicted_vs_observed
from tensorreg.plot.predictions import scores_by_class as scores_by_class
from tensorreg.plot.selection import penalty_grid as penalty_grid
from tensorreg.plot.selection import validation_curve as validation_curve
from tensorreg.plot.weights import mode_weights as mode_weights
