name: link_gnn
_target_: graphlqr.controllers.link_gnn.LinkGNN
hops: 3
# The linear signals at each node, the linear path among them.
signals: 4
# The hidden units of the network that the nodes share.
features: 16
# null: tanh, or relu under your own cost.
nonlinearity: null
# Start from the sparse gain for an unending run. null: with horizon=auto or inf.
long_run: null
# Give each node a network of its own, with biases. null: on a nonlinear plant, or with bounds.
per_node: null
