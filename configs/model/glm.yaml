# A number or a time to an event: the tensor GLM. docs/glm.md describes the arguments.
_target_: tensorreg.TensorGLMCV
ranks: [1, 2, 3]
alphas: null
criterion: cv
cv: 5
family: gaussian
link: auto
penalty: elasticnet
l1_ratio: auto
penalty_shape: null
nonnegative: false
init: auto
n_init: auto
fit_intercept: true
# auto chooses among raw, standardised and whitened entries; or false, true or whiten.
standardize: auto
tol: 0.001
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
