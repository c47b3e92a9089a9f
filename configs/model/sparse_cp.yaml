# No target: sparse PARAFAC. docs/sparse_cp.md describes the arguments.
_target_: tensorreg.SparseCPCV
# A number fixes the rank. null chooses it, up to max_rank.
rank: null
max_rank: 10
alphas: 25
criterion: bic
cv: 5
l1_ratio: auto
prior: estimate
# true, false, or one for each mode, the samples' first: [false,true,true].
nonnegative: false
# Modes by number or name, such as [emission].
smooth: null
orthogonal: null
# A file of known loadings for a mode, as in +model.fixed={emission:spectra.csv}.
fixed: null
refit: true
solver: bcd
batch_size: null
init: auto
n_init: 4
tol: null
max_iter: 500
# auto keeps the components that are stable. white trusts the criterion, which is best for filling gaps.
noise: auto
# squared, or poisson for counts.
loss: squared
# For data=several: noise, balanced, or a number for each array: 'model.array_weights={genes:1,diet:4}'.
array_weights: noise
sample_mode: null
device: ${device}
random_state: ${seed}
verbose: false
