# No target: sparse PARAFAC of the arrays of data=several, with shared scores. See docs/decompositions.md.
defaults: [sparse_cp, _self_]
