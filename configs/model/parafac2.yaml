# No target: PARAFAC2, for runs whose peaks shift or whose lengths differ. See docs/decompositions.md.
_target_: tensorreg.PARAFAC2
# A number fixes the rank. null chooses it, up to max_rank.
rank: null
max_rank: 10
# true, false, or one each for the scores, the profiles and the loadings: [true,false,true].
nonnegative: false
# The mode along which the runs shift, by number or name. null is the first mode of a sample.
shifted_mode: null
sample_mode: null
n_init: 16
tol: 1e-7
max_iter: 2000
device: ${device}
random_state: ${seed}
verbose: false
