name: sparse_gain
_target_: graphlqr.controllers.sparse_gain.SparseGain
hops: 3
# The numbers that each node remembers.
memory: 0
# The least damping ratio that any mode of the loop may have.
damping: 0.0
method: auto # exact or rollouts
# Of the exact descent. null: 150, and more while the cost still falls quickly.
iterations: null
# Design for an unending run. null: with horizon=auto or inf.
long_run: null
# Keep at most so many entries, or links: a number, or a share such as 25%.
entries: null
links: null
# [[from, to, price], ...]. A link that is not listed uses up 1 of links.
prices: []
# [[input, measurement], ...], counted from 0. In fix, a third number is the entry's value.
forbid: []
fix: []
# Go on to train under the actuator limit. null: if there is one.
under_limit: null
