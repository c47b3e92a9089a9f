# Any kind of target: the structured ridge. docs/ridge.md describes the arguments.
# For numbers, the runner gives them to TensorRidge; see task.kind.
_target_: tensorreg.TensorRidgeClassifier
priors: auto
alpha: auto
standardize: auto
relevance: false
summary_rank: 5
class_weight: null
fit_intercept: true
# impute fills gaps from the training samples; error refuses them.
missing: impute
device: ${device}
random_state: ${seed}
verbose: false
