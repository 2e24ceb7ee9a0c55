name: sparse_gain
_target_: graphlqr.controllers.sparse_gain.SparseGain
hops: 3
method: auto # exact or rollouts
iterations: 150
