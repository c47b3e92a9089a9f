# Any kind of target: auto, blended with views of X such as covariances and band power. Start here.
# For numbers, the runner gives the arguments to TensorEnsembleRegressor; see task.kind.
_target_: tensorreg.TensorEnsembleClassifier
# auto, or a list from linear, strongest, covariance, bands, power, filters, radial, ranks, tangent and
# pooled. [auto,gaps] also reads which entries are missing, which can give the target away.
views: auto
# The mode that is time or wavelength: auto, its name, or its place among a sample's modes, from 0.
time_mode: auto
cv: 5
class_weight: null
# impute fills gaps from the training samples; error refuses them.
missing: impute
device: ${device}
random_state: ${seed}
verbose: false
# true centres each of data.groups on its own samples, also when predicting.
recenter: false
