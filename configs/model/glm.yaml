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
standardize: false
tol: 0.001
max_iter: 500
# error, or impute to fill gaps from the training samples.
missing: error
device: ${device}
random_state: ${seed}
verbose: false
