# No target: sparse PARAFAC of counts. data.offset gives the log of each sample's depth. See docs/decompositions.md.
defaults: [sparse_cp, _self_]

loss: poisson
