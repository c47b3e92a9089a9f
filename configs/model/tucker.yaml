# No target: a Tucker decomposition, with a rank for each mode. See docs/decompositions.md.
_target_: tensorreg.Tucker
# One for each mode, the samples' first: [3,3,2]. null chooses them, up to max_rank.
ranks: null
max_rank: 10
sample_mode: null
tol: 1e-7
max_iter: 1000
device: ${device}
random_state: ${seed}
verbose: false
