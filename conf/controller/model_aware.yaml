name: model_aware
_target_: graphlqr.controllers.model_aware.ModelAware
hops: 3
# The steps of each node's own Riccati recursion. null: 20, or more with horizon=auto or inf.
lookahead: null
