# Classes: multiway sparse DWD. docs/dwd.md describes the arguments.
_target_: tensorreg.MultiwayDWDCV
ranks: [1]
l1s: null
l2s: null
cv: 10
criterion: t
penalty: mixed
init: auto
n_init: auto
class_weight: null
fit_intercept: true
# auto chooses among raw, standardised and whitened entries; or false, true or whiten.
standardize: auto
tol: 0.0001
max_iter: 500
# error, or impute to fill gaps from the training samples.
missing: error
device: ${device}
random_state: ${seed}
verbose: false
# true gives the two modes of a connectome the same factors.
symmetric: false
# allowed takes the best model, which may have no zeros; required takes a sparse one.
sparsity: allowed
