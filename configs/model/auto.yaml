# Any kind of target: one linear model that blends the structured ridge and the sparse models.
# For numbers, the runner gives the arguments to AutoTensorRegressor; see task.kind.
_target_: tensorreg.AutoTensorClassifier
candidates: auto
cv: 5
summary_rank: 5
class_weight: null
fit_intercept: true
# impute fills gaps from the training samples; error refuses them.
missing: impute
device: ${device}
random_state: ${seed}
verbose: false
