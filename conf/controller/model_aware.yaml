name: model_aware
_target_: graphlqr.controllers.model_aware.ModelAware
hops: 3
# The steps of each node's own Riccati recursion.
lookahead: 20
