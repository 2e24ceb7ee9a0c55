name: sparse_gain
_target_: graphlqr.controllers.sparse_gain.SparseGain
hops: 3
# The numbers that each node remembers.
memory: 0
# The least damping ratio that any mode of the loop may have.
damping: 0.0
method: auto # exact or rollouts
iterations: 150
# Design for an unending run. null: with horizon=auto or inf.
long_run: null
